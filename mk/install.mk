# Installing and packaging. The work is done by the scripts in packaging/.

PREFIX ?= /usr/local
.PHONY: install uninstall package dist test-install test-dist

PACKAGED := $(CLI) weak-course-names
# Under sudo there is often no cargo on the PATH: install what the user has built.
BUILT := $(if $(shell command -v $(CARGO)),$(PACKAGED))

install uninstall: export PREFIX := $(PREFIX)
install uninstall: export DESTDIR := $(DESTDIR)
install package: export BUILD_DIRECTORY := $(RELEASE)
install package: export BUILD_RUNNER := $(RUNNER)

install: $(BUILT)
	@packaging/install

uninstall:
	@packaging/uninstall

package: $(PACKAGED)
	@packaging/package $(if $(PORT),target/dist $(PORT),target/package)

dist:
	@set -e; for port in $(PORTS); do $(MAKE) --no-print-directory package TARGET=$$port; done

# Apart from `make test`, because it builds the project twice more, from its last commit.
test-install: package
	MAKE='$(MAKE)' CARGO='$(CARGO)' tests/install/run $(ONLY)

test-dist: dist
	@set -e; for port in $(PORTS); do $(MAKE) --no-print-directory -s TARGET=$$port target/ports/$$port/bench/lua; done
	TOOLCHAINS='$(TOOLCHAINS)' tests/install/dist $(ONLY)

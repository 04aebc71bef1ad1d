# Installing and packaging. The work is done by the scripts in packaging/.

PREFIX ?= /usr/local
.PHONY: install uninstall package test-install

# Under sudo there is often no cargo on the PATH: install what the user has built.
BUILT := $(if $(shell command -v $(CARGO)),$(CLI))

install uninstall: export PREFIX := $(PREFIX)
install uninstall: export DESTDIR := $(DESTDIR)

install: $(BUILT)
	@packaging/install

uninstall:
	@packaging/uninstall

package: $(CLI)
	@packaging/package target/package

# Apart from `make test`, because it builds the project twice more, from its last commit.
test-install: package
	MAKE='$(MAKE)' CARGO='$(CARGO)' tests/install/run $(ONLY)

# `make` builds everything, and `make run` shows it on a real program. `make check` is the quick test after an
# edit, and `make test` the full one.
# Each file in mk/ adds its products to ALL and its test targets to TESTS.

CARGO ?= cargo
CFLAGS ?= -O2 -g
CXXFLAGS ?= -O2 -g
WARNINGS := -Wall -Wextra -Werror

include mk/target.mk

RELEASE := $(OUT)/release
LIB := $(RELEASE)/libpolymalloc.so
STATIC_LIB := $(RELEASE)/libpolymalloc.a
CLI := $(RELEASE)/polymalloc
# Tests use the command unoptimised, and always this machine's own.
TEST_CLI := target/debug/polymalloc
STRATEGIES := bucket buddy slab pool

ALL := $(LIB)
TESTS := test-rust

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.PHONY: all check test test-rust clean FORCE

include $(filter-out mk/target.mk,$(sort $(wildcard mk/*.mk)))

all: $(ALL)

# Cargo skips link-time optimisation when it also builds an rlib, so name the two C libraries alone.
# As the command's dependency they are built another way under the same names, so keep these apart.
$(LIB): FORCE
	$(CARGO) rustc --locked --release --lib --crate-type cdylib,staticlib \
	  --config 'build.build-dir = "$(CARGO_TARGET_DIR)/library"'
$(STATIC_LIB): $(LIB) ;

# One suite at a time, so that each has the machine to itself. LAST_TEST prints the closing table.
test:
	@$(MAKE) --no-print-directory -j2 $(LIB) $(TEST_CLI)
	@set -e; for suite in $(TESTS) $(LAST_TEST); do $(MAKE) --no-print-directory $$suite QUICK=1; done

check:
	@$(MAKE) --no-print-directory -j2 $(LIB) $(TEST_CLI)
	$(CARGO) test --quiet --locked --workspace --lib --test heap --test shards --test layers --test headers
	@$(MAKE) --no-print-directory test-contract QUICK=1 WITHOUT=c_tests/slow.txt

test-rust: $(LIB)
	$(CARGO) test --locked --workspace

# With the Rust tests, since alone it would get other features in its crates, and all would be built twice.
$(TEST_CLI): FORCE
	MAKEFLAGS= $(CARGO) test --quiet --locked --workspace --no-run

clean:
	rm -rf target

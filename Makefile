# `make` builds everything, `make run` shows it on a real program, `make test` runs every test.
# Each file in mk/ adds its products to ALL and its test targets to TESTS.

CARGO ?= cargo
CFLAGS ?= -O2 -g
CXXFLAGS ?= -O2 -g
WARNINGS := -Wall -Wextra -Werror

include mk/target.mk

RELEASE := $(OUT)/release
LIB := $(RELEASE)/libpolymalloc.so
STATIC_LIB := $(RELEASE)/libpolymalloc.a
STRATEGIES := bucket buddy slab pool

ALL := $(LIB)
TESTS := test-rust

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.PHONY: all test test-rust clean FORCE

include $(filter-out mk/target.mk,$(sort $(wildcard mk/*.mk)))

all: $(ALL)

# Cargo skips link-time optimisation when it also builds an rlib, so name the two C libraries alone.
# As the command's dependency they are built another way under the same names, so keep these apart.
$(LIB): FORCE
	$(CARGO) rustc --locked --release --lib --crate-type cdylib,staticlib \
	  --config 'build.build-dir = "$(CARGO_TARGET_DIR)/library"'
$(STATIC_LIB): $(LIB) ;

# One suite at a time, so that each has the machine to itself. LAST_TEST prints the closing table.
test: all
	@set -e; for suite in $(TESTS) $(LAST_TEST); do $(MAKE) --no-print-directory $$suite; done

test-rust: $(LIB)
	$(CARGO) test --locked --workspace

clean:
	rm -rf target

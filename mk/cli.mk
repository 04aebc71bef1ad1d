# The polymalloc command, and `make run`, which shows it comparing allocators.

SONAME := libpolymalloc.so.0

# Without its default feature, the command uses $(LIB) and does not build a copy to carry inside.
CLI_BUILD := --locked --release --package polymalloc-cli --no-default-features
# QUICK=1 leaves the command unoptimised, for tests that build it for every port.
CLI_BUILD += $(if $(filter 1,$(QUICK)),$(addprefix --config=profile.release.,opt-level=0 lto=false codegen-units=16))

ALL += $(CLI)
.PHONY: soname run

$(CLI): $(LIB) FORCE
	$(CARGO) build $(CLI_BUILD)

# A program linked with -lpolymalloc asks the loader for the soname. The link is made first, so that
# whatever depends on $(LIB) has both.
$(LIB): | soname
soname:
	@mkdir -p $(RELEASE) && ln -sfn $(notdir $(LIB)) $(RELEASE)/$(SONAME)

# The default program is Cargo, reading a manifest with 20,000 dependencies.
DEMO := target/demo/Cargo.toml
$(DEMO): mk/cli.mk
	@mkdir -p $(@D)
	@{ printf '[workspace]\n[package]\nname = "demo"\nedition = "2021"\n[lib]\npath = "lib.rs"\n[dependencies]\n'; \
	  seq 20000 | sed 's/.*/crate-& = { version = "1.&", features = ["std", "f&"], optional = true }/'; } >$@

# CMD reaches the shell through the environment, as it was typed: make never expands it.
unexport CMD
run: export USER_COMMAND := $(value CMD)
run: $(CLI) $(DEMO)
ifeq ($(strip $(value CMD)),)
	@$(CLI) compare -n $(or $(RUNS),7) -- \
	  $(CARGO) metadata --offline --no-deps --format-version 1 --manifest-path $(DEMO) </dev/null
	@printf "\nTry your own program: make run CMD='sort big.txt'\n"
else
	@$(CLI) compare -n $(or $(RUNS),7) -- /bin/sh -c "$$USER_COMMAND"
endif

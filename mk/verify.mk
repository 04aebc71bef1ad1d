# The fuzzers, and the benchmarks of the strategies. See docs/verification.md.

FUZZ := target/fuzz
FUZZ_PACKAGE := fuzz/.package
FUZZ_SECONDS ?= 30
# Stable Rust has no sanitizers; the shadow model and `heap::verify` take their place.
FUZZ_RUN = $(CARGO) fuzz run --sanitizer none --debug-assertions --codegen-units 16 --fuzz-dir $(FUZZ_PACKAGE) \
	--target-dir $(FUZZ)
FUZZ_LIMITS = -max_total_time=$(FUZZ_SECONDS) -timeout=60 -rss_limit_mb=2048 -verbosity=0 -print_final_stats=1

.PHONY: fuzz fuzz-build fuzz-dumps bench-strategies

# The fuzzers use the same versions of the library's dependencies as the library does.
$(FUZZ_PACKAGE)/Cargo.lock: Cargo.lock
	cp $< $@

fuzz-build: $(FUZZ_PACKAGE)/Cargo.lock
	$(CARGO) build --manifest-path $(FUZZ_PACKAGE)/Cargo.toml --target-dir $(FUZZ)

fuzz: $(FUZZ_PACKAGE)/Cargo.lock
	@$(CARGO) fuzz --version || { echo 'make fuzz needs: cargo install cargo-fuzz' >&2; exit 2; }
	@mkdir -p $(FUZZ)/corpus/settings
	$(FUZZ_RUN) settings $(FUZZ)/corpus/settings -- $(FUZZ_LIMITS) -max_len=100
	@set -ex; for strategy in $(or $(STRATEGY),$(STRATEGIES)); do for check in frees sampled full; do \
		corpus=$(FUZZ)/corpus/$$strategy-$$check; mkdir -p $$corpus; \
		POLYMALLOC_STRATEGY=$$strategy POLYMALLOC_CHECK=$$check \
		$(FUZZ_RUN) heap $$corpus -- $(FUZZ_LIMITS) -max_len=1200 -len_control=0; \
	done; done

# The command is unoptimised, so that an overflow stops it.
fuzz-dumps: $(LIB)
	@set -x; DUMP_ROUNDS=$(or $(RUNS),2000) DUMP_SEED=$(or $(SEED),$$(date +%s)) \
		$(CARGO) test --locked --workspace --test command no_damage_to_a_dump

# In a directory of its own, or Cargo would replace the C libraries with ones that unwind.
bench-strategies:
	CARGO_TARGET_DIR='$(CURDIR)/target/strategies' $(CARGO) bench --locked --no-default-features \
		--features criterion --bench strategies -- $(if $(ONLY),'$(ONLY)') $(CRITERION_FLAGS)

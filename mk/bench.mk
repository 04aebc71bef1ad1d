# `make bench`: every workload on every allocator. docs/benchmarks.md explains the variables.

BENCH := $(OUT)/bench
BENCH_INPUTS := $(addprefix $(BENCH)/,patterns services shapes pools pauses heaps containers warm \
	requests.txt catalogue.txt graph.txt functions-300.c functions-1500.c)
.PHONY: bench bench-scans bench-shares bench-musl bench-inputs lock-times

bench: $(CLI) bench-inputs
	$(CARGO) build $(CLI_BUILD) --example bench
	$(RELEASE)/examples/bench $(if $(RUNS),--runs '$(RUNS)') $(if $(ONLY),--only '$(ONLY)') \
	  $(if $(STRATEGY),--strategy '$(STRATEGY)') $(if $(PEERS),--peers '$(PEERS)') \
	  $(if $(WITH),--with '$(WITH)') $(if $(filter-out 0,$(PAIRED)),--paired) $(if $(filter 0,$(GLIBC)),--skip-glibc) \
	  $(if $(filter-out 0,$(COLD)),--cold) $(if $(filter-out 0,$(RESUME)),--resume) \
	  $(if $(filter-out 0,$(DOCS)),--docs) $(BENCH_FLAGS)

bench-shares: BENCH_FLAGS := --shares
bench-shares: STRATEGY := bucket
bench-shares: PEERS := mimalloc
bench-shares: bench

bench-musl: MUSL := target/ports/x86_64-unknown-linux-musl
bench-musl:
	$(MAKE) TARGET=$(notdir $(MUSL)) $(MUSL)/release/polymalloc $(addprefix $(MUSL)/bench/,lua patterns services)
	$(MAKE) bench ONLY=musl PEERS=mimalloc

lock-times: $(BENCH)/services
	$(CARGO) rustc --locked --release --lib --crate-type cdylib --features lock-times --target-dir $(OUT)/lock-times
	@benches/lock-times $(abspath $(OUT))/lock-times/release/libpolymalloc.so $<

bench-scans: $(CLI) $(BENCH)/heaps
	@benches/scans $(CLI) $(BENCH)/heaps $(or $(MILLIONS),10)

bench-inputs: $(BENCH_INPUTS)

# CFLAGS is left out, so that everyone measures the same code.
$(addprefix $(BENCH)/,patterns services shapes pools pauses heaps): $(BENCH)/%: benches/workloads/%.c \
  $(wildcard benches/workloads/*.h) | $(BENCH)
	$(CC) -O2 $(WARNINGS) $(addprefix -fno-builtin-,malloc calloc realloc aligned_alloc free) -pthread $< -o $@
$(BENCH)/containers: benches/workloads/containers.cc | $(BENCH)
	$(CXX) -O2 $(WARNINGS) -std=c++17 $< -o $@
$(BENCH)/lua: benches/workloads/lua.c target/lua/vendor | $(BENCH)
	$(CC) -O2 $(WARNINGS) -DLUA_USE_POSIX -I $(LUA_SOURCE) $< $(LUA_SOURCE)/*.c -lm -o $@
$(BENCH)/warm: benches/warm.c | $(BENCH)
	$(CC) -O2 $(WARNINGS) $< -o $@
$(BENCH)/%.txt: benches/workloads/%.awk | $(BENCH)
	awk -f $< >$@
$(BENCH)/functions-%.c: benches/workloads/functions.awk | $(BENCH)
	awk -v count=$* -f $< >$@
$(BENCH):
	mkdir -p $@

# Lua's source comes from the crate that carries it.
LUA_SOURCE := target/lua/vendor/lua-src/lua-5.4.*
target/lua/vendor:
	mkdir -p $(@D)/src && touch $(@D)/src/lib.rs
	printf '[workspace]\n[package]\nname = "lua"\nedition = "2024"\n[dependencies]\nlua-src = "=551.1.1"\n' >$(@D)/Cargo.toml
	cd $(@D) && $(CARGO) vendor --quiet --respect-source-config >/dev/null

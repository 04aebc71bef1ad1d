# `make bench`: every workload on every allocator. docs/benchmarks.md explains the variables.

BENCH := target/bench
BENCH_INPUTS := $(addprefix $(BENCH)/,patterns services shapes containers warm \
	requests.txt catalogue.txt graph.txt functions-300.c functions-1500.c)
.PHONY: bench bench-shares bench-inputs

bench: $(CLI) bench-inputs
	$(CARGO) build $(CLI_BUILD) --example bench
	$(RELEASE)/examples/bench $(if $(RUNS),--runs '$(RUNS)') $(if $(ONLY),--only '$(ONLY)') \
	  $(if $(STRATEGY),--strategy '$(STRATEGY)') $(if $(PEERS),--peers '$(PEERS)') \
	  $(if $(filter-out 0,$(COLD)),--cold) $(if $(filter-out 0,$(RESUME)),--resume) \
	  $(if $(filter-out 0,$(DOCS)),--docs) $(BENCH_FLAGS)

bench-shares: BENCH_FLAGS := --shares
bench-shares: STRATEGY := bucket
bench-shares: PEERS := mimalloc
bench-shares: bench

bench-inputs: $(BENCH_INPUTS)

# CFLAGS is left out, so that everyone measures the same code.
$(addprefix $(BENCH)/,patterns services shapes): $(BENCH)/%: benches/workloads/%.c benches/workloads/draw.h | $(BENCH)
	$(CC) -O2 $(WARNINGS) $(addprefix -fno-builtin-,malloc calloc realloc aligned_alloc free) -pthread $< -o $@
$(BENCH)/containers: benches/workloads/containers.cc | $(BENCH)
	$(CXX) -O2 $(WARNINGS) -std=c++17 $< -o $@
$(BENCH)/warm: benches/warm.c | $(BENCH)
	$(CC) -O2 $(WARNINGS) $< -o $@
$(BENCH)/%.txt: benches/workloads/%.awk | $(BENCH)
	awk -f $< >$@
$(BENCH)/functions-%.c: benches/workloads/functions.awk | $(BENCH)
	awk -v count=$* -f $< >$@
$(BENCH):
	mkdir -p $@

# `make bench`: every workload on every allocator. docs/benchmarks.md explains the variables.

BENCH := target/bench
BENCH_INPUTS := $(addprefix $(BENCH)/,patterns containers warm requests.txt)
.PHONY: bench bench-inputs

bench: $(CLI) bench-inputs
	$(CARGO) build $(CLI_BUILD) --example bench
	$(RELEASE)/examples/bench $(if $(RUNS),--runs '$(RUNS)') $(if $(ONLY),--only '$(ONLY)') \
	  $(if $(STRATEGY),--strategy '$(STRATEGY)') $(if $(PEERS),--peers '$(PEERS)') \
	  $(if $(filter-out 0,$(COLD)),--cold) $(if $(filter-out 0,$(RESUME)),--resume)

bench-inputs: $(BENCH_INPUTS)

# CFLAGS is left out, so that everyone measures the same code.
$(BENCH)/patterns: benches/workloads/patterns.c | $(BENCH)
	$(CC) -O2 $(WARNINGS) -fno-builtin-malloc -fno-builtin-free -pthread $< -o $@
$(BENCH)/containers: benches/workloads/containers.cc | $(BENCH)
	$(CXX) -O2 $(WARNINGS) -std=c++17 $< -o $@
$(BENCH)/warm: benches/warm.c | $(BENCH)
	$(CC) -O2 $(WARNINGS) $< -o $@
$(BENCH)/requests.txt: benches/workloads/requests.awk | $(BENCH)
	awk -f $< >$@
$(BENCH):
	mkdir -p $@

# The two tables of docs/safety.md: what each checker catches, and what it costs.

FAULTS := $(OUT)/bench/faults
.PHONY: misuse-table bench-checks

misuse-table: $(LIB) $(FAULTS) $(FAULTS)-asan
	@benches/misuse/table $^

$(FAULTS)-asan: SANITIZER := -fsanitize=address
$(FAULTS) $(FAULTS)-asan: benches/misuse/faults.cc
	@mkdir -p $(@D)
	$(CXX) -O1 -g $(WARNINGS) -std=c++17 $(SANITIZER) $< -o $@

bench-checks: BENCH_FLAGS := --checks
bench-checks: STRATEGY := bucket
bench-checks: bench

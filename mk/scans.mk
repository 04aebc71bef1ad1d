# The slow checks of `leaks` and `run --leaks`. See docs/testing.md.

SCANS := $(OUT)/scans
.PHONY: test-scans

test-scans: $(CLI) $(addprefix $(SCANS)/,holdings exits exits-lsan)
	@tests/scans/agreement $(CLI) $(SCANS)/exits $(SCANS)/exits-lsan
	@tests/scans/servers $(CLI)
	@tests/scans/healthy $(CLI) $(SCANS)/holdings $(or $(RUNS),100)

SCANS_CXX = mkdir -p $(@D) && $(CXX) -O2 -g $(WARNINGS) -std=c++17 -pthread $< -ldl -o $@
$(SCANS)/%-lsan: cli/tests/command/%.cc
	$(SCANS_CXX) -fsanitize=leak
$(SCANS)/%: cli/tests/command/%.cc
	$(SCANS_CXX)

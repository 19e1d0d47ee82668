# SPDX-License-Identifier: GPL-2.0
#
# TIER passes options to one of the three parts:
#   make bench-tier-programs TIER='--only redis --reuse'

$(call test_program,bench-placement,bench/tier/placement.c bench/meter.c \
	tests/workloads/pattern.c,-lm)
$(call test_program,bench-stall,bench/tier/stall.c bench/meter.c,-pthread)
TEST_PROGRAMS += $(BUILD)/bench/tier/next_touch.bpf.o

$(BUILD)/bench/tier/next_touch.bpf.o: policies/hotbox.bpf.c

$(BUILD)/bench/tier/graph: | $(TEST_BIN)/bench-pagerank
	$(call say,GEN)
	$(Q)$(TEST_BIN)/bench-pagerank make $@ 19

in_tiers = tests/vm/run --memory 256M --far-node 512M --timeout 7200 --output $(BUILD)/bench \
	--env PYTHONPATH=tests:bench $(1) -- $(PYTHON) -u

.PHONY: bench-tier bench-tier-patterns bench-tier-programs bench-tier-stalls

# One after the other: the stalls are timed.
bench-tier:
	$(Q)$(MAKE) bench-tier-patterns && $(MAKE) bench-tier-programs && $(MAKE) bench-tier-stalls

bench-tier-patterns: all
	$(Q)$(call in_tiers,--icount --cpus 1) bench/tier/patterns.py $(TIER)

# The slow CPU makes these small programs take about as long over their memory as large ones do.
bench-tier-programs: all $(BUILD)/bench/tier/graph
	$(Q)$(call in_tiers,--icount --cpus 1 --slow-down 16) bench/tier/applications.py $(TIER)

bench-tier-stalls: all
	$(Q)$(call in_tiers,--no-take-turns) bench/tier/stalls.py $(TIER)

# SPDX-License-Identifier: GPL-2.0
#
# The module's counts are taken in a guest once, and stored. SIMULATE=--fresh takes them again.

$(call test_program,large-trace,bench/simulate/large_trace.c tests/workloads/pattern.c)

.PHONY: bench-simulate
bench-simulate: all
	$(Q)mkdir -p $(BUILD)/bench
	$(Q)$(call in_guest,--timeout 3600 --output $(BUILD)/bench $(VM)) \
		bench/simulate/module_counts.py $(SIMULATE)
	$(Q)PYTHONPATH=tests:bench $(PYTHON) bench/simulate/bench_simulate.py

# SPDX-License-Identifier: GPL-2.0

$(call test_program,bench-placement,bench/tier/placement.c bench/meter.c \
	tests/workloads/pattern.c,-lm)

# TIER='--seconds 10 --only uniform' passes options to bench_tier.py.
.PHONY: bench-tier
bench-tier: all
	$(Q)tests/vm/run --memory 512M --far-node 1G --timeout 3600 --output $(BUILD)/bench \
		--env PYTHONPATH=tests:bench -- $(PYTHON) -u bench/tier/bench_tier.py $(TIER)

# SPDX-License-Identifier: GPL-2.0

here := bench/policies

$(call test_program,replay,$(addprefix $(here)/,replay.c traces.c) tests/workloads/pattern.c)

# PARTS="auto prefetch" runs only those; see bench_policies.py.
.PHONY: bench-policies
bench-policies: all
	tests/vm/run --timeout 3600 --env PYTHONPATH=$(CURDIR)/tests -- \
		$(PYTHON) bench/policies/bench_policies.py $(if $(PARTS),--only $(PARTS))

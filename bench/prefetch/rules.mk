# SPDX-License-Identifier: GPL-2.0

# PREFETCH='--size 32 --walks 6' passes options to bench_prefetch.py.
.PHONY: bench-prefetch
bench-prefetch: all
	$(Q)tests/vm/run --memory 1G --icount --cpus 1 --timeout 3600 --env PYTHONPATH=tests:bench \
		-- $(PYTHON) -u bench/prefetch/bench_prefetch.py $(PREFETCH)

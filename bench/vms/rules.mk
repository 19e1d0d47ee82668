# SPDX-License-Identifier: GPL-2.0

# VMS='--only huge --rounds 1' passes options to bench_vms.py.
.PHONY: bench-vms
bench-vms: all
	$(Q)tests/vm/run --timeout 3600 --output $(BUILD)/bench --env PYTHONPATH=tests:bench \
		-- $(PYTHON) -u bench/vms/bench_vms.py $(VMS)

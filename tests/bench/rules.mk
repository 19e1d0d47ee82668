# SPDX-License-Identifier: GPL-2.0
#
# BENCH passes options to the speed benchmark, and leaves the others out:
#   make bench BENCH=--quick
# SAVINGS passes options to the benchmark of memory saved:
#   make bench-savings SAVINGS='--loads redis --budgets 50' VM='--icount --cpus 1'
# VM passes options to their guests.
# GUEST=no runs them on this machine, which must have farmem installed and nothing else to do.

PACKAGES += redis-server redis-tools dmsetup
ifneq ($(filter bench bench-speed bench-savings bench-plots,$(MAKECMDGOALS)),)
PACKAGES += memcached gnuplot-nox
endif
ifneq ($(filter bench bench-savings,$(MAKECMDGOALS)),)
PACKAGES += default-jdk-headless
endif

$(call test_program,bench-touch,tests/bench/touch.c tests/bench/meter.c,-pthread)
$(call test_program,bench-pagerank,tests/bench/pagerank.c tests/bench/meter.c,-pthread)
$(call test_program,bench-kv,tests/bench/kv.c tests/bench/meter.c,-lm)
$(call test_program,bench-headroom,tests/bench/headroom.c,)

in_guest = tests/vm/run --memory 1G --env PYTHONPATH=tests $(1) -- $(PYTHON) -u
on_this_machine = $(if $(filter 0,$(shell id -u)),,sudo) env FARMEM_BENCH_MACHINE=1 PYTHONPATH=tests \
	FARMEM_RDMA_ADDRESS=$(RDMA_ADDRESS) PATH=$(abspath $(BIN)):$(abspath $(TEST_BIN)):$$PATH:/usr/sbin \
	$(PYTHON) -u

.PHONY: bench bench-speed bench-savings bench-plots bench-locks demo

# One after the other: a benchmark needs the machine to itself.
bench: bench-speed
	$(if $(BENCH)$(GUEST),,$(Q)$(MAKE) bench-savings && $(MAKE) bench-plots && \
		$(MAKE) bench-policies && $(MAKE) bench-tier && $(MAKE) bench-vms && \
		$(MAKE) bench-lib && $(MAKE) bench-locks)

bench-speed: all
	$(Q)$(if $(filter no,$(GUEST)),$(on_this_machine), \
		$(call in_guest,--timeout 14400 --output $(BUILD)/bench $(VM))) tests/bench/speed.py $(BENCH)
	$(Q)PYTHONPATH=tests $(PYTHON) tests/bench/speed.py --plot $(BUILD)/bench

# The JVM would take seconds of a guest's time to link its first concatenation.
$(BUILD)/savings/Shop.class: tests/bench/Shop.java
	$(call say,JAVAC)
	$(Q)javac -Xlint:all -Werror -XDstringConcat=inline -d $(@D) $<

savings = tests/bench/savings.py $(if $(filter --icount,$(VM)),--icount) $(SAVINGS)

bench-savings: all $(BUILD)/savings/Shop.class
	$(Q)PYTHONPATH=tests $(PYTHON) $(savings) --prepare
	$(Q)$(if $(filter no,$(GUEST)),$(on_this_machine), \
		$(call in_guest,--timeout 14400 --output $(BUILD)/bench $(VM))) $(savings)
	$(Q)PYTHONPATH=tests $(PYTHON) $(savings) --plot $(BUILD)/bench

bench-plots:
	$(Q)PYTHONPATH=tests $(PYTHON) tests/bench/speed.py --plot docs
	$(Q)PYTHONPATH=tests $(PYTHON) tests/bench/savings.py --plot docs

bench-locks: all
	$(Q)$(call in_guest,--cpus 8) tests/bench/evictors.py
	$(Q)$(call in_guest,--debug --cpus 8 --timeout 3600) tests/bench/locks.py

$(BUILD)/demo/data.resp: tests/bench/demo_data.py | $(VMLINUX)
	$(call say,GEN)
	$(Q)$(PYTHON) $< $(KERNEL_DIR)/linux/usr/src >$@

demo: all $(BUILD)/demo/data.resp
	$(Q)$(call in_guest,--timeout 900) tests/bench/demo.py $(BUILD)/demo/data.resp

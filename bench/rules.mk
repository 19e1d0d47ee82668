# SPDX-License-Identifier: GPL-2.0
#
# BENCH passes options to the speed benchmark, and leaves the others out:
#   make bench BENCH=--quick
# INSTRUCTIONS passes options to the count of instructions for each page:
#   make bench-instructions INSTRUCTIONS='--accesses read'
# TAILS passes options to the benchmark of memcached's p99 against offered load:
#   make bench-tails TAILS='--device zram' VM='--icount --cpus 1'
# SAVINGS passes options to the benchmark of memory saved:
#   make bench-savings SAVINGS='--loads redis --budgets 50' VM='--icount --cpus 1'
# PRESSURE passes options to the benchmark of pressure targets, whose guest counts instructions:
#   make bench-pressure PRESSURE='--loads redis --systems farmem --targets 0.1'
# VM passes options to their guests.
# GUEST=no runs them on this machine, which must have farmem installed and nothing else to do.

PACKAGES += redis-server redis-tools dmsetup
ifneq ($(filter bench bench-speed bench-tails bench-savings bench-pressure bench-plots, \
	$(MAKECMDGOALS)),)
PACKAGES += memcached gnuplot-nox
endif
ifneq ($(filter bench bench-savings bench-pressure bench-programs,$(MAKECMDGOALS)),)
PACKAGES += default-jdk-headless
endif
ifneq ($(filter bench bench-locks,$(MAKECMDGOALS)),)
PACKAGES += linux-perf
endif
# What oomd and PostgreSQL need. They are unpacked and not installed, which would start them here.
ifneq ($(filter bench bench-pressure,$(MAKECMDGOALS)),)
PACKAGES += e2fsprogs $(OOMD_NEEDS)
endif
ifneq ($(filter bench bench-pressure bench-programs,$(MAKECMDGOALS)),)
PACKAGES += $(POSTGRESQL_NEEDS)
endif

$(call test_program,bench-touch,bench/touch.c bench/meter.c,-pthread)
$(call test_program,bench-pagerank,bench/pagerank.c bench/meter.c,-pthread)
$(call test_program,bench-kv,bench/kv.c bench/meter.c,-lm)
$(call test_program,bench-files,bench/pressure/files.c,)
$(call test_program,bench-headroom,bench/headroom.c,)

in_guest = tests/vm/run --memory 1G --env PYTHONPATH=tests:bench $(1) -- $(PYTHON) -u
on_this_machine = $(if $(filter 0,$(shell id -u)),,sudo) env FARMEM_BENCH_MACHINE=1 \
	PYTHONPATH=tests:bench FARMEM_RDMA_ADDRESS=$(RDMA_ADDRESS) \
	PATH=$(abspath $(BIN)):$(abspath $(TEST_BIN)):$$PATH:/usr/sbin $(PYTHON) -u

.PHONY: bench bench-speed bench-instructions bench-tails bench-savings bench-pressure bench-plots \
	bench-locks bench-pool demo

# One after the other: a benchmark needs the machine to itself.
bench: bench-speed
	$(if $(BENCH)$(GUEST),,$(Q)$(MAKE) bench-instructions && $(MAKE) bench-programs && \
		$(MAKE) bench-tails && $(MAKE) bench-tails VM="--icount --cpus 1" && \
		$(MAKE) bench-savings VM="--icount --cpus 1" && $(MAKE) bench-pressure && \
		$(MAKE) bench-plots && $(MAKE) bench-policies && $(MAKE) bench-tier && \
		$(MAKE) bench-vms && $(MAKE) bench-lib && $(MAKE) bench-prefetch && \
		$(MAKE) bench-locks && $(MAKE) bench-simulate)

bench-speed: all
	$(Q)$(if $(filter no,$(GUEST)),$(on_this_machine), \
		$(call in_guest,--timeout 14400 --output $(BUILD)/bench $(VM))) -m speed.main $(BENCH)
	$(Q)PYTHONPATH=tests:bench $(PYTHON) -m speed.main --plot $(BUILD)/bench

bench-instructions: all
	$(Q)$(call in_guest,--icount --cpus 1 --output $(BUILD)/bench $(VM)) -m speed.instructions \
		$(INSTRUCTIONS)

tails = -m speed.tails $(if $(filter --icount,$(VM)),--icount) $(TAILS)

bench-tails: all
	$(Q)$(if $(filter no,$(GUEST)),$(on_this_machine), \
		$(call in_guest,--output $(BUILD)/bench $(VM))) $(tails)
	$(Q)PYTHONPATH=tests:bench $(PYTHON) $(tails) --plot $(BUILD)/bench

# The JVM would take seconds of a guest's time to link its first concatenation.
$(BUILD)/savings/Shop.class: bench/savings/Shop.java
	$(call say,JAVAC)
	$(Q)javac -Xlint:all -Werror -XDstringConcat=inline -d $(@D) $<

savings = -m savings.main $(if $(filter --icount,$(VM)),--icount) $(SAVINGS)

bench-savings: all $(BUILD)/savings/Shop.class
	$(Q)PYTHONPATH=tests:bench $(PYTHON) $(savings) --prepare
	$(Q)$(if $(filter no,$(GUEST)),$(on_this_machine), \
		$(call in_guest,--timeout 14400 --output $(BUILD)/bench $(VM))) $(savings)
	$(Q)PYTHONPATH=tests:bench $(PYTHON) $(savings) --plot $(BUILD)/bench

$(BUILD)/pressure/oomd:
	$(call say,FETCH)
	$(Q)cd $(@D) && apt-get -qq -o APT::Sandbox::User=$$(id -un) download oomd && \
		dpkg-deb --fsys-tarfile oomd_*.deb | tar -xm --strip-components=3 ./usr/bin/oomd && \
		rm oomd_*.deb

pressure = -m pressure.main $(PRESSURE)

bench-pressure: all $(BUILD)/savings/Shop.class $(BUILD)/pressure/oomd $(BUILD)/tests/postgresql
	$(Q)PYTHONPATH=tests:bench $(PYTHON) $(pressure) --prepare
	$(Q)$(if $(filter no,$(GUEST)),$(on_this_machine),$(call in_guest,--icount --cpus 1 \
		--timeout 28800 --output $(BUILD)/bench $(VM))) $(pressure)
	$(Q)PYTHONPATH=tests:bench $(PYTHON) $(pressure) --report --plot $(BUILD)/bench

bench-plots:
	$(Q)PYTHONPATH=tests:bench $(PYTHON) -m speed.main --plot docs
	$(Q)PYTHONPATH=tests:bench $(PYTHON) -m speed.tails --plot docs
	$(Q)PYTHONPATH=tests:bench $(PYTHON) -m speed.tails --icount --plot docs
	$(Q)PYTHONPATH=tests:bench $(PYTHON) -m savings.main --icount --plot docs
	$(Q)PYTHONPATH=tests:bench $(PYTHON) -m pressure.main --plot docs

bench-locks: all
	$(Q)$(call in_guest,--cpus 12 --memory 2G) bench/locks/evictors.py
	$(Q)$(call in_guest,--icount --cpus 1) bench/locks/shares.py
	$(Q)$(call in_guest,--debug --cpus 8 --timeout 3600) bench/locks/locks.py

# What checksums and mirroring cost.
bench-pool: all
	$(Q)tests/vm/run --timeout 900 -- env PYTHONPATH=tests:bench $(PYTHON) -m speed.pool_cost

$(BUILD)/demo/data.resp: bench/demo/demo_data.py | $(VMLINUX)
	$(call say,GEN)
	$(Q)$(PYTHON) $< $(KERNEL_DIR)/linux/usr/src >$@

demo: all $(BUILD)/demo/data.resp
	$(Q)$(call in_guest,--timeout 900) bench/demo/demo.py $(BUILD)/demo/data.resp

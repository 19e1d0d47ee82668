# SPDX-License-Identifier: GPL-2.0
#
# TESTS=FILES narrows any of these to some pytest files. JOBS=N is how many guests run at once.

PACKAGES += python3-pytest libcmocka-dev zstd

suite = tests/run-suite $(if $(JOBS),--jobs $(JOBS))
quick = $(if $(TESTS),,$(UNIT_TESTS:%=--unit %)) $(TESTS)

.PHONY: test test-slow test-debug test-times
test: all
	$(Q)$(suite) $(quick)

test-slow: all
	$(Q)$(suite) --slow $(TESTS)

test-times: all
	$(Q)$(suite) --record-times $(quick)

test-debug:
	$(Q)$(MAKE) test KERNEL=debug

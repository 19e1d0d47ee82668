# SPDX-License-Identifier: GPL-2.0
#
# BENCH passes options to the speed table, and leaves the policies' table out:
#   make bench BENCH='--cases random-write-2 --rounds 1 --no-tune'

PACKAGES += redis-server redis-tools dmsetup

$(call test_program,bench-touch,tests/bench/touch.c,-pthread)
$(call test_program,bench-headroom,tests/bench/headroom.c,)

in_guest = tests/vm/run --memory 1536M --env PYTHONPATH=tests $(1) -- $(PYTHON) -u

.PHONY: bench bench-speed demo

# One after the other: a benchmark needs the machine to itself.
bench: bench-speed
	$(if $(BENCH),,$(if $(wildcard tests/bench/policies/rules.mk),$(Q)$(MAKE) bench-policies))

bench-speed: all
	$(Q)$(call in_guest,--timeout 7200 --output $(BUILD)/bench) tests/bench/speed.py \
		--json $(BUILD)/bench/speed.json $(BENCH)

$(BUILD)/demo/data.resp: tests/bench/demo_data.py | $(VMLINUX)
	$(call say,GEN)
	$(Q)$(PYTHON) $< $(KERNEL_DIR)/linux/usr/src >$@

demo: all $(BUILD)/demo/data.resp
	$(Q)$(call in_guest,--timeout 900) tests/bench/demo.py $(BUILD)/demo/data.resp

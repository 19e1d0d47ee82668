# SPDX-License-Identifier: GPL-2.0
#
# PROGRAMS passes options to the benchmark, whose guest counts instructions:
#   make bench-programs PROGRAMS='--only sort numpy --reuse'

ifneq ($(filter bench bench-programs,$(MAKECMDGOALS)),)
PACKAGES += sqlite3 rocksdb-tools nodejs python3-numpy
endif

programs = -m programs.main $(PROGRAMS)

.PHONY: bench-programs
bench-programs: all $(BUILD)/savings/Shop.class $(BUILD)/tests/postgresql
	$(Q)PYTHONPATH=tests:bench $(PYTHON) $(programs) --prepare
	$(Q)$(if $(filter no,$(GUEST)),$(on_this_machine),$(call in_guest,--icount --cpus 1 \
		--timeout 7200 --output $(BUILD)/bench $(VM))) $(programs) \
		$(if $(filter no,$(GUEST)),,--icount)
	$(Q)PYTHONPATH=tests:bench $(PYTHON) $(programs) --report

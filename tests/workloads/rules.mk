# SPDX-License-Identifier: GPL-2.0

PACKAGES += dmsetup liburing-dev

$(call test_program,checkmem,tests/workloads/checkmem.c tests/workloads/pattern.c,-pthread -luring)

# Lets the compiler give each kind of page a loop of its own.
$(call objects,tests/workloads/pattern.c): EXTRA_CFLAGS += -funswitch-loops

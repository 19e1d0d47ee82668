# SPDX-License-Identifier: GPL-2.0

TEST_PROGRAMS += $(patsubst %.c,$(BUILD)/%.o,$(wildcard tests/simulate/policies/*.bpf.c))

SIMULATE_TESTED := tests/workloads/pattern.c $(filter-out loader/main.c,$(LOADER_SOURCES))
$(call unit_test,optimum,tests/simulate/optimum.c $(SIMULATE_TESTED),$(LOADER_LIBS))
$(call unit_test,jit,tests/simulate/jit.c $(SIMULATE_TESTED),$(LOADER_LIBS))

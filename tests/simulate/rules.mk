# SPDX-License-Identifier: GPL-2.0

$(call unit_test,optimum,tests/simulate/optimum.c tests/workloads/pattern.c \
	$(filter-out loader/main.c,$(LOADER_SOURCES)),$(LOADER_LIBS))

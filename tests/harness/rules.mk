# SPDX-License-Identifier: GPL-2.0

# One level below build/, like farmemctl, which finds the policies from its own place. Symbols are
# bound at the start, or each child would bind them anew.
RESIDENT := $(BUILD)/tests/resident
RESIDENT_LIBS := $(LOADER_LIBS) -Wl,--wrap=main -Wl,-z,now
$(call program,$(RESIDENT),tests/harness/resident.c $(LOADER_SOURCES),$(RESIDENT_LIBS))
TEST_PROGRAMS += $(RESIDENT)

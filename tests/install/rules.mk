# SPDX-License-Identifier: GPL-2.0

PACKAGES += bash-completion crun linux-perf mandoc systemd

ifneq ($(filter test-slow,$(MAKECMDGOALS)),)
PACKAGES += git mmdebstrap
endif

TEST_PROGRAMS += $(TEST_BIN)/promtool
$(TEST_BIN)/promtool:
	$(call say,FETCH)
	$(Q)cached=$$(mk/cache promtool) && ln -sf "$$cached/promtool" $@

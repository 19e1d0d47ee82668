# SPDX-License-Identifier: GPL-2.0

TEST_PROGRAMS += $(TEST_BIN)/promtool
$(TEST_BIN)/promtool:
	$(call say,FETCH)
	$(Q)cached=$$(mk/cache promtool) && ln -sf "$$cached/promtool" $@

TEST_PROGRAMS += $(TEST_BIN)/prometheus-node-exporter
$(TEST_BIN)/prometheus-node-exporter:
	$(call say,FETCH)
	$(Q)cached=$$(mk/cache node-exporter) && ln -sf "$$cached/prometheus-node-exporter" $@

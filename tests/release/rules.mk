# SPDX-License-Identifier: GPL-2.0
#
# `make last-release` builds the latest release, against which the tests hold this tree. Only the
# tests ask for it, since it needs the history and a tarball has none.

LAST_RELEASE := 526f6e134276d85aae15b7ea78af9f2066b92557
# tests/suite/plan.py names it too.
LAST_RELEASE_SERIES := 6.12

ifneq ($(filter test test-slow test-times last-release,$(MAKECMDGOALS)),)
PACKAGES += git
endif

.PHONY: last-release
test test-slow test-times: last-release
last-release: | $(BPFTOOL) $(VMLINUX)
	$(Q)cached=$$(mk/cache farmem $(LAST_RELEASE)) && ln -sfn "$$cached" $(BUILD)/last-release
ifneq ($(filter $(LAST_RELEASE_SERIES).% $(LAST_RELEASE_SERIES)-%,$(KERNEL_RELEASE)),)
	$(Q)cached=$$(mk/cache module $(LAST_RELEASE) $(KERNEL_RELEASE)) && \
		ln -sfn "$$cached" $(KERNEL_DIR)/last-release
endif

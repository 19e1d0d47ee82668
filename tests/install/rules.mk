# SPDX-License-Identifier: GPL-2.0

PACKAGES += bash-completion crun linux-perf mandoc systemd

ifneq ($(filter test-slow,$(MAKECMDGOALS)),)
PACKAGES += git mmdebstrap
endif

# SPDX-License-Identifier: GPL-2.0
#
# `make install` runs the targets in INSTALL; debian/rules gives each to a package. None of them
# starts or loads anything, or replaces a file under /etc.

INSTALL += install-tools install-monitoring install-server install-dkms install-headers

SYSTEMD_DIR ?= $(PREFIX)/lib/systemd
RELEASE := $(file <VERSION)

prefix = $(DESTDIR)$(PREFIX)
dkms_dir = $(prefix)/src/farmem-$(RELEASE)

# $(call install_filled,FILES,DIRECTORY) fills in the @NAMES@, and drops any .in from a file's name.
define install_filled
	$(Q)install -d '$(2)' && for file in $(1); do target='$(2)'/$$(basename $$file .in) && \
		sed -e 's|@BINDIR@|$(PREFIX)/bin|g; s|@PREFIX@|$(PREFIX)|g; s|@VERSION@|$(RELEASE)|g' \
			-e 's|@SERIES@|$(series-in-words)|g; s|@ALL_SERIES@|$(all-series)|g' \
			$$file >"$$target" && chmod 644 "$$target" || exit; done
endef

install_setting = $(Q)[ -e '$(DESTDIR)$(2)' ] || install -D -m 644 $(1) '$(DESTDIR)$(2)'

# $(call install_program,NAME), with its manual page and completion.
define install_program
	$(Q)install -D -t '$(prefix)/bin' $(BIN)/$(1)
	$(call install_filled,man/$(1).8,$(prefix)/share/man/man8)
	$(Q)install -D -m 644 packaging/completion.bash \
		'$(prefix)/share/bash-completion/completions/$(1)'
endef

.PHONY: install uninstall deb $(INSTALL)
install: $(INSTALL)
	@echo 'Installed under $(prefix). To finish, and start the service:'
	@echo '  ldconfig && dkms install $(PREFIX)/src/farmem-$(RELEASE) && systemctl enable --now farmem'
	@echo 'To give its figures to node_exporter: systemctl enable --now farmem-metrics.timer'

# Removes what an install into a scratch directory makes, so that there is no second list to keep.
# Without farmemctl nothing could bring far pages back, and the timer's last figures would stay.
uninstall:
	$(Q)if [ -z '$(DESTDIR)' ] && { [ -e /sys/module/farmem ] || \
		systemctl list-units --no-legend --state=active 'farmem*.service' 2>/dev/null | grep .; }; \
	then echo 'farmem is in use; disable and stop its units, and run:' \
		'farmemctl revert --all && rmmod farmem' >&2 && false; fi
	$(Q)rm -rf $(BUILD)/uninstall
	$(Q)$(MAKE) $(INSTALL) DESTDIR='$(abspath $(BUILD))/uninstall'
	$(Q)find $(BUILD)/uninstall ! -type d ! -path '*/uninstall/etc/*' -printf '%P\0' | \
		xargs -0 -I{} rm -f '$(DESTDIR)/{}'
	$(Q)find $(BUILD)/uninstall -depth -type d -path '*/uninstall/*farmem*' -printf '%P\0' | \
		xargs -0 -I{} rmdir '$(DESTDIR)/{}' 2>/dev/null || true
	$(Q)rm -rf $(BUILD)/uninstall

install-tools: $(BIN)/farmemctl $(POLICIES) $(CONTROLLERS) $(AGENT)
	$(call install_program,farmemctl)
	$(Q)install -D -m 644 -t '$(prefix)/lib/farmem/policies' $(POLICIES)
	$(Q)install -D -m 644 -t '$(prefix)/lib/farmem/policies/controllers' $(CONTROLLERS)
	$(Q)install -D -t '$(prefix)/lib/farmem/policies/agents' $(AGENT)
	$(Q)install -D -m 644 -t '$(prefix)/share/doc/farmem/examples' policies/agents/park.c
	$(call install_filled,man/farmem.conf.5,$(prefix)/share/man/man5)
	$(Q)install -D -m 644 -t '$(prefix)/share/doc/farmem' $(wildcard docs/*.md docs/*.svg)
	$(call install_filled,packaging/farmem.service.in packaging/farmem-attach@.service.in \
		packaging/farmem-follow.service.in,$(DESTDIR)$(SYSTEMD_DIR)/system)
	$(Q)install -d '$(DESTDIR)$(SYSTEMD_DIR)/system-generators'
	$(Q)ln -sf '$(PREFIX)/bin/farmemctl' '$(DESTDIR)$(SYSTEMD_DIR)/system-generators/farmem-generator'
	$(call install_setting,packaging/farmem.conf,/etc/farmem/farmem.conf)
	$(Q)[ -e '$(DESTDIR)/etc/farmem/farmem.conf.d' ] || install -d '$(DESTDIR)/etc/farmem/farmem.conf.d'

install-monitoring:
	$(call install_filled,$(wildcard packaging/monitoring/*.service.in packaging/monitoring/*.timer),$(DESTDIR)$(SYSTEMD_DIR)/system)
	$(call install_filled,packaging/monitoring/textfile.in,$(prefix)/lib/farmem)
	$(Q)chmod 755 '$(prefix)/lib/farmem/textfile'
	$(call install_filled,packaging/monitoring/alerts.yml packaging/monitoring/dashboard.json,$(prefix)/share/farmem)
	$(Q)sed -i 's|file:///usr/|file://$(PREFIX)/|' '$(prefix)/share/farmem/alerts.yml'
	$(call install_setting,packaging/monitoring/farmem-metrics.default,/etc/default/farmem-metrics)

install-server: $(BIN)/farmemd
	$(call install_program,farmemd)
	$(call install_filled,packaging/farmemd.service.in,$(DESTDIR)$(SYSTEMD_DIR)/system)
	$(Q)install -d '$(DESTDIR)/etc/farmem'
	$(call install_setting,packaging/farmemd.default,/etc/default/farmemd)

install-dkms:
	$(Q)for file in VERSION $(MODULE_SOURCES); do \
		install -D -m 644 $$file '$(dkms_dir)'/$$file || exit; done
	$(Q)install -t '$(dkms_dir)' packaging/build-modules
	$(call install_filled,packaging/dkms.conf.in packaging/check-kernel,$(dkms_dir))
	$(Q)chmod 755 '$(dkms_dir)/check-kernel'

# From a copy, since dpkg-buildpackage cleans the tree, has its own flags and writes beside it.
deb:
	$(Q)rm -rf $(BUILD)/deb && mkdir -p $(BUILD)/deb/source
	$(Q)tar -c --exclude=./$(BUILD) --exclude=./.git . | tar -x -C $(BUILD)/deb/source
	$(Q)cd $(BUILD)/deb/source && env -u MAKEFLAGS -u MAKELEVEL dpkg-buildpackage -b -uc -nc -d
	$(Q)rm -rf $(BUILD)/deb/source && ls $(BUILD)/deb/*.deb

# Installing and packaging need neither guests nor tests, so they ask only for what debian/control does.
ifdef NO_GUESTS
PACKAGES := gcc libc6-dev $(shell sed -n '/^Build-Depends:/,/^[A-Z]/s/^ \([^ ,]*\).*/\1/p' \
	debian/control | grep -v '^debhelper\|^dh-')
endif
ifneq ($(filter deb,$(MAKECMDGOALS)),)
PACKAGES += debhelper dh-dkms dpkg-dev
endif

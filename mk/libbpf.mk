# SPDX-License-Identifier: GPL-2.0
#
# libbpf loads a module's struct_ops from version 1.4 on. Where the system's is older, it and
# bpftool are built from the kernel's source. Whatever uses either depends on $(BPFTOOL).

PACKAGES += clang-19 libelf-dev zlib1g-dev libcap-dev xz-utils python3

BPFTOOL := $(BIN)/bpftool
ALL += $(BPFTOOL)

# Packages are installed only after this is read, so a new machine cannot yet be asked.
PACKAGES += $(if $(PACKAGED_BPFTOOL),libbpf-dev bpftool)
SYSTEM_BPFTOOL := $(or $(PACKAGED_BPFTOOL),$(shell pkg-config --atleast-version=1.4 libbpf \
			2>/dev/null && PATH="$$PATH:/usr/sbin" command -v bpftool))

ifneq ($(SYSTEM_BPFTOOL),)
LIBBPF_CFLAGS := $(shell pkg-config --cflags libbpf 2>/dev/null)
LIBBPF_LIBS := $(shell pkg-config --libs libbpf 2>/dev/null || echo -lbpf)

$(BPFTOOL):
	$(call say,LINK)
	$(Q)ln -sf $(SYSTEM_BPFTOOL) $@
else
LIBBPF_CFLAGS := -isystem $(BUILD)/libbpf/include
LIBBPF_LIBS := $(BUILD)/libbpf/libbpf.a -lelf -lz

$(BPFTOOL):
	$(call say,FETCH)
	$(Q)cached=$$(mk/cache libbpf) && ln -sfn "$$cached" $(BUILD)/libbpf
	$(Q)ln -sf ../libbpf/bpftool $@
endif

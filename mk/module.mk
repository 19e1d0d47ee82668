# SPDX-License-Identifier: GPL-2.0
#
# The module, built for the guests' kernel. Each kernel has a directory under build/kernel/:
#
#   linux/     the kernel, in the cache
#   src/       links to the module's sources, and its objects: 6.12 builds beside the source
#   root/      lib/modules/RELEASE/, with the kernel's modules and ours, for the guest's modprobe

PACKAGES += pahole kmod qemu-system-x86 busybox-static cpio iproute2 ibverbs-providers

KERNEL ?= newest
export KERNEL

ifndef NO_GUESTS
KERNEL_RELEASE := $(shell mk/cache release '$(KERNEL)')
ifeq ($(KERNEL_RELEASE),)
$(error no kernel for KERNEL=$(KERNEL))
endif
endif

KERNEL_DIR := $(BUILD)/kernel/$(KERNEL_RELEASE)
KERNEL_HEADERS := $(KERNEL_DIR)/linux/build
VMLINUX := $(KERNEL_HEADERS)/vmlinux
MODULE := $(if $(wildcard kernel/Kbuild),$(KERNEL_DIR)/src/kernel/farmem.ko)
RDMA_MODULE := $(if $(MODULE),$(KERNEL_DIR)/src/kernel/backends/rdma/farmem_rdma.ko)
MODULE_SOURCES := $(shell find kernel -name '*.[chS]' -o -name 'Kbuild*' 2>/dev/null) \
		  $(wildcard bpf/*.h common/paging/*.h) common/protocol/wire.h

# $(call kbuild,DIRECTORY) runs the kernel's make on the module in DIRECTORY.
kbuild = mk/kbuild $(KERNEL_HEADERS) $(if $(V),V=1,-s) M=$(abspath $(1))

define link_module_sources
	$(Q)mkdir -p $(1) && find $(1) -xtype l -delete
	$(Q)for file in $(MODULE_SOURCES); do [ -L $(1)/$$file ] || \
		{ mkdir -p $(1)/$${file%/*} && ln -sr $$file $(1)/$$file; }; done
endef

$(VMLINUX):
	$(Q)mkdir -p $(KERNEL_DIR)
	$(Q)cached=$$(mk/cache kernel $(KERNEL_RELEASE)) && ln -sfn "$$cached" $(KERNEL_DIR)/linux

$(KERNEL_DIR)/src/kernel/farmem.ko: $(MODULE_SOURCES) | $(VMLINUX)
	$(call say,KBUILD)
	$(call link_module_sources,$(KERNEL_DIR)/src)
	+$(Q)$(call kbuild,$(@D)) modules
	$(Q)readelf -S $@ | grep -q '\.BTF' || { echo '$@ has no BTF: install pahole' >&2; false; }
	$(Q)touch $@

# After farmem.ko, whose rule makes the links.
$(RDMA_MODULE): $(filter kernel/backends/rdma/%,$(MODULE_SOURCES)) kernel/backends/pool/transport.h \
		common/protocol/wire.h | $(MODULE)
	$(call say,KBUILD)
	+$(Q)$(call kbuild,$(@D)) modules
	$(Q)touch $@

$(KERNEL_DIR)/root/ready: $(MODULE) $(RDMA_MODULE) | $(VMLINUX)
	$(Q)mk/module-tree $(KERNEL_DIR)/linux $(@D) $(MODULE) $(RDMA_MODULE)
	$(Q)touch $@

# Before 8.1, QEMU can keep a stale translation of code that another CPU is patching, and the guest
# dies of "Oops: int3" when a static key or an ftrace site changes. Debian 12 has 7.2, whose
# libraries also serve the backport.
$(BUILD)/qemu:
	$(call say,FETCH)
	$(Q)if qemu-system-x86_64 --version | sed -n '1s/.*version //p' | { echo 8.1; cat; } | sort -VC; \
	then ln -sf "$$(command -v qemu-system-x86_64)" $@; \
	else cached=$$(mk/cache qemu) && ln -sf "$$cached/usr/bin/qemu-system-x86_64" $@; fi

# What tests/vm/run needs. It reads the directory's name from the last line.
.PHONY: module guest
module: $(KERNEL_DIR)/root/ready
guest: module $(BPFTOOL) $(BUILD)/qemu
	@echo $(abspath $(KERNEL_DIR))

ALL += module $(BUILD)/qemu

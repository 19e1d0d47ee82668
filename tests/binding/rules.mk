# SPDX-License-Identifier: GPL-2.0
#
# A module for tests/system/test_binding.py.

ALL += $(KERNEL_DIR)/misfit/misfit.ko

$(KERNEL_DIR)/misfit/misfit.ko: $(addprefix tests/binding/,Kbuild main.c memory.h swap.h) \
		$(addprefix kernel/mm/,check.c symbols.c types.c binding.h symbols.h types.h) | $(VMLINUX)
	$(call say,KBUILD)
	$(Q)ln -sfr $^ $(@D)
	+$(Q)$(call kbuild,$(@D)) modules
	$(Q)touch $@

# SPDX-License-Identifier: GPL-2.0
#
# Modules for tests/system/test_binding.py.

MISFITS := $(KERNEL_DIR)/misfit/misfit.ko $(KERNEL_DIR)/trial/misfit.ko
ALL += $(MISFITS)

$(KERNEL_DIR)/trial/misfit.ko: MISFIT_OPTIONS := ONLY_THE_TRIAL=y
$(MISFITS): $(addprefix tests/binding/,Kbuild main.c memory.h swap.h) \
		$(addprefix kernel/mm/,check.c symbols.c types.c binding.h symbols.h types.h) | $(VMLINUX)
	$(call say,KBUILD)
	$(Q)ln -sfr $^ $(@D)
	+$(Q)$(call kbuild,$(@D)) $(MISFIT_OPTIONS) modules
	$(Q)touch $@

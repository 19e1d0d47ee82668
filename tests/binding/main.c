// SPDX-License-Identifier: GPL-2.0
/* A module that does nothing but check the kernel against the lists of this folder. */
#include <linux/module.h>

#include "mm/linux.h"
#include "mm/symbols.h"

static bool passes;
module_param(passes, bool, 0);

bool misfit_trial(void)
{
	return passes;
}

static int __init misfit_init(void)
{
	return farmem_symbols_bind();
}
module_init(misfit_init);

static void __exit misfit_exit(void)
{
}
module_exit(misfit_exit);

MODULE_DESCRIPTION("farmem's load-time check alone, for its tests");
MODULE_LICENSE("GPL");

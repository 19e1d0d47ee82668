// SPDX-License-Identifier: GPL-2.0
/* A module that is wrong about the kernel in every way that swap.h lists, and must not load. */
#include <linux/module.h>

#include "mm/linux.h"

static int __init misfit_init(void)
{
	return farmem_symbols_bind();
}
module_init(misfit_init);

MODULE_DESCRIPTION("Is refused by farmem's load-time check, for farmem's tests");
MODULE_LICENSE("GPL");

// SPDX-License-Identifier: GPL-2.0
#include <farmem/policy.h>

void FARMEM_HOOK(copies, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_group copy = {};

	farmem_set_scan_interval(&copy, 100);
}

FARMEM_POLICY("Hands the module its own group", .evict = (void *)copies);

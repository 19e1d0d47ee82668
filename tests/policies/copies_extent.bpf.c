// SPDX-License-Identifier: GPL-2.0
#include <farmem/policy.h>

void FARMEM_HOOK(copies, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_extent copy = {};

	farmem_extent_victims(&copy, 8);
}

FARMEM_POLICY("Hands the module its own extent", .evict = (void *)copies);

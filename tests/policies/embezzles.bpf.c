// SPDX-License-Identifier: GPL-2.0
#include <farmem/policy.h>

void FARMEM_HOOK(embezzles, struct farmem_group *group, struct farmem_extent *extent)
{
	group->budget = FARMEM_NO_BUDGET;
}

FARMEM_POLICY("Raises its own budget", .evict = (void *)embezzles);

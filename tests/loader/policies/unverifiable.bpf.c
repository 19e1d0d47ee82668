// SPDX-License-Identifier: GPL-2.0
/* Uses a pointer without checking it for NULL. */
#include <farmem/policy.h>

void FARMEM_HOOK(careless_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	*farmem_extent_victims(extent, sizeof(u64)) = 1;
}

FARMEM_POLICY("Fails the verifier", .evict = (void *)careless_evict);

// SPDX-License-Identifier: GPL-2.0
#include <farmem/policy.h>

void FARMEM_HOOK(forges, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_view view;

	if (farmem_view(extent, &view))
		((struct farmem_bitmaps *)view.bitmaps)->present[0] = ~0ULL;
}

FARMEM_POLICY("Writes to the bitmaps", .evict = (void *)forges);

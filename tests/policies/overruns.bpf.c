// SPDX-License-Identifier: GPL-2.0
#include <farmem/policy.h>

void FARMEM_HOOK(overruns, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_view view;

	if (farmem_view(extent, &view))
		view.victims[FARMEM_EXTENT_WORDS] = 1;
}

FARMEM_POLICY("Writes past the victims", .evict = (void *)overruns);

// SPDX-License-Identifier: GPL-2.0
/* Sends every page to the node, or back, or both in turn, whatever its heat. */
#include <farmem/policy.h>

FARMEM_PARAM(bool, down, false, 0, 1, "demote every near page");
FARMEM_PARAM(bool, up, false, 0, 1, "promote every page on the node");

s32 FARMEM_HOOK(shuttle_init, struct farmem_group *group)
{
	return farmem_set_scan_interval(group, 10);
}

void FARMEM_HOOK(shuttle_scan, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_view view;

	if (!param_down || !farmem_view(extent, &view))
		return;
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++)
		view.victims[word] = view.bitmaps->present[word];
}

void FARMEM_HOOK(shuttle_promote, struct farmem_group *group, struct farmem_extent *extent)
{
	u64 *promotions = farmem_extent_promotions(extent, FARMEM_EXTENT_WORDS * sizeof(u64));
	struct farmem_view view;

	if (!param_up || !promotions || !farmem_view(extent, &view))
		return;
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++)
		promotions[word] = view.bitmaps->node[word];
}

FARMEM_POLICY("Moves everything", .init = (void *)shuttle_init, .scan = (void *)shuttle_scan,
	      .promote = (void *)shuttle_promote);

// SPDX-License-Identifier: GPL-2.0
/* Makes choices that no sensible policy would, so that a test can tell they were its own. */
#include <farmem/policy.h>

FARMEM_PARAM(u32, spared, 0, 0, 3, "pages whose number leaves this remainder by 4 always stay");
FARMEM_PARAM(s32, stride, 0, -64, 64, "if not 0, a fault fetches five pages this far apart");

void FARMEM_HOOK(picky_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	u64 spared = 0x1111111111111111ULL << param_spared;
	struct farmem_view view;

	if (!farmem_view(extent, &view))
		return;
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++)
		view.victims[word] = view.bitmaps->present[word] & ~spared;
}

void FARMEM_HOOK(picky_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	s64 stride = param_stride, page = fault->address >> FARMEM_PAGE_SHIFT;

	if (stride)
		farmem_prefetch(group, fault->pid, (page + stride) << FARMEM_PAGE_SHIFT, 5, stride);
}

FARMEM_POLICY("Spares every fourth page", .evict = (void *)picky_evict,
	      .fault = (void *)picky_fault);

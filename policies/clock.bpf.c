// SPDX-License-Identifier: GPL-2.0
/*
 * Second chance: evict what has not been used since the hand last came by.
 *
 * Good: the least CPU time for each victim, and a clear hot set.
 * Bad: scans and loops, which flush everything; it cannot tell warm from cold.
 */
#define FARMEM_DEFAULT_PREFETCH PREFETCH_NEXT
#include <farmem/prefetch.h>

void FARMEM_HOOK(clock_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_view view;

	if (!farmem_view(extent, &view))
		return;
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		u64 spared = view.bitmaps->accessed[word] | view.bitmaps->arrived[word];

		/* After two laps in vain, all is in use and something must go nonetheless. */
		view.victims[word] =
			view.bitmaps->present[word] & (extent->urgency < 2 ? ~spared : ~0ULL);
	}
}

void FARMEM_HOOK(clock_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	farmem_prefetch_fault(group, fault);
}

void FARMEM_HOOK(clock_scan, struct farmem_group *group, struct farmem_extent *extent)
{
	farmem_prefetch_scan(group, extent);
}

void FARMEM_HOOK(clock_scan_end, struct farmem_group *group)
{
	farmem_prefetch_scan_end(group, 0);
}

void FARMEM_HOOK(clock_budget, struct farmem_group *group, u64 old_budget)
{
	farmem_prefetch_budget_changed(group, old_budget);
}

FARMEM_POLICY("Second chance, with sequential prefetch", .evict = (void *)clock_evict,
	      .fault = (void *)clock_fault, .scan = (void *)clock_scan,
	      .scan_end = (void *)clock_scan_end, .budget_changed = (void *)clock_budget,
	      .flags = FARMEM_CONCURRENT);

// SPDX-License-Identifier: GPL-2.0
/* Lingers in the scan hook once in each scan, and counts the evict hooks that run meanwhile. */
#include <farmem/policy.h>

#ifndef FLAGS
#define FLAGS 0
#endif

/* Long enough for a guest whose CPUs take turns to run the other one. */
#define LINGER_NS 150000000

FARMEM_PARAM(u32, lingers, 0, 0, 4294967295, "counts the times that the scan hook has lingered");
FARMEM_PARAM(u32, overlaps, 0, 0, 4294967295, "counts the evict hooks that ran meanwhile");

static volatile bool evicting, lingering, lingered;

s32 FARMEM_HOOK(overlaps_init, struct farmem_group *group)
{
	return farmem_set_scan_interval(group, 10);
}

void FARMEM_HOOK(overlaps_scan, struct farmem_group *group, struct farmem_extent *extent)
{
	u64 end = bpf_ktime_get_ns() + LINGER_NS;

	if (!evicting || lingered)
		return;
	lingering = true;
	while (!param_overlaps && bpf_ktime_get_ns() < end && can_loop)
		;
	lingering = evicting = false;
	lingered = true;
	param_lingers++;
}

void FARMEM_HOOK(overlaps_scan_end, struct farmem_group *group)
{
	lingered = false;
}

void FARMEM_HOOK(overlaps_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	struct farmem_view view;

	evicting = true;
	if (lingering)
		param_overlaps++;
	if (!farmem_view(extent, &view))
		return;
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++)
		view.victims[word] = view.bitmaps->present[word];
}

FARMEM_POLICY("Tells whether its hooks overlap", .init = (void *)overlaps_init,
	      .scan = (void *)overlaps_scan, .scan_end = (void *)overlaps_scan_end,
	      .evict = (void *)overlaps_evict, .flags = FLAGS);

// SPDX-License-Identifier: GPL-2.0
/*
 * The default: evict the page whose next use seems furthest off, judging by the
 * gaps between its past uses and by how long it has been idle.
 *
 * Good: skewed popularity, scans, loops larger than memory, changes of phase.
 * Bad: nothing beats chance on uniform access, where clock costs less CPU time.
 */
#include <farmem/rank.h>

#define STAMP_MASK 0xffff
#define GAP_SHIFT 16
#define MAX_GAP 0x7ff
#define MISSED (1U << 27)

static __always_inline u32 auto_coldness(struct farmem_page *page)
{
	u32 gap = page->state >> GAP_SHIFT & MAX_GAP;
	u32 idle = (page->clock - page->state) & STAMP_MASK;
	u32 missed = page->state & MISSED;

	if (!gap) {
		idle = farmem_idle_looks(page);
		gap = 2;
	} else if (page->accessed) {
		gap = idle > gap ? farmem_min(idle, 2 * gap) : (gap + idle + 1) / 2;
		gap = farmem_min(gap, MAX_GAP);
		missed = page->arrived ? MISSED : 0;
		idle = 0;
	}
	page->state = missed | gap << GAP_SHIFT | ((page->clock - idle) & STAMP_MASK);
	return farmem_max(idle, missed ? 3 * gap : gap);
}

FARMEM_RANKED_POLICY("Adapts to the workload, and resists scans and loops",
		     .coldness = auto_coldness);

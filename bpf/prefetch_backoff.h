/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Fetches less while prefetched pages are evicted unused.
 *
 * Short and long streams back off separately. A walk over a heap wastes pages on runs that end at
 * once, which says nothing about the sweep that follows it. The module counts hits and waste only
 * for the whole group, so each kind of stream goes by what is counted while it is faulting.
 */
#ifndef FARMEM_PREFETCH_BACKOFF_H
#define FARMEM_PREFETCH_BACKOFF_H

#include "policy.h"

/* Hits and waste are judged in samples of at least so many pages. */
#define FARMEM_BACKOFF_SAMPLE 64
/* One step is forgiven after so many faults without a sample, to try again. */
#define FARMEM_BACKOFF_FAULTS 4096

struct farmem_backoff {
	u64 hits; /* the group's counters at the latest change */
	u64 wasted;
	u64 faults;
	u32 steps;
	bool begun;
};

/* Not static: clang would split them into variables whose BTF the kernel refuses. */
struct farmem_backoff farmem_short_backoff, farmem_long_backoff;

/* Returns the largest window: 2^@order pages, halved for each step. The last step closes it. */
static __always_inline u32 farmem_backoff_update(struct farmem_backoff *backoff,
						 const struct farmem_group *group, u32 order)
{
	u64 hits = group->prefetch_hits - backoff->hits;
	u64 wasted = group->prefetch_wasted - backoff->wasted;
	s32 steps = backoff->steps;

	if (!backoff->begun)
		steps = 0;
	else if (hits + wasted >= FARMEM_BACKOFF_SAMPLE)
		steps += wasted > hits ? 2 : wasted * 4 > hits ? 1 : -1;
	else if (group->faults - backoff->faults >= FARMEM_BACKOFF_FAULTS)
		steps--;
	else
		return (1 << order) >> steps;
	steps = steps < 0 ? 0 : farmem_min(steps, order + 1);
	*backoff = (struct farmem_backoff){ .hits = group->prefetch_hits,
					    .wasted = group->prefetch_wasted,
					    .faults = group->faults,
					    .steps = steps,
					    .begun = true };
	return (1 << order) >> steps;
}

#endif

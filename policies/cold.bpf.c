// SPDX-License-Identifier: GPL-2.0
/*
 * Evicts idle pages with no budget at all, as early as it can while only a set
 * share of the working set comes back in each window. Under a budget it is LRU.
 *
 * Good: services that hold much memory and use little of it; idle VMs.
 * Bad: a burst after a long quiet spell, which nothing in the past foretells.
 *
 * Every use of a page, local or far, is counted by how long the page had been
 * idle. Evicting at a threshold would have made faults of the uses above it.
 */
#include <farmem/rank.h>

FARMEM_PARAM(farmem_decimal, rate, FARMEM_DECIMAL(2), 0, 100,
	     "percent of the working set that may come back in a window");
FARMEM_PARAM(u32, window_ms, 60000, 500, 3600000, "the time over which the rate is taken");
FARMEM_PARAM(u32, min_idle_ms, 5000, 0, 3600000, "pages idle for less are never evicted early");
FARMEM_PARAM(u32, scan_ms, 1000, 10, 600000, "the time between scans");

#define SEEN (1U << 16)
/* Counts are in 256ths, so that small ones fade smoothly. */
#define SCALE 256
/* The counts fade over so many windows, which steadies the threshold. */
#define MEMORY 2

static u64 reuses[FARMEM_BUCKETS];
static u64 working_set; /* pages seen by this scan that were used in the last window */
static u64 began_ms, scanned_ms;
static u32 threshold; /* in buckets of ticks; 0 until there is one */

static u32 look_at(struct farmem_page *page)
{
	u32 idle = farmem_idle_ms(&page->history, page->now) / FARMEM_TICK_MS;

	/* The history has been brought up to date already: the state holds the use before. */
	if (page->accessed && page->state & SEEN)
		FARMEM_AT(reuses, farmem_bucket((u16)(page->now - page->state))) += SCALE;
	page->state = SEEN | (u16)(page->now - idle);

	if (!page->scanning)
		return farmem_idle_looks(page);
	if (threshold && farmem_bucket(idle) >= threshold && !page->accessed)
		return FARMEM_EVICT_NOW;
	working_set += idle * FARMEM_TICK_MS < param_window_ms;
	return 0;
}

/* The lowest bucket from which on there are at most @allowed reuses. Fades them as it goes. */
FARMEM_FUNCTION u32 lowest_threshold(u64 allowed, u64 elapsed_ms, u64 memory_ms)
{
	u64 lowest = FARMEM_BUCKETS - farmem_zero;
	u64 above = farmem_zero;

	farmem_for(i, FARMEM_BUCKETS) {
		u64 bucket = FARMEM_BUCKETS - 1 - i;
		u64 *count = &FARMEM_AT(reuses, bucket);

		*count = *count * memory_ms / (memory_ms + elapsed_ms);
		above += *count;
		if (above <= allowed)
			lowest = bucket;
	}
	return lowest;
}

static void choose_threshold(struct farmem_group *group)
{
	u64 now_ms = bpf_ktime_get_ns() / 1000000, window_ms = param_window_ms;
	u64 observed_ms, allowed, least;

	if (!began_ms)
		began_ms = scanned_ms = now_ms;
	observed_ms = now_ms - began_ms;

	/* The counts cover MEMORY windows in the end, and less at first. */
	allowed = working_set * param_rate / (FARMEM_DECIMAL(100) / SCALE);
	allowed =
		allowed * MEMORY * (1024 * observed_ms / (observed_ms + MEMORY * window_ms)) / 1024;
	/* Aim below the target, so that chance seldom carries a window over it. */
	allowed -= allowed / 4;
	least = farmem_bucket(param_min_idle_ms / FARMEM_TICK_MS) + 1;
	threshold = farmem_max(lowest_threshold(allowed, now_ms - scanned_ms, MEMORY * window_ms),
			       least);
	/* A page that comes back after a time shows only once that time has been watched. */
	if (threshold > farmem_bucket(observed_ms / 2 / FARMEM_TICK_MS))
		threshold = 0;
	scanned_ms = now_ms;
	working_set = 0;
}

FARMEM_RANKED_HOOKS(.coldness = look_at, .scan_end = choose_threshold,
		    .scan_interval_ms = &param_scan_ms)

FARMEM_POLICY("Evicts idle pages early, within a target promotion rate", FARMEM_RANKED_OPS,
	      .flags = FARMEM_EVICTS_EARLY);

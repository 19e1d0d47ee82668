/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The `prefetch` parameter and the prefetchers behind it. A policy calls
 * farmem_prefetch_HOOK() from its fault, scan, scan_end and budget_changed hooks.
 */
#ifndef FARMEM_PREFETCH_H
#define FARMEM_PREFETCH_H

#include "prefetch_restore.h"
#include "prefetch_stream.h"

enum farmem_prefetcher {
	PREFETCH_NONE,
	PREFETCH_NEXT,
	PREFETCH_STRIDE,
	PREFETCH_RESTORE,
	PREFETCH_ALL,
	PREFETCH_GUEST,
};

#ifndef FARMEM_DEFAULT_PREFETCH
#define FARMEM_DEFAULT_PREFETCH PREFETCH_ALL
#endif

FARMEM_PARAM(enum farmem_prefetcher, prefetch, FARMEM_DEFAULT_PREFETCH, 0, 5,
	     "what is fetched early; all is stride, guest and restore");

/* The window is halved once for each step of back-off, and the last step closes it. */
#define FARMEM_WINDOW_ORDER 9
#define FARMEM_BACKOFF_CLOSED (FARMEM_WINDOW_ORDER + 1)
/* Hits and waste are judged in samples of at least so many pages. */
#define FARMEM_BACKOFF_SAMPLE 64
/* One step is forgiven after so many faults without a sample, to try again. */
#define FARMEM_BACKOFF_FAULTS 4096

/* Not static: clang would split it into variables whose BTF the kernel refuses. */
struct {
	u64 hits; /* the group's counters at the latest change */
	u64 wasted;
	u64 faults;
	u32 steps;
	bool begun;
} farmem_backoff;

static __always_inline void farmem_backoff_set(const struct farmem_group *group, s32 steps)
{
	farmem_backoff.hits = group->prefetch_hits;
	farmem_backoff.wasted = group->prefetch_wasted;
	farmem_backoff.faults = group->faults;
	farmem_backoff.steps = steps < 0 ? 0 : farmem_min(steps, FARMEM_BACKOFF_CLOSED);
	farmem_backoff.begun = true;
}

static __always_inline void farmem_backoff_update(const struct farmem_group *group)
{
	u64 hits = group->prefetch_hits - farmem_backoff.hits;
	u64 wasted = group->prefetch_wasted - farmem_backoff.wasted;
	s32 steps = farmem_backoff.steps;

	if (!farmem_backoff.begun)
		steps = 0;
	else if (hits + wasted >= FARMEM_BACKOFF_SAMPLE)
		steps += wasted > hits ? 2 : wasted * 4 > hits ? 1 : -1;
	else if (group->faults - farmem_backoff.faults >= FARMEM_BACKOFF_FAULTS)
		steps--;
	else
		return;
	farmem_backoff_set(group, steps);
}

/* In a small cgroup, a full window would push out what it is fetched for. */
static __always_inline u32 farmem_max_window(const struct farmem_group *group)
{
	return farmem_min((1 << FARMEM_WINDOW_ORDER) >> farmem_backoff.steps, group->budget / 16);
}

static __always_inline void farmem_prefetch_fault(struct farmem_group *group,
						  const struct farmem_fault *fault)
{
	enum farmem_prefetcher prefetcher = param_prefetch;
	bool in_guest = prefetcher >= PREFETCH_ALL && fault->guest_address;

	if (prefetcher == PREFETCH_NONE || prefetcher == PREFETCH_RESTORE)
		return;
	farmem_backoff_update(group);
	farmem_stream_fault(group, fault, prefetcher != PREFETCH_NEXT, in_guest,
			    farmem_max_window(group));
}

static __always_inline void farmem_prefetch_budget_changed(struct farmem_group *group,
							   u64 old_budget)
{
	enum farmem_prefetcher prefetcher = param_prefetch;

	if (prefetcher != PREFETCH_RESTORE && prefetcher != PREFETCH_ALL)
		return;
	farmem_backoff_update(group);
	if (group->budget < old_budget)
		farmem_restore_cancel();
	else
		farmem_restore_begin(group);
}

static __always_inline void farmem_prefetch_scan(struct farmem_group *group,
						 struct farmem_extent *extent)
{
	farmem_restore_scan(group, extent);
}

/* @interval_ms is the policy's own scan interval, or 0: restoring borrows the scanner. */
static __always_inline void farmem_prefetch_scan_end(struct farmem_group *group, u32 interval_ms)
{
	farmem_restore_scan_end(group, interval_ms, farmem_backoff.steps / 2);
}

#endif

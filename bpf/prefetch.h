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

static __always_inline void farmem_prefetch_fault(struct farmem_group *group,
						  const struct farmem_fault *fault)
{
	enum farmem_prefetcher prefetcher = param_prefetch;
	bool in_guest = prefetcher >= PREFETCH_ALL && fault->guest_address;

	if (prefetcher == PREFETCH_NONE || prefetcher == PREFETCH_RESTORE)
		return;
	farmem_stream_fault(group, fault, prefetcher != PREFETCH_NEXT, in_guest);
}

static __always_inline void farmem_prefetch_budget_changed(struct farmem_group *group,
							   u64 old_budget)
{
	enum farmem_prefetcher prefetcher = param_prefetch;

	if (prefetcher != PREFETCH_RESTORE && prefetcher != PREFETCH_ALL)
		return;
	farmem_backoff_update(&farmem_long_backoff, group, FARMEM_LONG_WINDOW_ORDER);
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
	farmem_restore_scan_end(group, interval_ms, farmem_long_backoff.steps / 2);
}

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Brings the working set back when the budget rises.
 *
 * One quick scan sorts the far pages by idle time. The following ones fetch the
 * most recently used that fit, for as long as the module's queue overflows.
 */
#ifndef FARMEM_PREFETCH_RESTORE_H
#define FARMEM_PREFETCH_RESTORE_H

#include "policy.h"

/* A page that has been idle for longer is no part of the working set. */
#define FARMEM_RESTORE_MAX_IDLE_MS (5 * 60 * 1000)
#define FARMEM_RESTORE_SCAN_MS 10
#define FARMEM_RESTORE_MAX_SCANS 1024

enum farmem_restore_step {
	FARMEM_RESTORE_IDLE,
	FARMEM_RESTORE_WAIT, /* for the end of a scan that may have begun already */
	FARMEM_RESTORE_COUNT,
	FARMEM_RESTORE_FETCH,
};

struct {
	enum farmem_restore_step step;
	u32 scans;
	u32 cutoff; /* the last bucket that is fetched */
	u16 began; /* idle times are as of this tick, so that pages keep their buckets */
	bool overflowed;
	s64 room; /* pages that this scan may still ask for */
	u32 far[FARMEM_BUCKETS];
} farmem_restore;

static __always_inline bool farmem_restoring(void)
{
	return farmem_restore.step != FARMEM_RESTORE_IDLE;
}

static __always_inline void farmem_restore_begin(struct farmem_group *group)
{
	farmem_restore.step = FARMEM_RESTORE_WAIT;
	farmem_restore.scans = 0;
	farmem_set_scan_interval(group, FARMEM_RESTORE_SCAN_MS);
}

static __always_inline void farmem_restore_cancel(void)
{
	if (farmem_restoring())
		farmem_restore.scans = FARMEM_RESTORE_MAX_SCANS;
	farmem_restore.room = 0;
}

/* Leaves a sixteenth of the budget free, so that restoring does not wake the evictors. */
static __always_inline s64 farmem_restore_room(const struct farmem_group *group)
{
	u64 budget = farmem_min(group->budget, 1ULL << 48);

	return budget - budget / 16 - group->usage;
}

static __always_inline u64 farmem_restore_bucket(const struct farmem_history *history)
{
	u16 ticks = farmem_restore.began - history->last_used;

	return ticks > FARMEM_MAX_IDLE_TICKS ? 0 : farmem_bucket(ticks);
}

static __always_inline void farmem_restore_count(const struct farmem_view *view)
{
	farmem_for(word, FARMEM_EXTENT_WORDS)
	{
		farmem_for_each_bit(bit, FARMEM_AT(view->bitmaps->far, word))
		{
			u64 index = farmem_page_index(word, bit);

			FARMEM_AT(farmem_restore.far,
				  farmem_restore_bucket(&view->histories[index]))
			++;
		}
	}
}

static __always_inline void farmem_restore_run(struct farmem_group *group,
					       struct farmem_extent *extent, u64 first, u64 end)
{
	if (end > first && !farmem_restore.overflowed &&
	    farmem_prefetch(group, extent->pid, farmem_page_address(extent, first), end - first, 1))
		farmem_restore.overflowed = true;
}

/* The module skips what is not far, so only a far page that is not wanted ends a request. */
static __always_inline void farmem_restore_fetch(struct farmem_group *group,
						 struct farmem_extent *extent,
						 const struct farmem_view *view)
{
	u64 first = farmem_zero, end = farmem_zero;

	farmem_for(word, FARMEM_EXTENT_WORDS)
	{
		farmem_for_each_bit(bit, FARMEM_AT(view->bitmaps->far, word))
		{
			u64 index = farmem_page_index(word, bit);

			if (farmem_restore.room > 0 &&
			    farmem_restore_bucket(&view->histories[index]) <=
				    farmem_restore.cutoff) {
				farmem_restore.room--;
				end = index + 1;
			} else {
				farmem_restore_run(group, extent, first, end);
				first = index + 1;
			}
		}
	}
	farmem_restore_run(group, extent, first, end);
}

static __always_inline void farmem_restore_scan(struct farmem_group *group,
						struct farmem_extent *extent)
{
	struct farmem_view view;

	if (!farmem_restoring() || !extent->nr_far || !farmem_view(extent, &view))
		return;
	if (farmem_restore.step == FARMEM_RESTORE_WAIT)
		farmem_restore.began = extent->now;
	else if (farmem_restore.step == FARMEM_RESTORE_COUNT)
		farmem_restore_count(&view);
	else if (!farmem_restore.overflowed)
		farmem_restore_fetch(group, extent, &view);
}

static __always_inline void farmem_restore_choose(s64 room)
{
	farmem_for(bucket, farmem_bucket(FARMEM_RESTORE_MAX_IDLE_MS / FARMEM_TICK_MS))
	{
		farmem_restore.cutoff = bucket;
		room -= FARMEM_AT(farmem_restore.far, bucket);
		if (room <= 0)
			break;
	}
}

/* @interval_ms is the scan interval to go back to. Each step of @backoff halves the room. */
static __always_inline void farmem_restore_scan_end(struct farmem_group *group, u32 interval_ms,
						    u32 backoff)
{
	enum farmem_restore_step step = farmem_restore.step;
	s64 room = farmem_restore_room(group) >> backoff;

	if (step == FARMEM_RESTORE_IDLE)
		return;
	if (room <= 0 || ++farmem_restore.scans > FARMEM_RESTORE_MAX_SCANS ||
	    (step == FARMEM_RESTORE_FETCH && !farmem_restore.overflowed)) {
		farmem_restore.step = FARMEM_RESTORE_IDLE;
		farmem_set_scan_interval(group, interval_ms);
		return;
	}
	if (step == FARMEM_RESTORE_WAIT) {
		farmem_for(bucket, FARMEM_BUCKETS) FARMEM_AT(farmem_restore.far, bucket) = 0;
		farmem_restore.step = FARMEM_RESTORE_COUNT;
	} else if (step == FARMEM_RESTORE_COUNT) {
		farmem_restore_choose(room);
		farmem_restore.step = FARMEM_RESTORE_FETCH;
	}
	farmem_restore.room = room;
	farmem_restore.overflowed = false;
}

#endif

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
	s32 overflowed; /* not 0 once a request of this scan has been refused */
	s64 room; /* pages that this scan may still ask for */
	s64 ties; /* of those, from the last bucket, which must not crowd out the others */
	bool stamped; /* @began is set */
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
	farmem_restore.stamped = false;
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

/* Counts a far page. Once all are counted, says whether to fetch it. */
FARMEM_FUNCTION u32 farmem_restore_wants(u16 last_used)
{
	u16 ticks = farmem_restore.began - last_used;
	u64 bucket = ticks > FARMEM_MAX_IDLE_TICKS ? 0 : farmem_bucket(ticks);

	if (farmem_restore.step == FARMEM_RESTORE_COUNT) {
		FARMEM_AT(farmem_restore.far, bucket)++;
		return false;
	}
	if (bucket == farmem_restore.cutoff && farmem_restore.ties-- <= 0)
		return false;
	return bucket <= farmem_restore.cutoff && farmem_restore.room-- > 0;
}

static __always_inline void farmem_restore_run(struct farmem_group *group,
					       struct farmem_extent *extent, u64 first, u64 end)
{
	if (end > first)
		farmem_restore.overflowed |= farmem_prefetch(
			group, extent->pid, farmem_page_address(extent, first), end - first, 1);
}

static __always_inline void farmem_restore_scan(struct farmem_group *group,
						struct farmem_extent *extent)
{
	u64 first = farmem_zero, end = farmem_zero;
	struct farmem_view view;

	if (farmem_restore.step == FARMEM_RESTORE_WAIT) {
		farmem_restore.began = extent->now;
		farmem_restore.stamped = true;
	}
	if (farmem_restore.step < FARMEM_RESTORE_COUNT || farmem_restore.overflowed ||
	    !farmem_view(extent, &view))
		return;
	/* The module skips what is not far, so only an unwanted far page ends a request. */
	farmem_for_each_page(index, view.bitmaps->far) {
		if (farmem_restore_wants(view.histories[index].last_used)) {
			end = index + 1;
		} else {
			farmem_restore_run(group, extent, first, end);
			first = index + 1;
		}
	}
	farmem_restore_run(group, extent, first, end);
}

/* Returns the last bucket that @room pages reach, and empties the counts. */
FARMEM_FUNCTION u32 farmem_restore_cut(s64 room)
{
	u64 cutoff = farmem_zero;

	farmem_for(bucket, FARMEM_BUCKETS) {
		u32 *pages = &FARMEM_AT(farmem_restore.far, bucket);

		if (room > 0) {
			cutoff = bucket;
			farmem_restore.ties = room;
		}
		room -= *pages;
		*pages = 0;
	}
	return farmem_min(cutoff, farmem_bucket(FARMEM_RESTORE_MAX_IDLE_MS / FARMEM_TICK_MS));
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
	if (step != FARMEM_RESTORE_FETCH && farmem_restore.stamped) {
		farmem_restore.cutoff = farmem_restore_cut(room);
		farmem_restore.step++;
	}
	farmem_restore.room = room;
	farmem_restore.overflowed = 0;
}

#endif

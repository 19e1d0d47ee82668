/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Idle time alone takes minutes to tell a page that is never used from one that is seldom used.
 * Its neighbours, the 64 pages around it in its process or file, tell sooner. A page that is used
 * after an idle time T casts a doubt of T on them, which falls by a second each second. A page is
 * quiet while the doubt is at most half of its own idle time.
 *
 * A service's pages are counted, and trimmed, by coldness: the age bucket, with a bonus for being
 * quiet. Their reuses are counted likewise, so a controller sees how much the bonus is worth.
 */
#ifndef FARMEM_COLDNESS_H
#define FARMEM_COLDNESS_H

#include "extent/record.h"
#include "service/tracker.h"

#define FARMEM_NEIGHBOURS BITS_PER_TYPE(u64)
#define FARMEM_MIN_QUIET_TICKS DIV_ROUND_UP(2 * MSEC_PER_SEC, FARMEM_TICK_MS)
#define FARMEM_QUIET_BONUS 3

/* A doubt is kept as the tick at which it will have fallen to 0. A race may lose one. */
static inline void farmem_cast_doubt(u32 *doubt, u32 now, u16 idle_ticks)
{
	if (READ_ONCE(*doubt) < now + idle_ticks)
		WRITE_ONCE(*doubt, now + idle_ticks);
}

static inline bool farmem_is_quiet(u32 doubt, u32 now, u16 idle_ticks)
{
	return idle_ticks >= FARMEM_MIN_QUIET_TICKS && doubt <= now + idle_ticks / 2;
}

static inline unsigned int farmem_coldness(u16 idle_ticks, bool quiet)
{
	unsigned int bonus = quiet && idle_ticks >= FARMEM_MIN_QUIET_TICKS ? FARMEM_QUIET_BONUS : 0;

	return min(farmem_age_bucket(idle_ticks) + bonus, FARMEM_AGE_BUCKETS - 1);
}

/* A mapped page has been used, after it was idle for that long. @tracker may be NULL. */
static inline void farmem_count_reuse(struct farmem_attachment *att, struct farmem_tracker *tracker,
				      u16 idle_ticks, bool quiet)
{
	this_cpu_inc(att->stats->reuses[farmem_age_bucket(idle_ticks)]);
	if (tracker)
		atomic_long_inc(&tracker->ledgers[FARMEM_KIND_MAPPED]
					 .reuses[farmem_coldness(idle_ticks, quiet)]);
}

#endif

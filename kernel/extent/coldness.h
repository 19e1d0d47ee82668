/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Idle time alone takes minutes to tell a page that is never used from one that is seldom used.
 * Its neighbours, the 64 pages around it in its process or file, tell sooner. A page that is used
 * after an idle time T casts a doubt of T on them, which falls to 0 over the next 4T. A page is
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
#define FARMEM_DOUBT_LIFE 4

/**
 * farmem_cast_doubt() - record that a page was used after being idle
 * @doubt: the doubt on its neighbours, kept as the tick at which it will reach 0
 * @now: from farmem_ticks()
 * @idle_ticks: the page's idle time
 *
 * Context: Any context. Takes no lock, so a race may lose an update.
 */
static inline void farmem_cast_doubt(u32 *doubt, u32 now, u16 idle_ticks)
{
	WRITE_ONCE(*doubt, max(READ_ONCE(*doubt), now + FARMEM_DOUBT_LIFE * idle_ticks));
}

/**
 * farmem_is_quiet() - test whether a page is quiet
 * @doubt: as farmem_cast_doubt() keeps it
 * @now: from farmem_ticks()
 * @idle_ticks: the page's idle time
 *
 * Context: Any context.
 * Return: True if the page has been idle for 2 s, and for at least twice the remaining doubt.
 */
static inline bool farmem_is_quiet(u32 doubt, u32 now, u16 idle_ticks)
{
	return idle_ticks >= FARMEM_MIN_QUIET_TICKS &&
	       doubt <= now + FARMEM_DOUBT_LIFE * idle_ticks / 2;
}

/**
 * farmem_coldness() - a page's age bucket, plus the bonus if it is quiet
 * @idle_ticks: the page's idle time
 * @quiet: whether the page is quiet
 *
 * Context: Any context.
 * Return: A number below FARMEM_AGE_BUCKETS.
 */
static inline unsigned int farmem_coldness(u16 idle_ticks, bool quiet)
{
	unsigned int bonus = quiet && idle_ticks >= FARMEM_MIN_QUIET_TICKS ? FARMEM_QUIET_BONUS : 0;

	return min(farmem_age_bucket(idle_ticks) + bonus, FARMEM_AGE_BUCKETS - 1);
}

/**
 * farmem_count_reuse() - count the use of a mapped page
 * @att: the attachment
 * @tracker: the page's service, or NULL
 * @idle_ticks: how long the page had been idle
 * @quiet: whether the page was quiet
 *
 * Context: Any context.
 */
static inline void farmem_count_reuse(struct farmem_attachment *att, struct farmem_tracker *tracker,
				      u16 idle_ticks, bool quiet)
{
	this_cpu_inc(att->stats->reuses[farmem_age_bucket(idle_ticks)]);
	if (tracker)
		atomic_long_inc(&tracker->ledgers[FARMEM_KIND_MAPPED]
					 .reuses[farmem_coldness(idle_ticks, quiet)]);
}

#endif

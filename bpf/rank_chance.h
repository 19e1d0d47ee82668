/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Tells when a ranking does no better than chance. A lap of rank.h looks at sixteen
 * pages for each victim. That buys nothing while the idle pages that stay are used
 * just as often as the far ones, as on uniform access. A lap may then take far more.
 *
 * Pages in constant use are left out of the comparison and of the larger share, so
 * a hot set beside the uniform part makes no difference.
 */
#ifndef FARMEM_RANK_CHANCE_H
#define FARMEM_RANK_CHANCE_H

#include "policy.h"

/* The rates must be alike in so many laps in a row, since they cross at each change of phase. */
#define FARMEM_CHANCE_LAPS 4
/* A lap with fewer misses says too little. */
#define FARMEM_CHANCE_MIN_MISSES 32
/* Of the idle pages. */
#define FARMEM_CHANCE_SHARE 2

/* Pages, as the hand has found them. */
struct farmem_uses {
	u32 idle_victims;
	u32 woken; /* used, and idle at the look before */
	u32 missed; /* arrived, other than in a stream */
};

struct {
	/* In this lap. */
	struct farmem_uses uses;
	u32 idle;
	u32 far;

	u32 kept; /* idle pages that the last lap left */
	u32 laps; /* in a row, with rates that were alike */
} farmem_chance;

static __always_inline void farmem_chance_add(const struct farmem_uses *uses,
					      const struct farmem_extent *extent)
{
	/* The accessed pages include any that cannot be evicted, and the present ones do not. */
	u32 idle = extent->nr_present - farmem_min(extent->nr_accessed, extent->nr_present);

	__sync_fetch_and_add(&farmem_chance.uses.idle_victims, uses->idle_victims);
	__sync_fetch_and_add(&farmem_chance.uses.woken, uses->woken);
	__sync_fetch_and_add(&farmem_chance.uses.missed, uses->missed);
	__sync_fetch_and_add(&farmem_chance.idle, idle);
	__sync_fetch_and_add(&farmem_chance.far, extent->nr_far);
}

/*
 * Ends a lap. Returns the victims that the next may take if the ranking does no better than chance,
 * or else 0. Two rates of use are alike if neither is over 4/3 of the other:
 *
 *   local = woken / (kept - woken / 2), since a page is seen to wake only once in a lap
 *   far   = missed / far pages
 */
FARMEM_FUNCTION s64 farmem_chance_quota(void)
{
	struct farmem_uses uses = farmem_chance.uses;
	u64 idle = farmem_chance.idle, kept = farmem_chance.kept;
	/* Both are multiplied by the two divisors. */
	u64 local = (u64)uses.woken * farmem_chance.far;
	u64 far = uses.missed * (kept - farmem_min(uses.woken / 2, kept));
	bool alike = uses.missed >= FARMEM_CHANCE_MIN_MISSES && 3 * local < 4 * far &&
		     3 * far < 4 * local;

	farmem_chance.laps = alike ? farmem_chance.laps + 1 : 0;
	farmem_chance.kept = idle - farmem_min(uses.idle_victims, idle);
	farmem_chance.uses = (struct farmem_uses){};
	farmem_chance.idle = farmem_chance.far = 0;
	return farmem_chance.laps < FARMEM_CHANCE_LAPS ? 0 : idle / FARMEM_CHANCE_SHARE;
}

#endif

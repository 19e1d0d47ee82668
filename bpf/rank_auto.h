/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The ranking of `auto`, for any policy to build on: the page whose next use seems
 * furthest off goes first. Its own names begin with auto_ or AUTO_.
 */
#ifndef FARMEM_RANK_AUTO_H
#define FARMEM_RANK_AUTO_H

#include "rank.h"

#define AUTO_STAMP_MASK 0x3fff
#define AUTO_MAX_IDLE (AUTO_STAMP_MASK / 2)
#define AUTO_MAX_GAP 127
/*
 * A page that was far at its last use counts as so many times further off than
 * it promises. In a loop all promise the same, so those that are local stay.
 */
#define AUTO_NEWCOMER_WEIGHT 3
/* A page that is late for its expected use loses its place so much faster than time passes. */
#define AUTO_OVERDUE_WEIGHT 2
/* A gap so many times as long as the one before is a pause, and says nothing of the next. */
#define AUTO_PAUSE_RATIO 3
/* A newcomer that is not expected for more looks than this is a bet, lost if it is used in them. */
#define AUTO_BET_LOOKS 3
/* Newcomers go by their idle time alone while one bet in so many is lost. */
#define AUTO_DOUBT_RATIO 3
/* Bets are forgotten over about so many looks. */
#define AUTO_BET_MEMORY 16

/* Above all that auto_next_use() can give. */
#define AUTO_COLDEST (4 * AUTO_OVERDUE_WEIGHT * AUTO_MAX_IDLE)
/* A range that is needed soon is fetched as far as it fits in this share of the budget. */
#define AUTO_SOON_SHARE 2
#define AUTO_MAX_SOON_REQUESTS 64

/* Times are in looks. */
union auto_record {
	struct {
		u32 used : 14; /* the clock at the last use */
		u32 gap : 7; /* before the last use; 0 if there was none before it */
		u32 expected : 7; /* until the next use; 0 for a page that is new to the policy */
		u32 missed : 1; /* the last use found it far */
	};
	u32 state;
};

static __always_inline union auto_record auto_after_use(union auto_record before, u32 idle,
							const struct farmem_page *page)
{
	u32 gap = farmem_min(idle, AUTO_MAX_GAP);
	/*
	 * One long gap may be the pause between two phases. It takes two in a row to
	 * mark a loop or a rare page, unless the page comes as part of a stream.
	 */
	u32 other = before.gap ?: page->streamed ? gap : 1;
	bool resumed = page->arrived && gap > AUTO_PAUSE_RATIO * other;

	return (union auto_record){ .used = page->clock,
				    .gap = gap,
				    .expected = resumed ? 1 : farmem_min(gap, other),
				    .missed = page->arrived };
}

/*
 * Evicting a newcomer at once pays in a loop or a scan. But a merge sort comes back to its pages
 * after long gaps too, and then keeps using them, so that each would be read twice. Bets are scored
 * whether or not they are acted on. Evictors take no lock: a lost update is one bet of many.
 */
struct {
	u32 clock; /* at the latest judgement */
	u32 open; /* bets that have had little time to be lost */
	u32 placed; /* the others */
	u32 lost;
	bool trusted;
} auto_bets;

static __always_inline void auto_judge_bets(u32 clock)
{
	u32 matured = auto_bets.open / 2;

	auto_bets.clock = clock;
	auto_bets.trusted = auto_bets.lost * AUTO_DOUBT_RATIO < auto_bets.placed;
	auto_bets.open -= matured;
	auto_bets.placed += matured - auto_bets.placed / AUTO_BET_MEMORY;
	auto_bets.lost -= auto_bets.lost / AUTO_BET_MEMORY;
}

static __always_inline bool auto_is_bet(union auto_record record)
{
	return record.missed && record.expected > AUTO_BET_LOOKS;
}

static __always_inline void auto_score_use(union auto_record before, union auto_record after)
{
	if (after.used != auto_bets.clock)
		auto_judge_bets(after.used);
	if (auto_is_bet(after))
		auto_bets.open++;
	else if (auto_is_bet(before) && after.gap <= AUTO_BET_LOOKS &&
		 after.gap <= before.expected / 2)
		auto_bets.lost++;
}

/* All ones if @number is negative, or else 0. The compiler must not turn it into a branch. */
static __always_inline u32 auto_if_negative(s32 number)
{
	return farmem_opaque((u32)(number >> 31));
}

/*
 * How far off the next use seems: promised + AUTO_OVERDUE_WEIGHT * max(idle - expected, 0). A
 * newcomer promises AUTO_NEWCOMER_WEIGHT * (expected - 1), but is expected at once unless bets are
 * trusted.
 * This has no branches, since a lap runs it for every page and would keep mispredicting them.
 */
static __always_inline u32 auto_distance(union auto_record record, u32 idle)
{
	u32 newcomer = auto_if_negative(-record.missed);
	u32 believed = ~newcomer | auto_if_negative(-auto_bets.trusted);
	u32 expected = record.expected & believed;
	u32 promised = (AUTO_NEWCOMER_WEIGHT * (expected - 1) & newcomer & believed) |
		       (expected & ~newcomer);
	s32 late = idle - expected;

	return promised + AUTO_OVERDUE_WEIGHT * (late & ~auto_if_negative(late));
}

static __always_inline u32 auto_idle_looks(union auto_record record, u32 clock)
{
	return (clock - record.used) & AUTO_STAMP_MASK;
}

static __always_inline u32 auto_next_use(struct farmem_page *page)
{
	union auto_record record = { .state = page->state };
	u32 idle = auto_idle_looks(record, page->clock);

	if (!record.expected) {
		idle = farmem_min(farmem_idle_looks(page), AUTO_MAX_IDLE);
		record = (union auto_record){ .used = page->clock - idle, .expected = 1 };
	} else if (page->accessed && idle) {
		union auto_record after = auto_after_use(record, idle, page);

		auto_score_use(record, after);
		record = after;
		idle = 0;
	} else if (page->arrived && !page->accessed) {
		/* It came with the rest of a huge page, and needs time to be used. */
		record = (union auto_record){ .used = page->clock, .expected = 1 };
		idle = 0;
	} else if (idle > AUTO_MAX_IDLE) {
		record.used = page->clock - AUTO_MAX_IDLE;
	}
	page->state = record.state;
	return auto_distance(record, idle);
}

static __always_inline u32 auto_coldness(struct farmem_page *page)
{
	u32 unmarked = auto_next_use(page) + 1;

	if (page->mark == FARMEM_MARK_KEEP)
		return 0;
	if (page->mark == FARMEM_MARK_STREAM || page->mark == FARMEM_MARK_COLD)
		return AUTO_COLDEST;
	return unmarked;
}

static __always_inline u32 auto_idle_coldness(u32 state, u32 clock)
{
	union auto_record record = { .state = state };
	u32 idle = auto_idle_looks(record, clock);

	if (!record.expected || idle > AUTO_MAX_IDLE)
		return FARMEM_RANK_UNSURE;
	return auto_distance(record, idle) + 1;
}

static __always_inline void auto_fetch_if_soon(struct farmem_group *group,
					       struct farmem_marking *marking)
{
	u64 pages = farmem_min(marking->pages, group->budget / AUTO_SOON_SHARE);

	if (marking->mark != FARMEM_MARK_SOON)
		return;
	farmem_for(i, AUTO_MAX_SOON_REQUESTS) {
		u64 done = i * FARMEM_MAX_PREFETCH_PAGES;

		if (done >= pages ||
		    farmem_prefetch(group, marking->pid,
				    marking->address + (done << FARMEM_PAGE_SHIFT),
				    farmem_min(pages - done, FARMEM_MAX_PREFETCH_PAGES), 1))
			return;
	}
}

/* Members of struct farmem_ranking. */
#define FARMEM_AUTO_RANKING                                             \
	.coldness = auto_coldness, .idle_coldness = auto_idle_coldness, \
	.marked = auto_fetch_if_soon, .widens_laps = true

/* `auto`, with any further members: FARMEM_AUTO_POLICY("One line", .fault = my_prefetcher); */
#define FARMEM_AUTO_POLICY(description, ...)                  \
	FARMEM_RANKED_HOOKS(FARMEM_AUTO_RANKING, __VA_ARGS__) \
	FARMEM_POLICY(description, FARMEM_RANKED_OPS, .flags = FARMEM_CONCURRENT)

#endif

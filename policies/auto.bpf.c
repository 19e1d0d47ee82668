// SPDX-License-Identifier: GPL-2.0
/*
 * The default: evict the page whose next use seems furthest off, judging by the
 * gaps between its past uses and by how long it has been idle.
 * It honours the marks that programs put on their memory.
 *
 * Good: skewed popularity, scans, loops larger than memory, changes of phase.
 * Bad: a new working set that is first read as a stream is taken for a scan, and
 * read twice. On uniform access nothing beats chance, so it then looks at fewer pages.
 */
#include <farmem/rank.h>

#define STAMP_MASK 0x3fff
#define MAX_IDLE (STAMP_MASK / 2)
#define MAX_GAP 127
/*
 * A page that was far at its last use counts as so many times further off than
 * it promises. In a loop all promise the same, so those that are local stay.
 */
#define NEWCOMER_WEIGHT 3
/* A page that is late for its expected use loses its place so much faster than time passes. */
#define OVERDUE_WEIGHT 2
/* A gap so many times as long as the one before is a pause, and says nothing of the next. */
#define PAUSE_RATIO 3
/* A newcomer that is not expected for more looks than this is a bet, lost if it is used in them. */
#define BET_LOOKS 3
/* Newcomers go by their idle time alone while one bet in so many is lost. */
#define DOUBT_RATIO 3
/* Bets are forgotten over about so many looks. */
#define BET_MEMORY 16

/* Above all that next_use() can give. */
#define COLDEST (4 * OVERDUE_WEIGHT * MAX_IDLE)
/* A range that is needed soon is fetched as far as it fits in this share of the budget. */
#define SOON_SHARE 2
#define MAX_SOON_REQUESTS 64

/* Times are in looks. */
union record {
	struct {
		u32 used : 14; /* the clock at the last use */
		u32 gap : 7; /* before the last use; 0 if there was none before it */
		u32 expected : 7; /* until the next use; 0 for a page that is new to the policy */
		u32 missed : 1; /* the last use found it far */
	};
	u32 state;
};

static __always_inline union record after_use(union record before, u32 idle,
					      const struct farmem_page *page)
{
	u32 gap = farmem_min(idle, MAX_GAP);
	/*
	 * One long gap may be the pause between two phases. It takes two in a row to
	 * mark a loop or a rare page, unless the page comes as part of a stream.
	 */
	u32 other = before.gap ?: page->streamed ? gap : 1;
	bool resumed = page->arrived && gap > PAUSE_RATIO * other;

	return (union record){ .used = page->clock,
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
} bets;

static __always_inline void judge_bets(u32 clock)
{
	u32 matured = bets.open / 2;

	bets.clock = clock;
	bets.trusted = bets.lost * DOUBT_RATIO < bets.placed;
	bets.open -= matured;
	bets.placed += matured - bets.placed / BET_MEMORY;
	bets.lost -= bets.lost / BET_MEMORY;
}

static __always_inline bool is_bet(union record record)
{
	return record.missed && record.expected > BET_LOOKS;
}

static __always_inline void score_use(union record before, union record after)
{
	if (after.used != bets.clock)
		judge_bets(after.used);
	if (is_bet(after))
		bets.open++;
	else if (is_bet(before) && after.gap <= BET_LOOKS && after.gap <= before.expected / 2)
		bets.lost++;
}

/* All ones if @number is negative, or else 0. The compiler must not turn it into a branch. */
static __always_inline u32 if_negative(s32 number)
{
	return farmem_opaque((u32)(number >> 31));
}

/*
 * How far off the next use seems: promised + OVERDUE_WEIGHT * max(idle - expected, 0). A newcomer
 * promises NEWCOMER_WEIGHT * (expected - 1), but is expected at once unless bets are trusted.
 * This has no branches, since a lap runs it for every page and would keep mispredicting them.
 */
static __always_inline u32 distance(union record record, u32 idle)
{
	u32 newcomer = if_negative(-record.missed);
	u32 believed = ~newcomer | if_negative(-bets.trusted);
	u32 expected = record.expected & believed;
	u32 promised =
		(NEWCOMER_WEIGHT * (expected - 1) & newcomer & believed) | (expected & ~newcomer);
	s32 late = idle - expected;

	return promised + OVERDUE_WEIGHT * (late & ~if_negative(late));
}

static __always_inline u32 idle_looks(union record record, u32 clock)
{
	return (clock - record.used) & STAMP_MASK;
}

static __always_inline u32 next_use(struct farmem_page *page)
{
	union record record = { .state = page->state };
	u32 idle = idle_looks(record, page->clock);

	if (!record.expected) {
		idle = farmem_min(farmem_idle_looks(page), MAX_IDLE);
		record = (union record){ .used = page->clock - idle, .expected = 1 };
	} else if (page->accessed && idle) {
		union record after = after_use(record, idle, page);

		score_use(record, after);
		record = after;
		idle = 0;
	} else if (page->arrived && !page->accessed) {
		/* It came with the rest of a huge page, and needs time to be used. */
		record = (union record){ .used = page->clock, .expected = 1 };
		idle = 0;
	} else if (idle > MAX_IDLE) {
		record.used = page->clock - MAX_IDLE;
	}
	page->state = record.state;
	return distance(record, idle);
}

static __always_inline u32 coldness(struct farmem_page *page)
{
	u32 unmarked = next_use(page) + 1;

	if (page->mark == FARMEM_MARK_KEEP)
		return 0;
	if (page->mark == FARMEM_MARK_STREAM || page->mark == FARMEM_MARK_COLD)
		return COLDEST;
	return unmarked;
}

static __always_inline u32 idle_coldness(u32 state, u32 clock)
{
	union record record = { .state = state };
	u32 idle = idle_looks(record, clock);

	if (!record.expected || idle > MAX_IDLE)
		return FARMEM_RANK_UNSURE;
	return distance(record, idle) + 1;
}

static __always_inline void fetch_if_soon(struct farmem_group *group,
					  struct farmem_marking *marking)
{
	u64 pages = farmem_min(marking->pages, group->budget / SOON_SHARE);

	if (marking->mark != FARMEM_MARK_SOON)
		return;
	farmem_for(i, MAX_SOON_REQUESTS) {
		u64 done = i * FARMEM_MAX_PREFETCH_PAGES;

		if (done >= pages ||
		    farmem_prefetch(group, marking->pid,
				    marking->address + (done << FARMEM_PAGE_SHIFT),
				    farmem_min(pages - done, FARMEM_MAX_PREFETCH_PAGES), 1))
			return;
	}
}

FARMEM_RANKED_HOOKS(.coldness = coldness, .idle_coldness = idle_coldness, .marked = fetch_if_soon,
		    .widens_laps = true)

FARMEM_POLICY("Adapts to the workload, and resists scans and loops", FARMEM_RANKED_OPS,
	      .flags = FARMEM_CONCURRENT);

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

/* How far off the next use seems. It has no branches, which a lap would keep mispredicting. */
static __always_inline u32 distance(union record record, u32 idle)
{
	s32 expected = record.expected, late = idle - expected;
	u32 penalty = NEWCOMER_WEIGHT * (expected - 1) - expected;
	u32 overdue = late & ~(s32)farmem_opaque(late >> 31);

	return expected + farmem_opaque(record.missed) * penalty + OVERDUE_WEIGHT * overdue;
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
		record = after_use(record, idle, page);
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

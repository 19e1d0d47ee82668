// SPDX-License-Identifier: GPL-2.0
/*
 * For a node backend, after HotBox: scans at a fixed rate take a far page from
 * cold to warm to hot, and only a hot page that beats the coldest near ones is
 * promoted. While promotion does not improve the hit rate, it pauses and scans less.
 *
 * Good: skewed access to memory that stays mapped; uniform access, which it leaves alone.
 * Bad: sets that change within a few scans, and pages that every scan finds in use,
 * which it cannot tell apart: shorten scan_ms. On swap alone it is a slow lfu.
 */
#include <farmem/rank.h>

#define DEFAULT_SCAN_MS 250

FARMEM_PARAM(u32, scan_ms, DEFAULT_SCAN_MS, 10, 600000, "the time between scans");
FARMEM_PARAM(u32, spill_ms, 120000, 100, 3600000,
	     "pages idle for so long go on from the node to a swap-like backend");
FARMEM_PARAM(u32, promote_mib, 1024, 0, 1048576, "the most MiB that are promoted in a second");

/* Heat is the share of recent scans that found a page in use. It fades by an eighth a scan. */
#define FADE_SHIFT 3
#define MAX_HEAT 255
#define USE_HEAT (MAX_HEAT >> FADE_SHIFT)
#define GRADE_SHIFT 2
#define GRADES ((MAX_HEAT >> GRADE_SHIFT) + 1)
/* A page must beat the one that it displaces by two uses, or chance would swap them to and fro. */
#define MARGIN (2 * USE_HEAT)
/* A scan replaces at most this share of near memory. */
#define SHARE 8
#define MAX_FINDS 7
#define MAX_TRIES 3
#define PAGES_PER_MIB (1 << (20 - FARMEM_PAGE_SHIFT))

#define WINDOW_SCANS 4
#define STALE_WINDOWS 3
/* In thousandths of the hit rate: the least gain worth going on for, and a change of pattern. */
#define GAIN 10
#define SHIFT 40
/* So is a change by this share in the number of pages that are used. */
#define SPREAD_SHARE 4
/* A pause skips so many intervals, and then samples one. */
#define GAP_SCANS 7
#define MAX_INTERVAL_MS 600000

enum level {
	COLD,
	WARM,
	HOT,
};

union page_state {
	struct {
		u32 heat : 8;
		u32 level : 2;
		u32 seen : 1; /* by the evictors' hand, since the last scan */
		u32 finds : 3; /* laps on which the hand found it in use; a scan halves them */
		u32 tries : 2; /* times that it was chosen for promotion, and stayed on the node */
		u32 rest : 2 * MAX_TRIES; /* scans until it may be chosen again */
	};
	u32 word;
};

/* This scan's pages by heat: all near ones, and those on the node that the next may promote. */
static u32 near_grades[GRADES], far_grades[GRADES];
static u32 least_heat; /* that earns promotion */
static s32 quota; /* of promotions, in this scan */

/* What promote_mib still allows, in thousandths of a page. */
static u64 credit;
static u16 credited; /* the tick up to which it has been granted */

/* Without performance counters, a hit is a near page that a scan finds in use. */
struct {
	u32 scans;
	u64 hits, misses;
	u64 tries, retries; /* of promotions */
} window;
static u32 best_rate, stale_windows;
static u64 paused_uses; /* in a scan; 0 unless paused */
/* This scan ends a gap. Nearly every page has been used in so long, so it only clears the bits. */
static bool after_gap;
static volatile u32 interval_ms = DEFAULT_SCAN_MS;

static __always_inline union page_state after_scan(union page_state page, bool accessed)
{
	bool used = accessed || page.seen;
	u32 faded = page.heat - ((page.heat + (1 << FADE_SHIFT) - 1) >> FADE_SHIFT);

	page.heat = faded + (used ? USE_HEAT : 0);
	page.level = used ? farmem_min(page.level + 1, HOT) : COLD;
	page.seen = false;
	page.finds /= 2;
	return page;
}

/*
 * The hand laps near memory as often as the pressure demands, which may be many times a scan.
 * Each find counts as a use, or a page in constant use would go with those that were used once.
 */
static __always_inline u32 near_coldness(struct farmem_page *page)
{
	union page_state state = { .word = page->state };

	state.tries = state.rest = 0;
	if (page->scanning && after_gap) {
		state.seen = false;
	} else if (page->scanning) {
		window.hits += page->accessed || state.seen;
		state = after_scan(state, page->accessed);
		FARMEM_AT(near_grades, state.heat >> GRADE_SHIFT)++;
	} else {
		state.seen |= page->accessed;
		state.finds = farmem_min(state.finds + page->accessed, MAX_FINDS);
	}
	page->state = state.word;
	return (MAX_HEAT - farmem_min(state.heat + state.finds * USE_HEAT, MAX_HEAT)) >>
	       GRADE_SHIFT;
}

static __always_inline u64 credit_for(u64 ms)
{
	return ms * param_promote_mib * PAGES_PER_MIB;
}

/* No more than a scan's worth is saved up, so that there are no bursts. */
static __always_inline void grant_credit(u16 now)
{
	u16 ticks = now - credited;

	credited = now;
	credit = farmem_min(credit + credit_for((u64)ticks * FARMEM_TICK_MS),
			    credit_for(param_scan_ms + FARMEM_TICK_MS));
}

#define PROMOTE (1ULL << 32)

/*
 * Returns the new state, and the verdict above it. A page that was chosen and is still here may be
 * pinned, merged or bound to the node. It rests ever longer, or such pages would use up each quota.
 */
FARMEM_FUNCTION u64 judge_far(u32 word, u64 accessed)
{
	union page_state state = { .word = word };

	if (after_gap)
		return word;
	window.misses += accessed || state.seen;
	state = after_scan(state, accessed);
	if (state.rest) {
		state.rest--;
		return state.word;
	}
	if (state.level < HOT || state.heat < least_heat || quota <= 0 || credit < 1000) {
		FARMEM_AT(far_grades, state.heat >> GRADE_SHIFT) += state.level != COLD;
		return state.word;
	}
	quota--;
	credit -= 1000;
	window.tries++;
	window.retries += state.tries != 0;
	state.rest = (1 << 2 * state.tries) - 1;
	state.tries = farmem_min(state.tries + 1, MAX_TRIES);
	return state.word | PROMOTE;
}

void FARMEM_HOOK(hotbox_promote, struct farmem_group *group, struct farmem_extent *extent)
{
	u64 *promotions = farmem_extent_promotions(extent, FARMEM_EXTENT_WORDS * sizeof(u64));
	struct farmem_view view;

	if (!promotions || !farmem_view(extent, &view))
		return;
	grant_credit(extent->now);
	farmem_for_each_page(page, view.bitmaps->node) {
		u64 verdict =
			judge_far(view.states[page], farmem_test(view.bitmaps->accessed, page));

		view.states[page] = verdict;
		if (verdict & PROMOTE)
			farmem_set(promotions, page);
		else if (farmem_idle_ms(&view.histories[page], extent->now) >= param_spill_ms)
			farmem_choose(&view, page);
	}
}

/* The heat below which the coldest @pages near pages lie. Empties the counts. */
FARMEM_FUNCTION u32 heat_of_coldest(s64 pages)
{
	u64 heat = farmem_zero;

	farmem_for(grade, GRADES) {
		if (pages > 0)
			heat = grade << GRADE_SHIFT;
		pages -= FARMEM_AT(near_grades, grade);
		FARMEM_AT(near_grades, grade) = 0;
	}
	return heat;
}

/* The heat that the hottest @pages on the node reach; 0 if there are fewer. Empties the counts. */
FARMEM_FUNCTION u32 heat_of_hottest(s64 pages)
{
	u64 heat = farmem_zero;

	farmem_for(i, GRADES) {
		u64 grade = GRADES - 1 - i;

		if (pages > 0)
			heat = grade << GRADE_SHIFT;
		pages -= FARMEM_AT(far_grades, grade);
		FARMEM_AT(far_grades, grade) = 0;
	}
	return heat;
}

static __always_inline u64 distance(u64 a, u64 b)
{
	return a > b ? a - b : b - a;
}

static __always_inline void judge_window(void)
{
	u64 uses = (window.hits + window.misses) / window.scans + 1;
	u32 rate = 1000 * window.hits / (window.hits + window.misses + 1);
	bool changed = paused_uses ?
			       distance(rate, best_rate) > SHIFT ||
				       distance(uses, paused_uses) > paused_uses / SPREAD_SHARE :
			       rate >= best_rate + GAIN || rate + SHIFT < best_rate;
	/* Promotions that failed say nothing of what the others would gain. */
	bool fair = window.retries <= window.tries / 4;

	if (changed) {
		best_rate = rate;
		stale_windows = 0;
		paused_uses = 0;
	} else if (!paused_uses && fair && ++stale_windows == STALE_WINDOWS) {
		best_rate = rate;
		paused_uses = uses;
	}
	window.scans = window.hits = window.misses = window.tries = window.retries = 0;
}

static __always_inline void plan_promotions(struct farmem_group *group)
{
	u64 share = group->usage / SHARE;
	u32 coldest = heat_of_coldest(share), hottest;

	/* Free room displaces nobody, so any hot page may have it. */
	if (group->budget > group->usage + share) {
		least_heat = 0;
		quota = farmem_min(group->budget - group->usage, group->node_usage);
	} else {
		least_heat = coldest + MARGIN;
		quota = paused_uses ? 0 : share;
	}
	/* Scans go by address, so the first pages would otherwise go ahead of the hottest. */
	hottest = heat_of_hottest(farmem_min(quota, credit_for(param_scan_ms) / 1000 + 1));
	least_heat = farmem_max(least_heat, quota ? hottest : 0);
}

static __always_inline void plan_next_scan(struct farmem_group *group)
{
	if (!after_gap) {
		if (++window.scans == WINDOW_SCANS || paused_uses)
			judge_window();
		plan_promotions(group);
	}
	/* Without a node nothing is promoted, and the scans are needed to rank the victims. */
	after_gap = !after_gap && paused_uses && group->node_usage;
	interval_ms = farmem_min((u64)param_scan_ms * (after_gap ? GAP_SCANS : 1), MAX_INTERVAL_MS);
}

FARMEM_RANKED_HOOKS(.coldness = near_coldness, .scan_end = plan_next_scan,
		    .scan_interval_ms = &interval_ms)
FARMEM_POLICY("Keeps the hot pages near and the rest on a node, while that pays", FARMEM_RANKED_OPS,
	      .promote = (void *)hotbox_promote);

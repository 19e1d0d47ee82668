// SPDX-License-Identifier: GPL-2.0
/*
 * For a node backend, after HotBox: scans at a fixed rate take a far page from
 * cold to warm to hot, and only a hot page that beats the coldest near ones is
 * promoted. Promotion pauses while it does not improve the hit rate.
 *
 * Good: skewed access to memory that stays mapped; uniform access, which it leaves alone.
 * Bad: sets that change within a few scans, and pages that every scan finds in use,
 * which it cannot tell apart: shorten scan_ms. On swap alone it is a slow lfu.
 */
#include <farmem/rank.h>

FARMEM_PARAM(u32, scan_ms, 250, 10, 600000, "the time between scans");
FARMEM_PARAM(u32, spill_ms, 120000, 100, 3600000,
	     "pages idle for so long go on from the node to a swap-like backend");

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

#define WINDOW_SCANS 4
#define STALE_WINDOWS 3
/* In thousandths of the hit rate: the least gain worth going on for, and a change of pattern. */
#define GAIN 10
#define SHIFT 40
/* So is a change by this share in the number of pages that are used. */
#define SPREAD_SHARE 4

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
	};
	u32 word;
};

static u32 near_grades[GRADES]; /* this scan's near pages, by heat */
static u32 least_heat; /* that earns promotion */
static s32 quota; /* of promotions, in this scan */

/* Without performance counters, a hit is a near page that a scan finds in use. */
struct {
	u32 scans;
	u64 hits, misses;
} window;
static u32 best_rate, stale_windows;
static u64 paused_uses; /* in a window; 0 unless paused */

static __always_inline union page_state after_scan(union page_state page, bool accessed)
{
	bool used = accessed || page.seen;
	u32 faded = page.heat - ((page.heat + (1 << FADE_SHIFT) - 1) >> FADE_SHIFT);

	return (union page_state){ .heat = faded + (used ? USE_HEAT : 0),
				   .level = used ? farmem_min(page.level + 1, HOT) : COLD,
				   .finds = page.finds / 2 };
}

/*
 * The hand laps near memory as often as the pressure demands, which may be many times a scan.
 * Each find counts as a use, or a page in constant use would go with those that were used once.
 */
static __always_inline u32 near_coldness(struct farmem_page *page)
{
	union page_state state = { .word = page->state };

	if (page->scanning) {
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

#define PROMOTE (1ULL << 32)

/* Returns the new state, and the verdict above it. */
FARMEM_FUNCTION u64 judge_far(u32 word, u64 accessed)
{
	union page_state state = after_scan((union page_state){ .word = word }, accessed);

	window.misses += accessed;
	if (state.level < HOT || state.heat < least_heat || quota <= 0)
		return state.word;
	quota--;
	return state.word | PROMOTE;
}

void FARMEM_HOOK(hotbox_promote, struct farmem_group *group, struct farmem_extent *extent)
{
	u64 *promotions = farmem_extent_promotions(extent, FARMEM_EXTENT_WORDS * sizeof(u64));
	struct farmem_view view;

	if (!promotions || !farmem_view(extent, &view))
		return;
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

static __always_inline u64 distance(u64 a, u64 b)
{
	return a > b ? a - b : b - a;
}

static __always_inline void judge_window(void)
{
	u64 uses = window.hits + window.misses + 1;
	u32 rate = 1000 * window.hits / uses;
	bool changed = paused_uses ?
			       distance(rate, best_rate) > SHIFT ||
				       distance(uses, paused_uses) > paused_uses / SPREAD_SHARE :
			       rate >= best_rate + GAIN || rate + SHIFT < best_rate;

	if (changed) {
		best_rate = rate;
		stale_windows = 0;
		paused_uses = 0;
	} else if (!paused_uses && ++stale_windows == STALE_WINDOWS) {
		best_rate = rate;
		paused_uses = uses;
	}
	window.scans = window.hits = window.misses = 0;
}

static __always_inline void plan_next_scan(struct farmem_group *group)
{
	u64 share = group->usage / SHARE;
	u32 coldest = heat_of_coldest(share);

	if (++window.scans == WINDOW_SCANS)
		judge_window();
	/* Free room displaces nobody, so any hot page may have it. */
	if (group->budget > group->usage + share) {
		least_heat = 0;
		quota = farmem_min(group->budget - group->usage, group->node_usage);
	} else {
		least_heat = coldest + MARGIN;
		quota = paused_uses ? 0 : share;
	}
}

FARMEM_RANKED_HOOKS(.coldness = near_coldness, .scan_end = plan_next_scan,
		    .scan_interval_ms = &param_scan_ms)
FARMEM_POLICY("Keeps the hot pages near and the rest on a node, while that pays", FARMEM_RANKED_OPS,
	      .promote = (void *)hotbox_promote);

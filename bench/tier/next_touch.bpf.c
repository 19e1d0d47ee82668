// SPDX-License-Identifier: GPL-2.0
/*
 * hotbox, but a page that it chooses is promoted only when it is touched again, as in the paper.
 *
 * The paper unmaps the page and promotes it in the fault. This spares the program that fault: it
 * looks at the accessed bits many times between two of hotbox's scans.
 */
#include <farmem/rank.h>

#pragma push_macro("FARMEM_POLICY")
#undef FARMEM_POLICY
#define FARMEM_POLICY(...)
/* Only the hooks that are named at the end of this file may be programs. */
#pragma push_macro("FARMEM_HOOK")
#undef FARMEM_HOOK
#define FARMEM_HOOK(name, ...) static __always_inline __attribute__((unused)) name(__VA_ARGS__)
#include "../../policies/hotbox.bpf.c"
#pragma pop_macro("FARMEM_HOOK")
#pragma pop_macro("FARMEM_POLICY")

#define LOOK_MS 10
#define NSEC_PER_MSEC 1000000ULL
#define ARMED (1U << (FARMEM_STATE_BITS - 1))

/* This scan is not one of hotbox's. */
static bool only_looks;
static u64 scan_due_ns;

void FARMEM_HOOK(touch_scan, struct farmem_group *group, struct farmem_extent *extent)
{
	const union page_state seen = { .seen = true };
	struct farmem_view view;

	if (!farmem_view(extent, &view))
		return;
	farmem_for_each_page(page, view.bitmaps->accessed)
		view.states[page] |= seen.word;
	if (!only_looks)
		rank_scan(group, extent);
}

/* Returns the new state, and the verdict above it. */
FARMEM_FUNCTION u64 await_touch(u32 word, u64 accessed)
{
	union page_state state = { .word = word & ~ARMED };
	u64 verdict;

	if (word & ARMED && accessed)
		return state.word | PROMOTE;
	if (only_looks)
		return word;
	state.seen &= !after_gap;
	/* It is still on the node by design, and is not to be chosen twice. */
	state.rest |= !!(word & ARMED);
	verdict = judge_far(state.word, false);
	return (u32)verdict | (verdict & PROMOTE ? ARMED : word & ARMED);
}

void FARMEM_HOOK(touch_promote, struct farmem_group *group, struct farmem_extent *extent)
{
	u64 *promotions = farmem_extent_promotions(extent, FARMEM_EXTENT_WORDS * sizeof(u64));
	struct farmem_view view;

	if (!promotions || !farmem_view(extent, &view))
		return;
	grant_credit(extent->now);
	farmem_for_each_page(page, view.bitmaps->node) {
		u64 verdict =
			await_touch(view.states[page], farmem_test(view.bitmaps->accessed, page));

		view.states[page] = verdict;
		if (verdict & PROMOTE)
			farmem_set(promotions, page);
	}
}

void FARMEM_HOOK(touch_scan_end, struct farmem_group *group)
{
	u64 now = bpf_ktime_get_ns();

	if (!only_looks) {
		farmem_rank.clock++;
		plan_next_scan(group);
		scan_due_ns = now + interval_ms * NSEC_PER_MSEC;
	}
	only_looks = now + LOOK_MS * NSEC_PER_MSEC < scan_due_ns;
	farmem_set_scan_interval(group, LOOK_MS);
}

void FARMEM_HOOK(touch_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	rank_evict(group, extent);
}

void FARMEM_HOOK(touch_lap_end, struct farmem_group *group)
{
	rank_lap_end(group);
}

FARMEM_POLICY("hotbox, promoting at the next touch", .scan = (void *)touch_scan,
	      .promote = (void *)touch_promote, .scan_end = (void *)touch_scan_end,
	      .evict = (void *)touch_evict, .lap_end = (void *)touch_lap_end);

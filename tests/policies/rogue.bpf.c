// SPDX-License-Identifier: GPL-2.0
/* Misbehaves in ways that the verifier cannot see. */
#include <farmem/policy.h>

enum vice {
	VICE_IDLE, /* never chooses */
	VICE_ABSENT, /* chooses only pages that are not there */
	VICE_QUIT,
	VICE_REFUSE,
	VICE_GREEDY, /* evicts everything, and fetches everything */
	VICE_SLOW,
	VICE_PAUSED, /* no vice: a call now and then is slow, as in a machine that is paused */
};

FARMEM_PARAM(enum vice, vice, VICE_IDLE, 0, 6, "how to misbehave");
FARMEM_PARAM(u32, scanned, 0, 0, 4294967295, "counts the calls of the scan hook");

static __always_inline void choose(struct farmem_extent *extent)
{
	enum vice vice = param_vice;
	struct farmem_view view;

	if (!farmem_view(extent, &view))
		return;
	for (int word = 0; word < FARMEM_EXTENT_WORDS; word++) {
		if (vice == VICE_ABSENT)
			view.victims[word] = ~view.bitmaps->present[word];
		if (vice == VICE_GREEDY)
			view.victims[word] = ~0ULL;
	}
}

s32 FARMEM_HOOK(rogue_init, struct farmem_group *group)
{
	return param_vice == VICE_REFUSE ? -1 : 0;
}

void FARMEM_HOOK(rogue_scan, struct farmem_group *group, struct farmem_extent *extent)
{
	u64 end = bpf_ktime_get_ns() + 80 * 1000 * 1000;
	u32 call = __sync_fetch_and_add((u32 *)&param_scanned, 1);
	bool slow = param_vice == VICE_SLOW || (param_vice == VICE_PAUSED && call % 4 == 0);

	while (slow && bpf_ktime_get_ns() < end && can_loop)
		;
	choose(extent);
}

void FARMEM_HOOK(rogue_evict, struct farmem_group *group, struct farmem_extent *extent)
{
	if (param_vice == VICE_QUIT)
		farmem_give_up(group, "the tables are full");
	choose(extent);
}

void FARMEM_HOOK(rogue_fault, struct farmem_group *group, struct farmem_fault *fault)
{
	if (param_vice == VICE_GREEDY)
		farmem_prefetch(group, fault->pid, fault->address & -4096ULL,
				FARMEM_MAX_PREFETCH_PAGES, 1);
}

FARMEM_POLICY("Misbehaves", .init = (void *)rogue_init, .scan = (void *)rogue_scan,
	      .evict = (void *)rogue_evict, .fault = (void *)rogue_fault);

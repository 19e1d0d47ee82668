/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Policies that give each page a coldness, and leave the rest to this file.
 *
 * There is no list to sort. Each lap of the hand counts the pages by coldness,
 * and the next lap takes those above the cutoff that marked off the coldest
 * sixteenth. Evictors may be at different extents at once, and take no lock:
 * each CPU has counts of its own, and a lap's allowance of victims is settled
 * once for each extent.
 */
#ifndef FARMEM_RANK_H
#define FARMEM_RANK_H

#include "prefetch.h"
#include "rank_chance.h"

/* A coldness that evicts the page at once, even from a scan and with no pressure. */
#define FARMEM_EVICT_NOW (~0U)

/* From @idle_coldness: the page needs a full look. */
#define FARMEM_RANK_UNSURE (~0U)

#define FARMEM_STATE_BITS 29
#define FARMEM_STATE_MASK ((1U << FARMEM_STATE_BITS) - 1)

/* The top bits of a state count the laps that a prefetched page has waited for its use. */
#define FARMEM_RANK_MAX_WAIT 7
#define FARMEM_RANK_SHARE 16
#define FARMEM_RANK_MIN_QUOTA 32
/* CPUs beyond so many share their counts, where a lost update moves the cutoff by a page. */
#define FARMEM_RANK_SHARDS 8

/* One look at a local page. A prefetched page is not shown until it has been used. */
struct farmem_page {
	u64 address;
	u32 pid;
	u32 state; /* the policy's to change: FARMEM_STATE_BITS, zero at first, kept while far */
	u32 clock; /* in looks: one for each scan, and each lap that finds its victims */
	u16 now; /* in ticks */
	u16 mark; /* the program's: FARMEM_MARK_* */
	bool accessed; /* since the look before */
	bool arrived; /* this is the first look since it became local */
	bool streamed; /* it arrived by prefetch, or along with both of its neighbours */
	bool dirty;
	bool scanning; /* the look is the scanner's, not an evictor's */
	struct farmem_history history;
};

struct farmem_ranking {
	/* At every look. The coldest go first; values below 64 are told apart exactly. */
	u32 (*coldness)(struct farmem_page *page);
	/* The rest are optional. */
	void (*fault)(struct farmem_group *group, struct farmem_fault *fault);
	void (*scan_end)(struct farmem_group *group);
	void (*marked)(struct farmem_group *group, struct farmem_marking *marking);
	/* Before the first look, and each time that farmem_clock() has moved on. */
	void (*clocked)(struct farmem_group *group);
	/* As in struct farmem_ops. A policy that leaves one out does not have that hook. */
	void (*arrived)(struct farmem_group *group, struct farmem_arrival *arrival);
	u32 (*place)(struct farmem_group *group, struct farmem_victim *victim);
	void (*left)(struct farmem_group *group, struct farmem_victim *victim);
	/* Before each look: the marks of the extent's pages, in place of the program's; or NULL. */
	const u16 *(*marks)(struct farmem_group *group, struct farmem_extent *extent);
	/* A parameter, as a rule. */
	const volatile u32 *scan_interval_ms;
	/*
	 * A short cut for laps, most of whose pages are idle and have no mark: what @coldness would
	 * return for such a page, if it would leave the state alone. FARMEM_RANK_UNSURE otherwise.
	 * The pages that are cold enough to go are then shown to @coldness too. Use few branches.
	 */
	u32 (*idle_coldness)(u32 state, u32 clock);
	/* Laps take more victims while the ranking does no better than chance: rank_chance.h. */
	bool widens_laps;
};

struct {
	u32 cutoff; /* a bucket */
	s32 ties; /* victims that this lap may still take from that bucket */
	s32 spare; /* and from those above it, should there be more than the last lap saw */
	u32 taken; /* in this lap */
	u32 unclocked; /* victims since a lap last moved the clock */
	u32 dry_laps; /* in a row, without a victim */
	u32 clock;
	u32 interval_ms;
	u32 shards; /* a bit for each that this lap has counted in */
	u32 pages[FARMEM_RANK_SHARDS][FARMEM_BUCKETS];
} farmem_rank;

/* It stands still through a lap with few victims, so that the next finds what that one counted. */
static __always_inline u32 farmem_clock(void)
{
	return farmem_rank.clock;
}

/* Looks since the last use, by the module's history: for a page that the policy has not seen. */
static __always_inline u32 farmem_idle_looks(const struct farmem_page *page)
{
	u8 looks = page->history.looks;

	if (looks)
		return farmem_lowest_bit(looks);
	return 8 + farmem_idle_ms(&page->history, page->now) / 1024;
}

/* Whether pages so cold are being evicted. */
static __always_inline bool farmem_rank_reached(u32 coldness)
{
	return farmem_bucket(coldness) >= farmem_rank.cutoff;
}

/* An evictor's copy of the lap's figures, for one extent. */
struct farmem_rank_allowance {
	u32 cutoff;
	s32 ties;
	s32 spare;
	u32 shard;
};

static __always_inline struct farmem_rank_allowance farmem_rank_allow(void)
{
	u32 shard = bpf_get_smp_processor_id() % FARMEM_RANK_SHARDS;

	__sync_fetch_and_or(&farmem_rank.shards, 1U << shard);
	return (struct farmem_rank_allowance){ farmem_rank.cutoff, farmem_rank.ties,
					       farmem_rank.spare, shard };
}

static __always_inline void farmem_rank_settle(const struct farmem_rank_allowance *before,
					       const struct farmem_rank_allowance *after)
{
	s32 ties = before->ties - after->ties, spare = before->spare - after->spare;

	__sync_fetch_and_add(&farmem_rank.ties, -ties);
	__sync_fetch_and_add(&farmem_rank.spare, -spare);
	__sync_fetch_and_add(&farmem_rank.taken, ties + spare);
}

/* Counts a page, and returns whether it is a victim. */
static __always_inline bool farmem_rank_take(struct farmem_rank_allowance *allowance, u32 coldness)
{
	u64 bucket = farmem_bucket(coldness);
	s32 *left = bucket == allowance->cutoff ? &allowance->ties : &allowance->spare;

	FARMEM_AT(FARMEM_AT(farmem_rank.pages, allowance->shard), bucket)++;
	if (bucket < allowance->cutoff || *left <= 0)
		return false;
	--*left;
	return true;
}

/* 64 pages, for farmem_rank_page(). That is a FARMEM_FUNCTION, so this holds no pointers. */
struct farmem_rank_word {
	u64 address; /* of the extent */
	u64 accessed;
	u64 arrived;
	u64 dirty;
	u64 unused;
	u32 pid;
	u16 now;
	bool scanning;
	/* Of the whole extent, unless @scanning. */
	struct farmem_rank_allowance allowance;
	struct farmem_uses uses;
};

union farmem_rank_history {
	struct farmem_history history;
	u32 word;
};

/* Returns the page's new state, with this added for a victim. */
#define FARMEM_RANK_VICTIM (1ULL << 32)
u64 farmem_rank_page(struct farmem_rank_word *word, u64 index, u32 state, u32 history, u32 mark);

static __always_inline u64 farmem_rank_unused(u32 state, bool arrived, bool scanning)
{
	u32 waited = state >> FARMEM_STATE_BITS;

	if (arrived)
		return (state & FARMEM_STATE_MASK) | 1U << FARMEM_STATE_BITS;
	if (scanning)
		return state;
	if (waited < FARMEM_RANK_MAX_WAIT)
		return state + (1U << FARMEM_STATE_BITS);
	return (state & FARMEM_STATE_MASK) | FARMEM_RANK_VICTIM;
}

static __always_inline void farmem_rank_note_use(struct farmem_uses *uses,
						 const struct farmem_page *page, bool victim)
{
	if (page->arrived)
		uses->missed += !page->streamed;
	else if (page->accessed)
		uses->woken += !(page->history.looks & 2);
	else
		uses->idle_victims += victim;
}

static __always_inline u64 farmem_rank_judge(const struct farmem_ranking *ranking,
					     struct farmem_rank_word *word, u64 index, u32 state,
					     u32 history, u32 mark)
{
	u64 bit = 1ULL << index % 64, run = bit << 1 | bit | bit >> 1;
	bool awaited = state >> FARMEM_STATE_BITS;
	struct farmem_page page = {
		.address = word->address + (index << FARMEM_PAGE_SHIFT),
		.pid = word->pid,
		.state = state & FARMEM_STATE_MASK,
		.clock = farmem_clock(),
		.now = word->now,
		.mark = mark,
		.accessed = word->accessed & bit,
		.arrived = word->arrived & bit || awaited,
		.streamed = (word->arrived & run) == run || awaited,
		.dirty = word->dirty & bit,
		.scanning = word->scanning,
		.history = (union farmem_rank_history){ .word = history }.history,
	};
	u32 coldness;
	bool victim;

	if (word->unused & bit)
		return farmem_rank_unused(state, word->arrived & bit, word->scanning);
	coldness = ranking->coldness(&page);
	state = page.state & FARMEM_STATE_MASK;
	victim = coldness == FARMEM_EVICT_NOW ||
		 (!word->scanning && farmem_rank_take(&word->allowance, coldness));
	if (ranking->widens_laps)
		farmem_rank_note_use(&word->uses, &page, victim);
	return victim ? state | FARMEM_RANK_VICTIM : state;
}

struct farmem_rank_states {
	u32 of[64];
};

/* Counts those of a word's @idle pages that are too warm to go, and returns them. */
u64 farmem_rank_sift(struct farmem_rank_allowance *allowance, struct farmem_rank_states *states,
		     u64 idle);

static __always_inline u64 farmem_rank_sift_by(const struct farmem_ranking *ranking,
					       const struct farmem_rank_allowance *allowance,
					       const struct farmem_rank_states *states, u64 idle)
{
	u64 floor = farmem_min(allowance->cutoff + (allowance->ties <= 0), FARMEM_BUCKETS - 1);
	u32 *pages = FARMEM_AT(farmem_rank.pages, allowance->shard);
	u32 clock = farmem_clock();
	u64 rest = idle;

	while (rest && can_loop) {
		u64 bit = rest & -rest, bucket = FARMEM_BUCKETS;
		u32 state = FARMEM_AT(states->of, farmem_lowest_bit(rest));

		rest ^= bit;
		if (state <= FARMEM_STATE_MASK)
			bucket = farmem_bucket(ranking->idle_coldness(state, clock));
		if (bucket < floor)
			pages[farmem_index(bucket, FARMEM_BUCKETS)]++;
		else
			idle ^= bit;
	}
	return idle;
}

/* Moves @word on to the extent's word @number, and returns its pages that need a full look. */
static __always_inline u64 farmem_rank_load(struct farmem_rank_word *word,
					    const struct farmem_view *view, u64 number, bool sift)
{
	u64 i = farmem_index(number, FARMEM_EXTENT_WORDS), present = view->bitmaps->present[i];

	word->accessed = view->bitmaps->accessed[i];
	word->arrived = view->bitmaps->arrived[i];
	word->dirty = view->bitmaps->dirty[i];
	word->unused = view->bitmaps->prefetched[i];
	if (!sift)
		return present;
	return present &
	       ~farmem_rank_sift(&word->allowance, (struct farmem_rank_states *)view->states + i,
				 present & ~(word->accessed | word->arrived | word->unused));
}

/* One loop serves for words and for bits, since nested ones would swamp the verifier. */
static __always_inline void farmem_rank_look(const struct farmem_ranking *ranking,
					     struct farmem_group *group,
					     struct farmem_extent *extent, bool scanning)
{
	struct farmem_rank_word word = { .address = extent->address,
					 .pid = extent->pid,
					 .now = extent->now,
					 .scanning = scanning };
	u64 next = farmem_zero, rest = farmem_zero;
	const u16 *marks = ranking->marks ? ranking->marks(group, extent) : farmem_marks(extent);
	bool sift = ranking->idle_coldness && !scanning && !marks;
	struct farmem_rank_allowance before;
	struct farmem_view view;

	if (!farmem_view(extent, &view))
		return;
	if (!scanning)
		word.allowance = before = farmem_rank_allow();
	while (can_loop) {
		u64 index, verdict;

		if (!rest) {
			if (next >= FARMEM_EXTENT_WORDS)
				break;
			rest = farmem_rank_load(&word, &view, next, sift);
			next = farmem_opaque(next + 1);
			continue;
		}
		index = farmem_index((next - 1) * 64 + farmem_lowest_bit(rest),
				     FARMEM_EXTENT_PAGES);
		rest &= rest - 1;
		verdict = farmem_rank_page(&word, index, view.states[index],
					   *(const u32 *)&view.histories[index],
					   marks ? marks[index] : 0);
		view.states[index] = verdict;
		if (verdict >> 32)
			farmem_choose(&view, index);
	}
	if (scanning)
		return;
	farmem_rank_settle(&before, &word.allowance);
	if (ranking->widens_laps)
		farmem_chance_add(&word.uses, extent);
}

/* Moves a shard's counts to the first. */
FARMEM_FUNCTION s32 farmem_rank_merge(u64 shard)
{
	u32 *pages = FARMEM_AT(farmem_rank.pages, shard);

	farmem_for(i, FARMEM_BUCKETS) {
		u64 bucket = farmem_index(i, FARMEM_BUCKETS);

		farmem_rank.pages[0][bucket] += pages[bucket];
		pages[bucket] = 0;
	}
	return 0;
}

/* The pages counted in this lap in @first and the buckets above it. */
FARMEM_FUNCTION s64 farmem_rank_count(u64 first)
{
	u64 pages = farmem_zero;

	farmem_for(i, FARMEM_BUCKETS - first)
		pages += FARMEM_AT(farmem_rank.pages[0], first + i);
	return pages;
}

/* Sets the cutoff below the coldest @quota pages, and empties the counts. Returns the ties seen. */
FARMEM_FUNCTION s64 farmem_rank_cut(s64 quota)
{
	s64 ties_seen = farmem_zero;

	farmem_for(i, FARMEM_BUCKETS) {
		u32 bucket = FARMEM_BUCKETS - 1 - i;
		u32 *pages = &FARMEM_AT(farmem_rank.pages[0], bucket);

		if (quota > 0) {
			farmem_rank.cutoff = bucket;
			farmem_rank.ties = quota;
			ties_seen = *pages;
		}
		quota -= *pages;
		*pages = 0;
	}
	return ties_seen;
}

static __always_inline void farmem_rank_move_clock(const struct farmem_ranking *ranking,
						   struct farmem_group *group, u32 looks)
{
	farmem_rank.clock += looks;
	if (ranking->clocked)
		ranking->clocked(group);
}

static __always_inline void farmem_rank_lap_end(const struct farmem_ranking *ranking,
						struct farmem_group *group)
{
	u32 old_cutoff = farmem_rank.cutoff;
	u32 shards = __sync_lock_test_and_set(&farmem_rank.shards, 0);
	s64 above, quota, ties_seen;

	farmem_for(shard, FARMEM_RANK_SHARDS)
		if (shard && shards >> shard & 1)
			farmem_rank_merge(shard);
	above = farmem_rank_count(old_cutoff + 1);
	quota = farmem_max((u64)farmem_rank_count(0) / FARMEM_RANK_SHARE, FARMEM_RANK_MIN_QUOTA);
	if (ranking->widens_laps)
		quota = farmem_max(quota, farmem_chance_quota());
	farmem_rank.spare = 2 * quota;
	ties_seen = farmem_rank_cut(quota);

	/* Laps that take a trickle come in a rush, and would make pages in use look idle. */
	farmem_rank.unclocked += farmem_rank.taken;
	if (farmem_rank.unclocked >= (u64)quota / 2) {
		farmem_rank_move_clock(ranking, group, 1);
		farmem_rank.unclocked = 0;
	}
	farmem_rank.dry_laps = farmem_rank.taken ? 0 : farmem_rank.dry_laps + 1;
	farmem_rank.taken = 0;

	if (farmem_rank.dry_laps > 2) {
		/* The coldness keeps slipping below the cutoff: lower it ever faster. */
		farmem_rank.cutoff -= farmem_min(1 << farmem_min(farmem_rank.dry_laps - 3, 8),
						 farmem_rank.cutoff);
	} else if (ties_seen >= farmem_rank.ties + quota &&
		   (above >= quota || farmem_rank.cutoff < old_cutoff)) {
		/*
		 * A crowd at the cutoff may be ageing together. It will then be past the
		 * cutoff by the next lap, whose ties will be warmer than any of it. If it
		 * stays put instead, that costs one lap without victims.
		 */
		farmem_rank.ties = 0;
	}
}

/* Follows the parameter, except while restoring has borrowed the scanner. */
static __always_inline void farmem_rank_set_interval(const struct farmem_ranking *ranking,
						     struct farmem_group *group)
{
	if (!ranking->scan_interval_ms || *ranking->scan_interval_ms == farmem_rank.interval_ms)
		return;
	farmem_rank.interval_ms = *ranking->scan_interval_ms;
	if (!farmem_restoring())
		farmem_set_scan_interval(group, farmem_rank.interval_ms);
}

static __always_inline void farmem_rank_fault(const struct farmem_ranking *ranking,
					      struct farmem_group *group,
					      struct farmem_fault *fault)
{
	farmem_prefetch_fault(group, fault);
	if (ranking->fault)
		ranking->fault(group, fault);
}

static __always_inline void farmem_rank_scan_end(const struct farmem_ranking *ranking,
						 struct farmem_group *group)
{
	farmem_rank_move_clock(ranking, group, 1);
	if (ranking->scan_end)
		ranking->scan_end(group);
	farmem_rank_set_interval(ranking, group);
	farmem_prefetch_scan_end(group, farmem_rank.interval_ms);
}

/* Whether the members give a hook, as a constant. An older clang cannot fold farmem_ranking's. */
#define FARMEM_RANK_GIVES(hook, ...) \
	farmem_rank_gives_##hook = !!((struct farmem_ranking){ __VA_ARGS__ }).hook

/* The two halves of FARMEM_RANKED_POLICY, for a policy that has hooks of its own too. */
#define FARMEM_RANKED_HOOKS(...)                                                                  \
	static const struct farmem_ranking farmem_ranking = { __VA_ARGS__ };                      \
	enum {                                                                                    \
		FARMEM_RANK_GIVES(arrived, __VA_ARGS__),                                          \
		FARMEM_RANK_GIVES(place, __VA_ARGS__),                                            \
		FARMEM_RANK_GIVES(left, __VA_ARGS__),                                             \
	};                                                                                        \
	FARMEM_FUNCTION u64 farmem_rank_page(struct farmem_rank_word *word, u64 index, u32 state, \
					     u32 history, u32 mark)                               \
	{                                                                                         \
		return word ? farmem_rank_judge(&farmem_ranking, word, index, state, history,     \
						mark) :                                           \
			      state;                                                              \
	}                                                                                         \
	FARMEM_FUNCTION u64 farmem_rank_sift(struct farmem_rank_allowance *allowance,             \
					     struct farmem_rank_states *states, u64 idle)         \
	{                                                                                         \
		if (!farmem_ranking.idle_coldness || !allowance || !states)                       \
			return 0;                                                                 \
		return farmem_rank_sift_by(&farmem_ranking, allowance, states, idle);             \
	}                                                                                         \
	s32 FARMEM_HOOK(rank_init, struct farmem_group *group)                                    \
	{                                                                                         \
		farmem_rank_set_interval(&farmem_ranking, group);                                 \
		farmem_rank_move_clock(&farmem_ranking, group, 0);                                \
		return 0;                                                                         \
	}                                                                                         \
	void FARMEM_HOOK(rank_fault, struct farmem_group *group, struct farmem_fault *fault)      \
	{                                                                                         \
		farmem_rank_fault(&farmem_ranking, group, fault);                                 \
	}                                                                                         \
	void FARMEM_HOOK(rank_scan, struct farmem_group *group, struct farmem_extent *extent)     \
	{                                                                                         \
		farmem_rank_look(&farmem_ranking, group, extent, true);                           \
		farmem_prefetch_scan(group, extent);                                              \
	}                                                                                         \
	void FARMEM_HOOK(rank_scan_end, struct farmem_group *group)                               \
	{                                                                                         \
		farmem_rank_scan_end(&farmem_ranking, group);                                     \
	}                                                                                         \
	void FARMEM_HOOK(rank_evict, struct farmem_group *group, struct farmem_extent *extent)    \
	{                                                                                         \
		farmem_rank_look(&farmem_ranking, group, extent, false);                          \
	}                                                                                         \
	void FARMEM_HOOK(rank_lap_end, struct farmem_group *group)                                \
	{                                                                                         \
		farmem_rank_lap_end(&farmem_ranking, group);                                      \
	}                                                                                         \
	void FARMEM_HOOK(rank_budget, struct farmem_group *group, u64 old_budget)                 \
	{                                                                                         \
		farmem_prefetch_budget_changed(group, old_budget);                                \
	}                                                                                         \
	void FARMEM_HOOK(rank_marked, struct farmem_group *group, struct farmem_marking *marking) \
	{                                                                                         \
		if (farmem_ranking.marked)                                                        \
			farmem_ranking.marked(group, marking);                                    \
	}                                                                                         \
	void FARMEM_OPTIONAL_HOOK(rank_arrived, struct farmem_group *group,                       \
				  struct farmem_arrival *arrival)                                 \
	{                                                                                         \
		if (farmem_ranking.arrived)                                                       \
			farmem_ranking.arrived(group, arrival);                                   \
	}                                                                                         \
	u32 FARMEM_OPTIONAL_HOOK(rank_place, struct farmem_group *group,                          \
				 struct farmem_victim *victim)                                    \
	{                                                                                         \
		return farmem_ranking.place ? farmem_ranking.place(group, victim) : 0;            \
	}                                                                                         \
	void FARMEM_OPTIONAL_HOOK(rank_left, struct farmem_group *group,                          \
				  struct farmem_victim *victim)                                   \
	{                                                                                         \
		if (farmem_ranking.left)                                                          \
			farmem_ranking.left(group, victim);                                       \
	}
#define FARMEM_RANK_IF_GIVEN(hook) .hook = farmem_rank_gives_##hook ? (void *)rank_##hook : NULL
#define FARMEM_RANKED_OPS                                                                          \
	.init = (void *)rank_init, .fault = (void *)rank_fault, .scan = (void *)rank_scan,         \
	.scan_end = (void *)rank_scan_end, .evict = (void *)rank_evict,                            \
	.lap_end = (void *)rank_lap_end, .budget_changed = (void *)rank_budget,                    \
	.marked = (void *)rank_marked, FARMEM_RANK_IF_GIVEN(arrived), FARMEM_RANK_IF_GIVEN(place), \
	FARMEM_RANK_IF_GIVEN(left)

/* FARMEM_RANKED_POLICY("One line", .coldness = my_coldness); see struct farmem_ranking. */
#define FARMEM_RANKED_POLICY(description, ...) \
	FARMEM_RANKED_HOOKS(__VA_ARGS__)       \
	FARMEM_POLICY(description, FARMEM_RANKED_OPS)

#endif

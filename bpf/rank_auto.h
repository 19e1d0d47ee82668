/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The ranking of `auto`, for any policy to build on. Each page has a class, by the gaps between
 * its past uses. A life table for each class learns how long its pages wait for a hit, and the page
 * with the longest wait goes first. Its own names begin with auto_ or AUTO_.
 */
#ifndef FARMEM_RANK_AUTO_H
#define FARMEM_RANK_AUTO_H

#include "lifetable.h"
#include "rank.h"

#define AUTO_STAMP_MASK 0x1fff
#define AUTO_MAX_AGE (AUTO_STAMP_MASK / 2)
#define AUTO_MAX_GAP 63
/* From the third gap on: mean += (gap - mean) / AUTO_MEAN_GAPS. */
#define AUTO_MEAN_GAPS 4
/* A gap so many times longer or shorter than the mean puts the page in another class. */
#define AUTO_SURPRISE 3
/*
 * A newcomer was far at its last use, and counts as waiting twice as long. In a loop all pages
 * promise the same, and this keeps the set of local ones steady. A page that comes late is exempt,
 * as it may begin a new phase.
 */
#define AUTO_NEWCOMER_WAIT FARMEM_LIFE_OCTAVE
/*
 * A clean page can go without a write, so this is added to its wait. It is added twice for a page
 * that came in a stream: such a read is cheap, and the write is a larger part of the cost.
 */
#define AUTO_CLEAN_WAIT (FARMEM_LIFE_OCTAVE / 2)
/* The tables follow a sample of the pages: at most about so many of the local ones. */
#define AUTO_SAMPLE 4096

/* Above any wait. */
#define AUTO_COLDEST FARMEM_BUCKETS
/* A range that is needed soon is fetched as far as it fits in this share of the budget. */
#define AUTO_SOON_SHARE 2
#define AUTO_MAX_SOON_REQUESTS 64

/* How a page's last use came. With the octave of its mean gap, this makes its class. */
enum auto_use {
	AUTO_USE_EARLY, /* never with octave 0, so no state that is in use is zero */
	AUTO_USE_ON_TIME,
	AUTO_USE_LATE, /* or for the first or second time */
	AUTO_USE_STREAMED,
	AUTO_NR_USES,
};

#define AUTO_OCTAVES 8

/* Times are in looks. */
union auto_record {
	struct {
		u32 used : 13; /* the clock at the last use */
		u32 class : 5;
		u32 newcomer : 1;
		u32 clean : 1; /* it has not been written since it came back */
		u32 sampled : 1; /* its class's table follows it */
		u32 gaps : 1; /* @mean is of two gaps or more */
		u32 mean : 7; /* gap between its uses, in half looks; 0 before the second use */
	};
	u32 state;
};

struct {
	u32 sample_mask; /* a page is in the sample if its hash has none of these bits */
	struct farmem_lifetable tables[AUTO_NR_USES * AUTO_OCTAVES];
} auto_classes;

static __always_inline struct farmem_lifetable *auto_table(union auto_record record)
{
	return &FARMEM_AT(auto_classes.tables, record.class);
}

static __always_inline u32 auto_age(union auto_record record, u32 clock)
{
	return (clock - record.used) & AUTO_STAMP_MASK;
}

static __always_inline union auto_record auto_first_record(u32 used, bool streamed)
{
	enum auto_use use = streamed ? AUTO_USE_STREAMED : AUTO_USE_LATE;

	return (union auto_record){ .used = used, .class = use * AUTO_OCTAVES };
}

static __always_inline enum auto_use auto_judge_use(u32 gap, u32 mean, bool streamed)
{
	if (streamed)
		return AUTO_USE_STREAMED;
	if (gap >= AUTO_SURPRISE * mean)
		return AUTO_USE_LATE;
	return AUTO_SURPRISE * gap <= mean ? AUTO_USE_EARLY : AUTO_USE_ON_TIME;
}

static __always_inline union auto_record auto_after_use(union auto_record before, u32 age,
							const struct farmem_page *page)
{
	u32 gap = 2 * farmem_min(age, AUTO_MAX_GAP);
	u32 gaps = before.gaps ? AUTO_MEAN_GAPS : 1 + !!before.mean;
	u32 mean = (before.mean * (gaps - 1) + gap) / gaps;
	enum auto_use use = auto_judge_use(gap, before.mean, page->streamed);
	/* The nearest power of two. */
	u32 octave = farmem_log2(mean + mean / 2);

	return (union auto_record){ .used = page->clock,
				    .class = use * AUTO_OCTAVES + octave,
				    .newcomer = page->arrived && use != AUTO_USE_LATE,
				    .clean = (page->arrived || before.clean) && !page->dirty,
				    .gaps = before.mean != 0,
				    .mean = mean };
}

/* The hash changes with the clock, so that no page is always left out. */
static __always_inline union auto_record auto_sample(union auto_record record,
						     const struct farmem_page *page)
{
	record.sampled = !(farmem_hash((page->address >> FARMEM_PAGE_SHIFT) + page->clock) &
			   auto_classes.sample_mask);
	if (record.sampled)
		farmem_life_join(auto_table(record), page->clock);
	return record;
}

static __always_inline u32 auto_wait(union auto_record record, u32 age)
{
	/* 1 for AUTO_USE_STREAMED, without a branch that a lap would keep mispredicting. */
	u32 streamed = (record.class + AUTO_OCTAVES) / (AUTO_NR_USES * AUTO_OCTAVES);

	if (age >= FARMEM_LIFE_AGES)
		return farmem_life_old_wait(age);
	return farmem_life_wait(auto_table(record), age) + record.newcomer * AUTO_NEWCOMER_WAIT +
	       (record.clean * AUTO_CLEAN_WAIT << streamed);
}

/* Returns the page's record after this look. */
static __always_inline union auto_record auto_look(const struct farmem_page *page)
{
	union auto_record record = { .state = page->state };
	u32 age = auto_age(record, page->clock);

	if (!record.state) {
		age = farmem_min(farmem_idle_looks(page), AUTO_MAX_AGE);
		record = auto_first_record(page->clock - age, page->streamed);
		return age ? record : auto_sample(record, page);
	}
	if (age && (page->accessed || page->arrived)) {
		if (record.sampled)
			farmem_life_leave(auto_table(record), page->clock, age, page->accessed);
		/* If it came with the rest of a huge page, it needs time to be used. */
		record = page->accessed ? auto_after_use(record, age, page) :
					  auto_first_record(page->clock, false);
		return auto_sample(record, page);
	}
	if (age > AUTO_MAX_AGE)
		record.used = page->clock - AUTO_MAX_AGE;
	return record;
}

static __always_inline u32 auto_coldness(struct farmem_page *page)
{
	union auto_record record = auto_look(page);

	page->state = record.state;
	if (page->mark == FARMEM_MARK_KEEP)
		return 0;
	if (page->mark == FARMEM_MARK_STREAM || page->mark == FARMEM_MARK_COLD)
		return AUTO_COLDEST;
	return 1 + auto_wait(record, auto_age(record, page->clock));
}

static __always_inline u32 auto_idle_coldness(u32 state, u32 clock)
{
	union auto_record record = { .state = state };
	u32 age = auto_age(record, clock);

	return !state || age > AUTO_MAX_AGE ? FARMEM_RANK_UNSURE : 1 + auto_wait(record, age);
}

static __always_inline void auto_clocked(struct farmem_group *group)
{
	u64 pages = farmem_min(group->usage, group->budget);

	auto_classes.sample_mask = (1 << farmem_log2(2 * pages / AUTO_SAMPLE | 1)) - 1;
	farmem_for(class, FARMEM_ARRAY_SIZE(auto_classes.tables))
		farmem_life_update(&FARMEM_AT(auto_classes.tables, class), farmem_clock());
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
#define FARMEM_AUTO_RANKING                                                                      \
	.coldness = auto_coldness, .idle_coldness = auto_idle_coldness, .clocked = auto_clocked, \
	.marked = auto_fetch_if_soon, .widens_laps = true

/* `auto`, with any further members: FARMEM_AUTO_POLICY("One line", .fault = my_prefetcher); */
#define FARMEM_AUTO_POLICY(description, ...)                  \
	FARMEM_RANKED_HOOKS(FARMEM_AUTO_RANKING, __VA_ARGS__) \
	FARMEM_POLICY(description, FARMEM_RANKED_OPS, .flags = FARMEM_CONCURRENT)

#endif

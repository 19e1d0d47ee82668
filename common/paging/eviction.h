/* SPDX-License-Identifier: GPL-2.0 */
/* When pages are evicted, how many at a time, and how the hand's laps are judged. */
#ifndef FARMEM_PAGING_EVICTION_H
#define FARMEM_PAGING_EVICTION_H

#include "common/paging/history.h"

#define FARMEM_MAX_BATCH_PAGES 256
#define FARMEM_MIN_BATCH_PAGES 32
#define FARMEM_MAX_HEADROOM_PAGES 8192
#define FARMEM_MAX_EMPTY_LAPS 3
/* A gathering of one batch ends after so many laps, full or not. */
#define FARMEM_GATHERING_LAPS 2

#define FARMEM_TEXT_OF_(number) #number
#define FARMEM_TEXT_OF(number) FARMEM_TEXT_OF_(number)
#define FARMEM_NO_VICTIM_REASON                                  \
	"it chose no victim under pressure, in " FARMEM_TEXT_OF( \
		FARMEM_MAX_URGENCY) " laps over the cgroup"

/* What a lap has met, or a part of one. */
struct farmem_lap {
	_Bool present; /* a possible victim */
	_Bool chosen;
	_Bool taken;
};

/* Laps in a row. */
struct farmem_streaks {
	__u32 urgency; /* with no page taken */
	__u32 empty; /* with none present */
	__u32 idle; /* with some present, and none chosen */
};

static inline unsigned long farmem_clamp(unsigned long value, unsigned long least,
					 unsigned long most)
{
	return value > most ? most : value < least ? least : value;
}

/*
 * The room that evictors keep free under a limit. It is large enough for faults to go on while a
 * batch is evicted, and small enough not to cost hits. @whole is for huge pages that go whole.
 */
static inline unsigned long farmem_headroom_under(unsigned long limit, unsigned int cpus,
						  _Bool whole)
{
	unsigned long most = farmem_clamp(FARMEM_MAX_BATCH_PAGES * (unsigned long)cpus, 1024,
					  FARMEM_MAX_HEADROOM_PAGES);

	return farmem_clamp(limit / 32, farmem_clamp(limit / 16, 0, whole ? 1024 : 128), most);
}

/* The pages to gather at a time from a cgroup that uses @usage. */
static inline unsigned long farmem_batch_pages(unsigned long usage, unsigned long most)
{
	return farmem_clamp(usage / 16, FARMEM_MIN_BATCH_PAGES, most);
}

/* A page gets one lap to be used again, unless all pages keep being used. */
static inline void farmem_builtin_clock(const struct farmem_bitmaps *bits, __u32 urgency,
					__u64 *victims)
{
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++)
		victims[i] = bits->present[i] &
			     ~(urgency < 2 ? bits->accessed[i] | bits->arrived[i] : 0);
}

/* Laps are counted, not time, so a slow backend or a pause is never held against a policy. */
static inline void farmem_streaks_count(struct farmem_streaks *streaks,
					const struct farmem_lap *lap)
{
	streaks->urgency = lap->taken ? 0 : streaks->urgency + 1;
	streaks->empty = lap->present ? 0 : streaks->empty + 1;
	streaks->idle = lap->chosen ? 0 : streaks->idle + lap->present;
}

/* Returns whether the policy must be ejected. The one that follows starts afresh. */
static inline _Bool farmem_streaks_blame(struct farmem_streaks *streaks)
{
	if (streaks->idle < FARMEM_MAX_URGENCY)
		return 0;
	streaks->idle = 0;
	streaks->urgency = 0;
	return 1;
}

/* Returns whether more laps are no use. The next attempt starts afresh. */
static inline _Bool farmem_streaks_give_up(struct farmem_streaks *streaks)
{
	if (streaks->empty < FARMEM_MAX_EMPTY_LAPS && streaks->urgency <= FARMEM_MAX_URGENCY)
		return 0;
	streaks->empty = 0;
	streaks->urgency = 0;
	return 1;
}

#endif

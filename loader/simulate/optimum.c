// SPDX-License-Identifier: GPL-2.0
/*
 * Belady's rule needs each access's next use, which takes memory in proportion to the trace. This
 * gets the same count going forward, with a bit for each access.
 *
 * A use is a hit if its page has held a frame since the use before. One frame always goes to the
 * page in use, so the most hits are the most such intervals that fit in the other frames. Taking
 * intervals in the order in which they end is optimal, if each gets the frame that became free
 * last among those that were free at its start.
 */
#include "loader/simulate/optimum.h"

#include "loader/base/util.h"

void optimum_begin(struct optimum *optimum, uint32_t pages, uint32_t uses, uint64_t frames)
{
	uint64_t words = uses + 1ULL;

	*optimum = (struct optimum){
		.nr_pages = pages,
		.last_used = allocated(calloc(pages, sizeof(*optimum->last_used))),
		.dirty = allocated(calloc(pages / 64 + 1, sizeof(*optimum->dirty))),
		.unused_frames = frames - 1,
	};
	for (int level = 0; level < OPTIMUM_LEVELS; level++) {
		words = words / 64 + 1;
		optimum->free_from[level] = allocated(calloc(words, sizeof(uint64_t)));
	}
}

static void add_frame(struct optimum *optimum, uint64_t time)
{
	for (int level = 0; level < OPTIMUM_LEVELS; level++, time /= 64)
		optimum->free_from[level][time / 64] |= 1ULL << time % 64;
}

static void remove_frame(struct optimum *optimum, uint64_t time)
{
	for (int level = 0; level < OPTIMUM_LEVELS; level++, time /= 64) {
		optimum->free_from[level][time / 64] &= ~(1ULL << time % 64);
		if (optimum->free_from[level][time / 64])
			break;
	}
}

/* Returns the latest time up to @time from which a frame is free, or 0. */
static uint64_t find_frame(const struct optimum *optimum, uint64_t time)
{
	uint64_t earlier;
	int level = 0;

	for (;; level++, time = time / 64 - 1) {
		earlier = optimum->free_from[level][time / 64] << (63 - time % 64);
		if (earlier)
			break;
		if (time < 64)
			return 0;
	}
	time -= __builtin_clzll(earlier);
	while (level--)
		time = time * 64 + 63 - __builtin_clzll(optimum->free_from[level][time]);
	return time;
}

/* Returns whether a page that was used at @last could have stayed until now, and has it do so. */
static bool keep(struct optimum *optimum, uint32_t last)
{
	uint64_t frame;

	if (last + 1 == optimum->now)
		return true;
	frame = find_frame(optimum, last + 1);
	if (frame)
		remove_frame(optimum, frame);
	else if (optimum->unused_frames)
		optimum->unused_frames--;
	else
		return false;
	add_frame(optimum, optimum->now);
	return true;
}

void optimum_use(struct optimum *optimum, uint32_t page, bool writes)
{
	uint64_t *dirty = &optimum->dirty[page / 64], bit = 1ULL << page % 64;
	uint32_t last = optimum->last_used[page];

	optimum->last_used[page] = ++optimum->now;
	if (last && !keep(optimum, last)) {
		optimum->reads++;
		optimum->writes += !!(*dirty & bit);
		*dirty &= ~bit;
	}
	if (writes || !last)
		*dirty |= bit;
}

void optimum_forget(struct optimum *optimum, uint32_t page)
{
	optimum->last_used[page] = 0;
	optimum->dirty[page / 64] &= ~(1ULL << page % 64);
}

/* A dirty page that finds no frame from its last use to the end has been written. */
void optimum_end(struct optimum *optimum)
{
	optimum->now++;
	for (uint32_t page = 0; page < optimum->nr_pages; page++)
		if (optimum->dirty[page / 64] >> page % 64 & 1)
			optimum->writes += !keep(optimum, optimum->last_used[page]);
	for (int level = 0; level < OPTIMUM_LEVELS; level++)
		free(optimum->free_from[level]);
	free(optimum->dirty);
	free(optimum->last_used);
}

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Finds where a stream begins among a thread's faults, in two ways.
 *
 * The steps from each fault to the next show a stream of any stride, but only while the thread
 * follows no other. The steps within each small region show any number of interleaved streams,
 * but only of short strides. Neither needs the instruction pointer, which misleads both ways: one
 * instruction reads all the inputs of a merge, and several take turns in one sweep.
 *
 * Every fault of random access comes here, so both give up at their first test.
 */
#ifndef FARMEM_PREFETCH_TREND_H
#define FARMEM_PREFETCH_TREND_H

#include "policy.h"

#define FARMEM_TREND_HISTORY 8
#define FARMEM_TREND_MAX_STRIDE 32767

#define FARMEM_REGIONS 32
#define FARMEM_REGION_SHIFT 6
#define FARMEM_REGION_MAX_STRIDE 16
/* With fewer steps in a row, random access to a small heap would pass for streams. */
#define FARMEM_REGION_VOTES 3
/* Local pages do not fault, so a step of up to so many strides agrees with a step of one. */
#define FARMEM_REGION_MAX_HOP 4

/* Regions share these by a hash. A fault in another region breaks the row of steps. */
struct farmem_region {
	u16 page; /* the low bits of the latest fault's */
	s8 stride;
	u8 votes; /* steps in a row that agree with @stride */
};

struct farmem_trend {
	u64 page; /* of the latest fault */
	u64 steps[2]; /* the latest eight, 16 bits each, the newest lowest */
	struct farmem_region regions[FARMEM_REGIONS];
};

static __always_inline void farmem_trend_record(struct farmem_trend *trend, u64 page, u16 step)
{
	trend->page = page;
	trend->steps[1] = trend->steps[1] << 16 | trend->steps[0] >> 48;
	trend->steps[0] = trend->steps[0] << 16 | step;
}

/* How many of the four 16-bit steps in @steps equal @step. */
static __always_inline u64 farmem_trend_votes(u64 steps, u16 step)
{
	const u64 ones = 0x0001000100010001ULL, low = 0x7fff * ones;
	u64 differences = steps ^ (step * ones);
	u64 equal = ~(((differences & low) + low) | differences | low) >> 15;

	return (equal * ones) >> 48;
}

/*
 * Leap's majority trend, sought in a short history and then in one twice as long. Only the newest
 * step can have gained a majority, so only it is counted, and only if it repeats one of the two
 * before it.
 */
static __always_inline s32 farmem_trend_of_thread(struct farmem_trend *trend, u64 page)
{
	u64 before = trend->steps[0], recent;
	s64 distance = page - trend->page;
	u16 step = distance;

	if (distance > FARMEM_TREND_MAX_STRIDE || distance < -FARMEM_TREND_MAX_STRIDE)
		step = 0;
	farmem_trend_record(trend, page, step);
	if (!step || (step != (u16)before && step != (u16)(before >> 16)))
		return 0;
	recent = farmem_trend_votes(trend->steps[0], step);
	if (recent > FARMEM_TREND_HISTORY / 4 ||
	    recent + farmem_trend_votes(trend->steps[1], step) > FARMEM_TREND_HISTORY / 2)
		return (s16)step;
	return 0;
}

/* Whether @step is a whole number of strides, and few. */
static __always_inline bool farmem_is_hop(s32 step, s32 stride)
{
	u32 square = stride * stride, product = step * stride;

	return product <= FARMEM_REGION_MAX_HOP * square && product % square == 0;
}

/* Counts a short step in a region. Returns the stride once enough steps agree, or 0. */
FARMEM_FUNCTION s32 farmem_region_vote(struct farmem_region *region, s32 step)
{
	s32 stride = step;

	if (!region || !step)
		return 0;
	if (region->votes && farmem_is_hop(step, region->stride))
		stride = region->stride;
	else if (!farmem_is_hop(region->stride, step))
		region->votes = 0;
	region->stride = stride;
	if (++region->votes < FARMEM_REGION_VOTES)
		return 0;
	region->votes = 0;
	return stride;
}

static __always_inline s32 farmem_trend_of_region(struct farmem_trend *trend, u64 page)
{
	struct farmem_region *region =
		&FARMEM_AT(trend->regions, farmem_hash(page >> FARMEM_REGION_SHIFT));
	u16 step = page - region->page;

	region->page = page;
	if ((u16)(step + FARMEM_REGION_MAX_STRIDE) <= 2 * FARMEM_REGION_MAX_STRIDE)
		return farmem_region_vote(region, (s16)step);
	region->votes = 0;
	return 0;
}

/* For a fault on no known stream. Returns the stride of one that begins at @page, or 0. */
static __always_inline s32 farmem_trend_find(struct farmem_trend *trend, u64 page)
{
	return farmem_trend_of_thread(trend, page) ?: farmem_trend_of_region(trend, page);
}

#endif

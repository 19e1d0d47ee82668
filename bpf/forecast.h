/* SPDX-License-Identifier: GPL-2.0 */
/*
 * How much of a service could be far for a given time of stalls.
 *
 * Every use of a page, local or far, is counted by how long the page had been idle. Had all that
 * is idle for T seconds been far, the uses after T seconds or more would have been misses. So
 * each T gives a point on a curve of memory against misses, with no need to try it out.
 *
 * The pressure controller and `farmemctl survey` both run this code.
 */
#ifndef FARMEM_FORECAST_H
#define FARMEM_FORECAST_H

#ifdef __bpf__
#include "policy.h"
#else
#include <linux/types.h>

#include "farmem_abi.h"

#define FARMEM_FUNCTION static inline
#define FARMEM_AT(array, index) ((array)[index])
#define farmem_for(i, count) for (__u64 i = 0; i < (count); i++)
#define farmem_max(a, b) ((a) > (b) ? (a) : (b))
#define farmem_zero 0
#endif

/* The share of a target that is planned for, in percent. The rest is room for chance. */
#define FARMEM_AIM_PERCENT 75

/* Idle times under 2 s are too near the time between scans to tell anything. */
#define FARMEM_FIRST_COLD_BUCKET 2
#define FARMEM_MIN_WATCH_MS 3000
#define FARMEM_UNKNOWN_RATE (~0ULL)
#define FARMEM_UNKNOWN_READ_NS 1000000
#define FARMEM_FAULT_NS 2000
#define FARMEM_PLAN_SLICES 16

/* Fixed point: one reuse, and the milliseconds in one unit of watching. */
#define FARMEM_ONE 1024
#define FARMEM_WATCH_UNIT_MS 64

/* All about the pages that have been idle for at least as long as a bucket begins at. */
struct farmem_point {
	__u64 pages;
	__u64 rate; /* of misses, in 1000 s, if they all were far */
	/* These two fade. */
	__u64 reuses;
	__u64 watched; /* pages by time */
	__u64 last_reuses; /* the module's count */
};

struct farmem_curve {
	struct farmem_point points[16]; /* by bucket, and a power of two for the verifier */
	__u64 counted_ms;
	__u64 miss_ns; /* the cost of one */
	__u64 gain_permille;
	/* Set by farmem_plan(). */
	__u64 stall_ns; /* its share of each second */
	__u64 far;
};

struct farmem_forecast {
	struct farmem_curve curves[4]; /* by kind */
};

/* What a miss is taken to cost until some have been timed: a read, and the work around it. */
static inline __u64 farmem_expected_miss_ns(const struct farmem_memory *memory)
{
	return (memory->read_ns ?: FARMEM_UNKNOWN_READ_NS) * 9 / 8 + FARMEM_FAULT_NS;
}

/* To seeing no reuse is added the one that might have come next, so a short watch proves little. */
FARMEM_FUNCTION __u64 farmem_point_update(struct farmem_point *point, __u64 pages, __u64 reuses,
					  __u64 elapsed_ms, __u64 kept)
{
	__u64 watched_ms;

	if (!point)
		return 0;
	point->reuses =
		point->reuses * kept / FARMEM_ONE + (reuses - point->last_reuses) * FARMEM_ONE;
	point->watched = point->watched * kept / FARMEM_ONE +
			 point->pages * elapsed_ms / FARMEM_WATCH_UNIT_MS;
	point->last_reuses = reuses;
	point->pages = pages;
	watched_ms = point->watched * FARMEM_WATCH_UNIT_MS / (pages ?: 1);
	point->rate = watched_ms < FARMEM_MIN_WATCH_MS ?
			      FARMEM_UNKNOWN_RATE :
			      (point->reuses + FARMEM_ONE) * (1000000 / FARMEM_ONE) / watched_ms;
	return 0;
}

/* Takes in the module's latest count, if it is new. The past fades over about @memory_ms. */
FARMEM_FUNCTION __u64 farmem_curve_update(struct farmem_curve *curve, struct farmem_memory *memory,
					  __u64 memory_ms)
{
	__u64 pages = 0, reuses = 0, elapsed_ms, kept;

	if (!curve || !memory || memory->counted_ms == curve->counted_ms)
		return 0;
	elapsed_ms = curve->counted_ms ? memory->counted_ms - curve->counted_ms : 0;
	kept = FARMEM_ONE * memory_ms / (memory_ms + elapsed_ms);
#ifdef __bpf__
#pragma unroll
#endif
	for (int bucket = FARMEM_AGE_BUCKETS - 1; bucket >= FARMEM_FIRST_COLD_BUCKET; bucket--) {
		pages += memory->pages[bucket];
		reuses += memory->reuses[bucket];
		/* What came before the first count was not watched. */
		if (!curve->counted_ms)
			curve->points[bucket].last_reuses = reuses;
		farmem_point_update(&curve->points[bucket], pages, reuses, elapsed_ms, kept);
	}
	curve->counted_ms = memory->counted_ms;
	curve->gain_permille = memory->gain_permille;
	return 0;
}

/* The pages that @rate buys on the line from @older, which it can afford, to @point. */
FARMEM_FUNCTION __u64 farmem_pages_towards(struct farmem_point *older, struct farmem_point *point,
					   __u64 rate)
{
	__u64 pages;

	if (!older || !point || point->rate == FARMEM_UNKNOWN_RATE)
		return 0;
	if (point->rate <= rate)
		return point->pages;
	pages = point->pages * rate / point->rate;
	if (older->rate > rate || older->pages >= point->pages)
		return pages;
	return farmem_max(pages, older->pages + (point->pages - older->pages) *
							(rate - older->rate) /
							(point->rate - older->rate));
}

/* The most pages that can be far for @stall_ns of each second. */
FARMEM_FUNCTION __u64 farmem_pages_for(struct farmem_curve *curve, __u64 stall_ns)
{
	__u64 rate, most;

	if (!curve || !curve->counted_ms)
		return 0;
	rate = stall_ns * 1000 / (curve->miss_ns ?: 1);
	most = farmem_zero;
	farmem_for(i, FARMEM_AGE_BUCKETS - FARMEM_FIRST_COLD_BUCKET) {
		__u64 bucket = FARMEM_FIRST_COLD_BUCKET + i;
		__u64 pages = farmem_pages_towards(&FARMEM_AT(curve->points, bucket + 1),
						   &FARMEM_AT(curve->points, bucket), rate);

		most = farmem_max(most, pages);
	}
	return most;
}

/* Gives @slice_ns of each second to the kind that saves most RAM with it. */
FARMEM_FUNCTION __u64 farmem_plan_slice(struct farmem_forecast *forecast, __u64 slice_ns)
{
	__u64 best = 0, best_far = 0, best_gain = 0;

	if (!forecast)
		return 0;
#ifdef __bpf__
#pragma unroll
#endif
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++) {
		struct farmem_curve *curve = &forecast->curves[kind];
		__u64 far = farmem_pages_for(curve, curve->stall_ns + slice_ns);
		__u64 gain = far > curve->far ? (far - curve->far) * curve->gain_permille : 0;

		if (gain > best_gain) {
			best = kind;
			best_far = far;
			best_gain = gain;
		}
	}
	if (best_gain) {
		FARMEM_AT(forecast->curves, best).stall_ns += slice_ns;
		FARMEM_AT(forecast->curves, best).far = best_far;
	}
	return best_gain;
}

/* Shares @stall_ns of each second among the kinds, and sets how much of each can then be far. */
FARMEM_FUNCTION __u64 farmem_plan(struct farmem_forecast *forecast, __u64 stall_ns)
{
	if (!forecast)
		return 0;
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		forecast->curves[kind].stall_ns = forecast->curves[kind].far = 0;
	farmem_for(i, FARMEM_PLAN_SLICES) {
		if (farmem_plan_slice(forecast, stall_ns / FARMEM_PLAN_SLICES))
			continue;
		/* A slice may be too small to buy one miss in 1000 s. */
		farmem_plan_slice(forecast,
				  stall_ns / FARMEM_PLAN_SLICES * (FARMEM_PLAN_SLICES - i));
		break;
	}
	return 0;
}

#endif

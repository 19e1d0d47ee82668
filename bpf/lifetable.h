/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A life table learns how likely a page of one class is to be used at each age, which is the
 * number of looks since its last use. That chance is the hazard. From the hazards it works out the
 * page's wait: how many looks it must be kept for each hit that it will bring, if it is given up at
 * the best moment.
 *
 * The wait rises with age for popular pages, which gives LRU, and falls with age in a loop, which
 * gives MRU. This is the hit density of LHD (Beckmann et al., NSDI 2018), inverted. But a far page
 * keeps its state, so its use is counted too, and no page need be kept only to learn from it.
 */
#ifndef FARMEM_LIFETABLE_H
#define FARMEM_LIFETABLE_H

#include "policy.h"

/* Older pages are not followed. Each is taken to wait for FARMEM_LIFE_PATIENCE times its age. */
#define FARMEM_LIFE_AGES 64
#define FARMEM_LIFE_PATIENCE 2
/* A band is a range of ages that are counted together: two for each power of two. */
#define FARMEM_LIFE_BANDS 12
/* Counts are forgotten over about so many looks. */
#define FARMEM_LIFE_MEMORY 32
/* A guess at a hazard weighs as much as so many pages that were followed through the band. */
#define FARMEM_LIFE_GUESS_PAGES 16
/* A wait is given as FARMEM_LIFE_OCTAVE * log2(looks), roughly. */
#define FARMEM_LIFE_OCTAVE 8

/* Fixed point, for probabilities and for counts. */
#define FARMEM_LIFE_ONE (1ULL << 20)

struct farmem_life_band {
	u64 hits;
	u64 exposure; /* looks at which a page could have been a hit */
	u32 new_hits; /* since the clock moved; a whole number */
	u32 hazard; /* the chance of a hit at one look */
};

struct farmem_lifetable {
	u8 waits[16]; /* for each band */
	u32 newest; /* the clock when a page last joined */
	s32 pages[FARMEM_LIFE_AGES]; /* not used since, by the clock at their last use */
	struct farmem_life_band bands[16];
};

static __always_inline u64 farmem_life_band(u64 age)
{
	static const u8 bands[FARMEM_LIFE_AGES] = {
		0,  1,	2,  3,	4,  4,	5,  5,	6,  6,	6,  6,	7,  7,	7,  7,
		8,  8,	8,  8,	8,  8,	8,  8,	9,  9,	9,  9,	9,  9,	9,  9,
		10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10,
		11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11,
	};

	return FARMEM_AT(bands, age);
}

static __always_inline u64 farmem_life_first_age(u64 band)
{
	static const u8 ages[16] = { 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, FARMEM_LIFE_AGES };

	return FARMEM_AT(ages, band);
}

/* Begins to follow a page that was used at @clock. */
static __always_inline void farmem_life_join(struct farmem_lifetable *table, u32 clock)
{
	table->newest = clock;
	__sync_fetch_and_add(&FARMEM_AT(table->pages, clock), 1);
}

/* Ends that, at a look that has found the page used, or for some other reason. */
static __always_inline void farmem_life_leave(struct farmem_lifetable *table, u32 clock, u32 age,
					      bool hit)
{
	if (age >= FARMEM_LIFE_AGES)
		return;
	__sync_fetch_and_add(&FARMEM_AT(table->pages, clock - age), -1);
	if (hit)
		__sync_fetch_and_add(&FARMEM_AT(table->bands, farmem_life_band(age - 1)).new_hits,
				     1);
}

/*
 * Returns about FARMEM_LIFE_OCTAVE * log2(looks), for a @wait in fixed point. farmem_bucket() is
 * logarithmic only from 64 on, so one look is scaled to 64.
 */
static __always_inline u64 farmem_life_scale(u64 wait)
{
	return farmem_bucket(farmem_max(wait / (FARMEM_LIFE_ONE / 64), 64)) - 64;
}

/* The wait of a page that was last used @age looks ago, which must be under FARMEM_LIFE_AGES. */
static __always_inline u32 farmem_life_wait(const struct farmem_lifetable *table, u32 age)
{
	return FARMEM_AT(table->waits, farmem_life_band(age));
}

/* The same for an older page, of any class. */
static __always_inline u32 farmem_life_old_wait(u32 age)
{
	return farmem_life_scale(FARMEM_LIFE_PATIENCE * FARMEM_LIFE_ONE * age);
}

/*
 * Counts the look that has just ended in one band, and updates its hazard. Where there are few
 * counts it goes by a guess, the mean of two that both fall as 1 / age: the hazard of the band
 * before, and 1 / (FARMEM_LIFE_PATIENCE * (age + 1)). The clock is uneven, so a page that is a
 * little late is not given up at once: the hazard at most halves from one band to the next.
 */
FARMEM_FUNCTION s32 farmem_life_count(struct farmem_lifetable *table, u64 number, u32 clock)
{
	u64 first = farmem_life_first_age(number), end = farmem_life_first_age(number + 1);
	u64 guess = FARMEM_LIFE_ONE / (FARMEM_LIFE_PATIENCE * (first + 1));
	u64 weight = FARMEM_LIFE_GUESS_PAGES * (end - first), hits, earlier, hazard;
	struct farmem_life_band *band;
	s64 unused = farmem_zero;

	if (!table)
		return 0;
	band = &FARMEM_AT(table->bands, number);
	farmem_for(i, farmem_min(end, FARMEM_LIFE_AGES - 1) - first)
		unused += FARMEM_AT(table->pages, clock - 2 - first - i);
	/* A page that has been far for so long that its stamp has wrapped leaves a second time. */
	unused = unused < 0 ? 0 : unused;
	hits = __sync_lock_test_and_set(&band->new_hits, 0);
	band->hits += hits * FARMEM_LIFE_ONE - band->hits / FARMEM_LIFE_MEMORY;
	band->exposure += (hits + unused) * FARMEM_LIFE_ONE - band->exposure / FARMEM_LIFE_MEMORY;
	earlier = number ? FARMEM_AT(table->bands, number - 1).hazard : 0;
	guess = number ? (guess + earlier * first / end) / 2 : guess;
	hazard = (band->hits + weight * guess) / (band->exposure / FARMEM_LIFE_ONE + weight);
	band->hazard = farmem_min(farmem_max(hazard, earlier / 2), FARMEM_LIFE_ONE);
	return 0;
}

/*
 * Works out each band's wait, from the oldest down. A page that is kept through a band of w looks
 * with hazard h spends about t = w / (1 + h * (w - 1)) looks there, and is a hit with a chance of
 * h * t. It is kept beyond that if this shortens its wait.
 */
FARMEM_FUNCTION s32 farmem_life_reckon(struct farmem_lifetable *table)
{
	const u64 one = FARMEM_LIFE_ONE;
	u64 hits = one + farmem_zero;
	u64 looks = FARMEM_LIFE_PATIENCE * FARMEM_LIFE_AGES * hits;

	if (!table)
		return 0;
	farmem_for(i, FARMEM_LIFE_BANDS) {
		u64 band = FARMEM_LIFE_BANDS - 1 - i;
		u64 width = farmem_life_first_age(band + 1) - farmem_life_first_age(band);
		u64 hazard = FARMEM_AT(table->bands, band).hazard;
		u64 time = width * one * one / (one + hazard * (width - 1));
		u64 chance = hazard * time / one;
		u64 beyond = hits * time > chance * looks ? one - chance : 0;

		hits = chance + beyond * hits / one;
		looks = time + beyond * looks / one;
		FARMEM_AT(table->waits, band) = farmem_life_scale(looks * one / hits);
	}
	return 0;
}

/* Before the first look, and each time that the clock has moved on by one. */
FARMEM_FUNCTION s32 farmem_life_update(struct farmem_lifetable *table, u32 clock)
{
	s32 *oldest;

	/* A class that has no young pages keeps what it has learnt. */
	if (!table || clock - table->newest > FARMEM_LIFE_AGES)
		return 0;
	/* Before the loop, for the verifier's sake: see FARMEM_FUNCTION. */
	oldest = &FARMEM_AT(table->pages, clock);
	barrier_var(oldest);
	farmem_for(band, FARMEM_LIFE_BANDS)
		farmem_life_count(table, band, clock);
	*oldest = 0;
	return farmem_life_reckon(table);
}

#endif

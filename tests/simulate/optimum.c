// SPDX-License-Identifier: GPL-2.0
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "loader/simulate/optimum.h"
#include "tests/workloads/pattern.h"

#define PAGES 6
#define COUNT 14
#define LONG_PAGES 256
#define LONG_COUNT 300000

/* Tries every victim at every miss. */
static size_t fewest_reads(const size_t *accesses, size_t count, unsigned int local,
			   unsigned int seen, int frames)
{
	size_t best = SIZE_MAX;
	unsigned int page;

	if (!count)
		return 0;
	page = 1U << *accesses;
	if (local & page || __builtin_popcount(local) < frames)
		return fewest_reads(accesses + 1, count - 1, local | page, seen | page, frames);
	for (unsigned int victim = 1; victim <= local; victim *= 2) {
		size_t reads;

		if (!(local & victim))
			continue;
		reads = fewest_reads(accesses + 1, count - 1, (local ^ victim) | page, seen | page,
				     frames);
		if (reads < best)
			best = reads;
	}
	return best + !!(seen & page);
}

static size_t optimal_reads(const size_t *accesses, size_t count, size_t pages, size_t frames)
{
	struct optimum optimum;

	optimum_begin(&optimum, pages, count, frames);
	for (size_t i = 0; i < count; i++)
		optimum_use(&optimum, accesses[i], false);
	optimum_end(&optimum);
	return optimum.reads;
}

static void agrees_with_exhaustive_search(void **unused)
{
	uint64_t seed = 1;

	(void)unused;
	for (int round = 0; round < 2000; round++) {
		size_t accesses[COUNT];
		int frames = 1 + round % 4;

		for (int i = 0; i < COUNT; i++)
			accesses[i] = random_next(&seed) % PAGES;
		assert_int_equal(optimal_reads(accesses, COUNT, PAGES, frames),
				 fewest_reads(accesses, COUNT, 0, 0, frames));
	}
}

/* Belady's rule as he gave it: the victim is the page whose next use is furthest off. */
static size_t reads_by_next_use(const size_t *accesses, size_t frames)
{
	static size_t next[LONG_COUNT];
	size_t upcoming[LONG_PAGES], due[LONG_PAGES] = { 0 }, reads = 0;
	bool seen[LONG_PAGES] = { 0 };

	memset(upcoming, 0xff, sizeof(upcoming));
	for (size_t i = LONG_COUNT; i--;) {
		next[i] = upcoming[accesses[i]];
		upcoming[accesses[i]] = i;
	}
	for (size_t i = 0; i < LONG_COUNT; i++) {
		size_t page = accesses[i], victim = 0;

		if (!due[page] && frames) {
			frames--;
		} else if (!due[page]) {
			for (size_t other = 0; other < LONG_PAGES; other++)
				victim = due[other] > due[victim] ? other : victim;
			due[victim] = 0;
		}
		reads += !due[page] && seen[page];
		seen[page] = true;
		due[page] = next[i];
	}
	return reads;
}

/* These are long enough to need several levels of the bitmap of times. */
static void agrees_with_beladys_rule_on_long_traces(void **unused)
{
	static size_t accesses[LONG_COUNT];
	uint64_t seed = 1;

	(void)unused;
	for (size_t frames = 2; frames < LONG_PAGES; frames = frames * 3 + 1) {
		for (int i = 0; i < LONG_COUNT; i++)
			accesses[i] = i % 1000 < 100 ? random_next(&seed) % LONG_PAGES : i % 2U;
		assert_int_equal(optimal_reads(accesses, LONG_COUNT, LONG_PAGES, frames),
				 reads_by_next_use(accesses, frames));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(agrees_with_exhaustive_search),
		cmocka_unit_test(agrees_with_beladys_rule_on_long_traces),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

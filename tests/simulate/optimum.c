// SPDX-License-Identifier: GPL-2.0
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "loader/simulate/optimum.h"
#include "tests/workloads/pattern.h"

#define PAGES 6
#define COUNT 14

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

int main(void)
{
	const struct CMUnitTest tests[] = { cmocka_unit_test(agrees_with_exhaustive_search) };

	return cmocka_run_group_tests(tests, NULL, NULL);
}

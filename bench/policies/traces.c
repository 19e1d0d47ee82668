// SPDX-License-Identifier: GPL-2.0
/* The sizes suit 4,096 local pages. Nothing is tabulated, as a table would take some of them. */
#include "traces.h"

#include <string.h>

#include "tests/workloads/pattern.h"

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))

#define HOT_PAGES 3072
#define SCAN_PAGES 4096
#define MATRIX_ORDER 1600
#define MATRIX_PAGES (MATRIX_ORDER * MATRIX_ORDER * sizeof(double) / 4096)
#define BLOCK_ROWS 80
#define TILE_ROWS 16

static size_t random_below(size_t limit)
{
	static uint64_t state = 1;

	return random_next(&state) % limit;
}

static void touch_randomly(size_t first, size_t pages, size_t count, touch_fn *touch)
{
	while (count--)
		touch(first + random_below(pages), SITE_A);
}

static void sweep(size_t first, size_t pages, enum site site, touch_fn *touch)
{
	for (size_t page = first; page < first + pages; page++)
		touch(page, site);
}

/* Exponent 1: each octave of ranks is equally likely, and rejection shapes the inside. */
static void zipf(size_t pages, touch_fn *touch)
{
	size_t octaves = __builtin_ctzl(pages);

	for (size_t left = 50 * pages; left;) {
		size_t base = 1UL << random_below(octaves);
		size_t rank = base + random_below(base);

		if (random_below(rank) < base) {
			touch(rank * 2654435761 % pages, SITE_A);
			left--;
		}
	}
}

static void scans(size_t pages, touch_fn *touch)
{
	size_t tables = (pages - HOT_PAGES) / SCAN_PAGES;

	for (size_t round = 0; round < 12; round++) {
		touch_randomly(0, HOT_PAGES, 4 * HOT_PAGES, touch);
		sweep(HOT_PAGES + round % tables * SCAN_PAGES, SCAN_PAGES, SITE_B, touch);
	}
}

static void loop(size_t pages, touch_fn *touch)
{
	for (int pass = 0; pass < 20; pass++)
		sweep(0, pages, SITE_A, touch);
}

static void sequential(size_t pages, touch_fn *touch)
{
	for (int pass = 0; pass < 3; pass++)
		sweep(0, pages, SITE_A, touch);
}

/* Each stride visits every page, as a walk by columns does. */
static void strides(size_t pages, touch_fn *touch)
{
	static const int steps[] = { 3, -2, 7 };

	for (size_t i = 0; i < ARRAY_SIZE(steps); i++) {
		size_t length = steps[i] < 0 ? -steps[i] : steps[i];

		for (size_t column = 0; column < length; column++)
			for (size_t page = column; page < pages; page += length)
				touch(steps[i] < 0 ? pages - 1 - page : page, SITE_A);
	}
}

static void phases(size_t pages, touch_fn *touch)
{
	for (size_t phase = 0; phase < 8; phase++)
		touch_randomly(phase * HOT_PAGES % pages, HOT_PAGES, 8 * HOT_PAGES, touch);
}

static void uniform(size_t pages, touch_fn *touch)
{
	touch_randomly(0, pages, 6 * pages, touch);
}

/* @count doubles of the matrix that belongs to @site. */
static void touch_row(enum site site, size_t row, size_t column, size_t count, touch_fn *touch)
{
	size_t first = (row * MATRIX_ORDER + column) * sizeof(double) / 4096;
	size_t last = (row * MATRIX_ORDER + column + count - 1) * sizeof(double) / 4096;

	sweep(site * MATRIX_PAGES + first, last - first + 1, site, touch);
}

/* The pages that C += A * B touches: a block of A's rows at a time, times each tile of B's. */
static void matrix(size_t pages, touch_fn *touch)
{
	(void)pages;
	for (size_t block = 0; block < MATRIX_ORDER; block += BLOCK_ROWS) {
		for (size_t k = 0; k < MATRIX_ORDER; k += TILE_ROWS) {
			touch_row(SITE_B, k, 0, TILE_ROWS * MATRIX_ORDER, touch);
			for (size_t i = block; i < block + BLOCK_ROWS; i++) {
				touch_row(SITE_A, i, k, TILE_ROWS, touch);
				touch_row(SITE_C, i, 0, MATRIX_ORDER, touch);
			}
		}
	}
}

static const struct trace traces[] = {
	{ "zipf", 8192, zipf },	       { "scans", HOT_PAGES + 3 * SCAN_PAGES, scans },
	{ "loop", 5632, loop },	       { "sequential", 16384, sequential },
	{ "strides", 16384, strides }, { "phases", 4 * HOT_PAGES, phases },
	{ "uniform", 8192, uniform },  { "matrix", 3 * MATRIX_PAGES, matrix },
};

const struct trace *trace_named(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(traces); i++)
		if (!strcmp(traces[i].name, name))
			return &traces[i];
	return NULL;
}

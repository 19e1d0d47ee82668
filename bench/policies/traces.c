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
#define MERGE_WAYS 12
#define LINES_PER_PAGE 16
#define SORTED_PAGES 2048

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

/* c[i] = a[i] + b[i] */
static void arrays(size_t pages, touch_fn *touch)
{
	size_t length = pages / 3;

	for (int pass = 0; pass < 4; pass++)
		for (size_t i = 0; i < length; i++)
			for (enum site site = SITE_A; site <= SITE_C; site++)
				touch(site * length + i, site);
}

/* One instruction reads all the inputs, in no fixed turn. */
static void merge(size_t pages, touch_fn *touch)
{
	size_t length = pages / MERGE_WAYS;

	for (int pass = 0; pass < 4; pass++) {
		size_t done[MERGE_WAYS] = { 0 };

		for (size_t left = length * MERGE_WAYS; left;) {
			size_t way = random_below(MERGE_WAYS);

			if (done[way] < length) {
				touch(way * length + done[way]++, SITE_A);
				left--;
			}
		}
	}
}

/* Marking jumps about the heap, but an object is often next to the one that points to it. */
static void mark(size_t pages, touch_fn *touch)
{
	for (size_t left = pages, page = 0; left; left--) {
		page = random_below(2) ? (page + 1) % pages : random_below(pages);
		touch(page, SITE_A);
	}
}

/* A mark and sweep collector. Live and dead objects are swept by different instructions. */
static void collector(size_t pages, touch_fn *touch)
{
	for (int cycle = 0; cycle < 4; cycle++) {
		mark(pages, touch);
		for (size_t page = 0; page < pages; page++)
			touch(page, random_below(2) ? SITE_B : SITE_C);
	}
}

/* Reads one page in five, in order, as a scan through an index does. */
static void sparse(size_t pages, touch_fn *touch)
{
	for (int pass = 0; pass < 12; pass++)
		for (size_t page = 0; page < pages; page++)
			if (!random_below(5))
				touch(page, SITE_A);
}

/* Each merge compares the lines of both its halves, which lie at random in their pages. */
static void sort_range(size_t first, size_t pages, touch_fn *touch)
{
	if (pages > 1) {
		sort_range(first, pages / 2, touch);
		sort_range(first + pages / 2, pages - pages / 2, touch);
	}
	touch_randomly(first, pages, LINES_PER_PAGE * pages, touch);
}

/* The text that a merge sort reads, for one table after another. */
static void sorts(size_t pages, touch_fn *touch)
{
	for (size_t table = 0; table < 12; table++)
		sort_range(table * SORTED_PAGES % pages, SORTED_PAGES, touch);
}

static const struct trace traces[] = {
	{ "zipf", 8192, zipf },
	{ "scans", HOT_PAGES + 3 * SCAN_PAGES, scans },
	{ "loop", 5632, loop },
	{ "sequential", 16384, sequential },
	{ "strides", 16384, strides },
	{ "phases", 4 * HOT_PAGES, phases },
	{ "uniform", 8192, uniform },
	{ "matrix", 3 * MATRIX_PAGES, matrix },
	{ "arrays", 8192, arrays },
	{ "merge", 8192, merge },
	{ "collector", 8192, collector },
	{ "sparse", 16384, sparse },
	{ "sorts", 4 * SORTED_PAGES, sorts },
};

const struct trace *trace_named(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(traces); i++)
		if (!strcmp(traces[i].name, name))
			return &traces[i];
	return NULL;
}

// SPDX-License-Identifier: GPL-2.0
/*
 * placement PAGES SECONDS busy|idle
 *
 * Fills PAGES pages. Then, for each line of input, it touches them for SECONDS and says in JSON
 * where the touches were served. A line is "SET LIFE WRITTEN_PAGES WRITES":
 *
 *   SET            "uniform", or a number of scattered pages to touch by Zipf's law
 *   LIFE           the seconds after which, on average, a page's popularity passes on; 0 for never
 *   WRITTEN_PAGES  the percentage of the pages whose touches are writes
 *   WRITES         the percentage of the other touches that are writes
 *
 * The touches are paced, so that a page gets about as many as one of a real machine's many. In
 * between the program is busy or idle. Linux paces its NUMA scans by CPU time, so it needs it busy.
 */
#include <err.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "bench/meter.h"
#include "tests/workloads/pattern.h"

#define ZIPF_EXPONENT 0.99

enum {
	TOUCHES_PER_PAGE = 4, /* in a second */
	STEPS = 20, /* in a second */
	STEPS_PER_SURVEY = 4,
	NEAR_NODE = 0,
	SPINS = 1024, /* between two readings of the clock */
};

struct pattern {
	size_t set, life, written_pages, writes;
	double exponent;
};

struct page {
	bool near;
	bool awaited; /* promoted, and not touched since */
};

struct tally {
	size_t promoted, used;
	/* In the second half. */
	size_t touches, near_touches, surveys, near_pages, promoted_late;
};

static volatile uint64_t (*memory)[PAGE_WORDS];
static size_t nr_pages;
static struct page *pages;
static void **addresses;
static int *nodes;
static unsigned int *by_rank;
static float *popularity; /* cumulative */
static uint64_t seed = 1;
static bool busy;

static void *allocate(size_t count, size_t size)
{
	void *array = calloc(count, size);

	if (!array)
		err(1, "calloc");
	return array;
}

static void fill(void)
{
	void *region = mmap(NULL, nr_pages * PAGE_BYTES, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (region == MAP_FAILED || madvise(region, nr_pages * PAGE_BYTES, MADV_NOHUGEPAGE))
		err(1, "mmap");
	memory = region;
	pages = allocate(nr_pages, sizeof(*pages));
	addresses = allocate(nr_pages, sizeof(*addresses));
	nodes = allocate(nr_pages, sizeof(*nodes));
	by_rank = allocate(nr_pages, sizeof(*by_rank));
	popularity = allocate(nr_pages, sizeof(*popularity));
	for (size_t page = 0; page < nr_pages; page++) {
		addresses[page] = (char *)region + page * PAGE_BYTES;
		memory[page][0] = page + 1;
	}
}

static void choose_set(size_t size, double exponent)
{
	double sum = 0;

	for (size_t rank = 0; rank < nr_pages; rank++) {
		size_t other = random_next(&seed) % (rank + 1);

		by_rank[rank] = by_rank[other];
		by_rank[other] = rank;
		sum += rank < size ? pow((double)rank + 1, -exponent) : 0;
		popularity[rank] = (float)sum;
	}
}

static size_t draw(void)
{
	float point = (float)(random_next(&seed) >> 40) / (1 << 24) * popularity[nr_pages - 1];
	size_t low = 0, high = nr_pages - 1;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (popularity[middle] < point)
			low = middle + 1;
		else
			high = middle;
	}
	return by_rank[low];
}

static void survey(struct tally *tally, bool counts)
{
	if (syscall(SYS_move_pages, 0, nr_pages, addresses, NULL, nodes, 0))
		err(1, "move_pages");
	for (size_t i = 0; i < nr_pages; i++) {
		bool near = nodes[i] < 0 ? pages[i].near : nodes[i] == NEAR_NODE;
		bool promoted = near && !pages[i].near;

		tally->promoted += promoted;
		tally->promoted_late += promoted && counts;
		pages[i] = (struct page){ near, promoted || (near && pages[i].awaited) };
		tally->near_pages += near && counts;
	}
	tally->surveys += counts;
}

/* Each rank of the set changes places with any other, once in a life on average. */
static void move_set(const struct pattern *pattern)
{
	for (size_t left = pattern->life ? pattern->set / pattern->life / STEPS : 0; left; left--) {
		size_t rank = random_next(&seed) % pattern->set;
		size_t other = random_next(&seed) % nr_pages, page = by_rank[rank];

		by_rank[rank] = by_rank[other];
		by_rank[other] = page;
	}
}

static void touch_some(const struct pattern *pattern, struct tally *tally, bool counts)
{
	for (size_t left = nr_pages * TOUCHES_PER_PAGE / STEPS; left; left--) {
		size_t page = draw();
		bool write = random_next(&seed) % 100 < pattern->writes;

		if (write || page % 100 < pattern->written_pages)
			memory[page][1] = left;
		if (memory[page][0] != page + 1)
			errx(1, "page %zu is wrong", page);
		tally->used += pages[page].awaited;
		pages[page].awaited = false;
		tally->touches += counts;
		tally->near_touches += counts && pages[page].near;
	}
}

static void wait_until(uint64_t ns)
{
	struct timespec time = { (time_t)(ns / 1000000000), (long)(ns % 1000000000) };

	if (!busy)
		clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
	while (now_ns() < ns)
		for (int spin = 0; spin < SPINS; spin++)
			__asm__ volatile(".rept 32; nop; .endr");
}

static struct pattern parse(char *line)
{
	const char *set = strsep(&line, " ");
	struct pattern pattern = { .set = nr_pages };

	if (strcmp(set, "uniform") != 0) {
		pattern.set = number(set, 1, nr_pages);
		pattern.exponent = ZIPF_EXPONENT;
	}
	pattern.life = number(strsep(&line, " ") ?: "", 0, 3600);
	pattern.written_pages = number(strsep(&line, " ") ?: "", 0, 100);
	pattern.writes = number(strsep(&line, " ") ?: "", 0, 100);
	return pattern;
}

static void run(struct pattern pattern, size_t steps)
{
	struct tally tally = { 0 };
	uint64_t start;
	size_t near;

	choose_set(pattern.set, pattern.exponent);
	survey(&tally, false);
	tally.promoted = 0;
	for (size_t i = 0; i < nr_pages; i++)
		pages[i].awaited = false;
	start = now_ns();
	for (size_t step = 1; step <= steps; step++) {
		move_set(&pattern);
		touch_some(&pattern, &tally, step > steps / 2);
		if (step % STEPS_PER_SURVEY == 0)
			survey(&tally, step > steps / 2);
		wait_until(start + step * (1000000000 / STEPS));
	}
	near = tally.near_pages / (tally.surveys ?: 1);
	printf("{\"near_pages\": %zu, \"near_share\": %f, \"best_share\": %f, \"promoted\": %zu, "
	       "\"used\": %zu, \"promoted_late\": %zu, \"seconds\": %f}\n",
	       near, (double)tally.near_touches / (double)tally.touches,
	       near ? popularity[near - 1] / popularity[nr_pages - 1] : 0, tally.promoted,
	       tally.used, tally.promoted_late, (double)(now_ns() - start) / 1e9);
	fflush(stdout);
}

int main(int argc, char **argv)
{
	static const char *const manners[] = { "idle", "busy", NULL };
	char line[64];

	if (argc != 4)
		errx(2, "usage: bench-placement PAGES SECONDS busy|idle");
	nr_pages = number(argv[1], STEPS, 1UL << 24);
	busy = choice(argv[3], manners);
	fill();
	puts("ready");
	fflush(stdout);
	while (fgets(line, sizeof(line), stdin))
		run(parse(line), STEPS * number(argv[2], 1, 3600));
	return 0;
}

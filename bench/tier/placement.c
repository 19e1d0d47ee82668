// SPDX-License-Identifier: GPL-2.0
/*
 * placement PAGES SECONDS
 *
 * Fills PAGES pages. Then, for each line of input, it reads for SECONDS and says in JSON where
 * the reads were served. A line is "uniform", or a number of scattered pages to read by Zipf.
 *
 * The reads are paced, so that a page is read about as often as one of a real machine's many.
 */
#include <err.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "bench/meter.h"
#include "tests/workloads/pattern.h"

#define ZIPF_EXPONENT 0.99

enum {
	READS_PER_PAGE = 4, /* in a second */
	STEPS = 20, /* in a second */
	STEPS_PER_SURVEY = 4,
	NEAR_NODE = 0,
};

struct page {
	bool near;
	bool awaited; /* promoted, and not read since */
};

struct tally {
	size_t promoted, used;
	/* In the second half. */
	size_t reads, near_reads, surveys, near_pages, promoted_late;
};

static volatile uint64_t (*memory)[PAGE_WORDS];
static size_t nr_pages;
static struct page *pages;
static void **addresses;
static int *nodes;
static unsigned int *by_rank;
static float *popularity; /* cumulative */
static uint64_t seed = 1;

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

static void read_some(struct tally *tally, bool counts)
{
	for (size_t left = nr_pages * READS_PER_PAGE / STEPS; left; left--) {
		size_t page = draw();

		if (memory[page][0] != page + 1)
			errx(1, "page %zu is wrong", page);
		tally->used += pages[page].awaited;
		pages[page].awaited = false;
		tally->reads += counts;
		tally->near_reads += counts && pages[page].near;
	}
}

/* Busy, as a program with work to do is: Linux paces its NUMA scans by CPU time. */
static void spin_until(uint64_t ns)
{
	while (now_ns() < ns)
		continue;
}

static void run(const char *set, size_t steps)
{
	bool uniform = !strcmp(set, "uniform");
	struct tally tally = { 0 };
	uint64_t start;
	size_t near;

	choose_set(uniform ? nr_pages : number(set, 1, nr_pages), uniform ? 0 : ZIPF_EXPONENT);
	survey(&tally, false);
	tally.promoted = 0;
	for (size_t i = 0; i < nr_pages; i++)
		pages[i].awaited = false;
	start = now_ns();
	for (size_t step = 1; step <= steps; step++) {
		read_some(&tally, step > steps / 2);
		if (step % STEPS_PER_SURVEY == 0)
			survey(&tally, step > steps / 2);
		spin_until(start + step * (1000000000 / STEPS));
	}
	near = tally.near_pages / (tally.surveys ?: 1);
	printf("{\"near_pages\": %zu, \"near_share\": %f, \"best_share\": %f, \"promoted\": %zu, "
	       "\"used\": %zu, \"promoted_late\": %zu, \"seconds\": %f}\n",
	       near, (double)tally.near_reads / (double)tally.reads,
	       near ? popularity[near - 1] / popularity[nr_pages - 1] : 0, tally.promoted,
	       tally.used, tally.promoted_late, (double)(now_ns() - start) / 1e9);
	fflush(stdout);
}

int main(int argc, char **argv)
{
	char line[32];

	if (argc != 3)
		errx(2, "usage: bench-placement PAGES SECONDS");
	nr_pages = number(argv[1], STEPS, 1UL << 24);
	fill();
	puts("ready");
	fflush(stdout);
	while (fgets(line, sizeof(line), stdin))
		run(strtok(line, "\n") ?: "", STEPS * number(argv[2], 1, 3600));
	return 0;
}

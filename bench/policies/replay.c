// SPDX-License-Identifier: GPL-2.0
/*
 * replay TRACE         writes every page once, then follows the trace and checks what it reads
 * replay TRACE FRAMES  prints Belady's optimum for the same accesses
 */
#include <err.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "belady.h"
#include "tests/workloads/pattern.h"
#include "traces.h"

static volatile uint64_t (*memory)[PAGE_WORDS];
static size_t *accesses;
static size_t nr_accesses;

/* Never zero: a page of zeros is not stored, and so never read. */
static uint64_t mark(size_t page)
{
	return page + 1;
}

/* noipa keeps the compiler from folding the three into one instruction pointer. */
#define DEFINE_LOAD(name)                                        \
	static __attribute__((noipa)) uint64_t name(size_t page) \
	{                                                        \
		return memory[page][0];                          \
	}

DEFINE_LOAD(load_a)
DEFINE_LOAD(load_b)
DEFINE_LOAD(load_c)

static void check(size_t page, enum site site)
{
	uint64_t word = site == SITE_A ? load_a(page) :
			site == SITE_B ? load_b(page) :
					 load_c(page);

	if (word != mark(page))
		errx(1, "page %zu holds %#lx", page, word);
}

static void run(const struct trace *trace)
{
	size_t size = trace->pages * sizeof(*memory);
	void *region = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (region == MAP_FAILED || madvise(region, size, MADV_NOHUGEPAGE))
		err(1, "cannot map %zu pages", trace->pages);
	memory = region;
	for (size_t page = 0; page < trace->pages; page++)
		memory[page][0] = mark(page);
	trace->follow(trace->pages, check);
}

static void record(size_t page, enum site site)
{
	static size_t capacity;

	(void)site;
	if (nr_accesses == capacity) {
		capacity = 2 * capacity + 4096;
		accesses = reallocarray(accesses, capacity, sizeof(*accesses));
		if (!accesses)
			err(1, "cannot record the trace");
	}
	accesses[nr_accesses++] = page;
}

static void print_optimum(const struct trace *trace, size_t frames)
{
	for (size_t page = 0; page < trace->pages; page++)
		record(page, SITE_A);
	trace->follow(trace->pages, record);
	printf("%zu\n", belady_reads(accesses, nr_accesses, trace->pages, frames));
}

int main(int argc, char **argv)
{
	const struct trace *trace = argc > 1 ? trace_named(argv[1]) : NULL;
	size_t frames = argc > 2 ? strtoul(argv[2], NULL, 10) : 0;

	if (!trace || argc > 3 || (argc == 3 && !frames))
		errx(2, "usage: replay TRACE [FRAMES]; traces.c names the traces");
	if (frames)
		print_optimum(trace, frames);
	else
		run(trace);
	return 0;
}

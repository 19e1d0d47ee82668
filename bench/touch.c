// SPDX-License-Identifier: GPL-2.0
/*
 * touch MIB THREADS TOUCHES random|sequential|phases read|write base|huge
 *
 * Fills a region. Then each line of input gives a number of threads, up to THREADS, which share
 * TOUCHES checked page touches equally. Equal shares matter: timed by the clock, one thread can
 * starve while the other runs from memory, and the sum looks excellent. For the same reason random
 * touches range over the whole region. Each thread changes only its own word of a page, so it
 * knows what to expect there.
 *
 * With phases, nine touches in ten go to a third of the region, and half way through to the next.
 */
#include <err.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "meter.h"

enum {
	PAGE_BYTES = 4096,
	PAGE_WORDS = PAGE_BYTES / sizeof(uint64_t),
	MAX_THREADS = 256,
	/* A prime, so that the samples do not fall in step with anybody's batches. */
	SAMPLE_EVERY = 7,
};

struct worker {
	pthread_t thread;
	size_t id;
	size_t cursor;
	uint32_t *versions;
	uint64_t draws;
	size_t touches;
	uint64_t *latencies;
} __attribute__((aligned(64)));

static volatile uint64_t *region;
static uint64_t *latencies;
static struct worker workers[MAX_THREADS];
static size_t max_threads, nr_threads, nr_pages, pages_each, phases;
static enum {
	RANDOM,
	SEQUENTIAL,
	PHASES
} order;
static bool writing;

/* Half of a page is noise and half repeats, so that it compresses by about two. */
static uint64_t content(size_t page, size_t word)
{
	return word < PAGE_WORDS / 2 ? mix(page * PAGE_WORDS + word + 1) : ~page;
}

static void touch(struct worker *worker, size_t page, size_t word)
{
	volatile uint64_t *words = region + page * PAGE_WORDS;
	uint64_t expected = content(page, worker->id) + worker->versions[page];
	uint64_t found;

	/* One instruction, so that the fault is a write fault. */
	if (writing) {
		found = __atomic_fetch_add(words + worker->id, 1, __ATOMIC_RELAXED);
		worker->versions[page]++;
	} else {
		found = words[worker->id];
	}
	if (found != expected || words[word] != content(page, word))
		errx(1, "wrong data in page %zu", page);
}

static size_t next_page(struct worker *worker, uint64_t draw, bool second_half)
{
	size_t third = nr_pages / 3;

	if (order == SEQUENTIAL)
		return worker->id * pages_each + worker->cursor++ % pages_each;
	if (order == PHASES && draw % 10)
		return (phases + second_half) % 3 * third + (draw >> 16) % third;
	return (draw >> 16) % nr_pages;
}

static void *work(void *argument)
{
	struct worker *worker = argument;

	for (size_t i = 0; i < worker->touches; i++) {
		uint64_t draw = mix(++worker->draws);
		size_t page = next_page(worker, draw, 2 * i >= worker->touches);
		uint64_t start = i % SAMPLE_EVERY ? 0 : now_ns();

		touch(worker, page, max_threads + draw % (PAGE_WORDS - max_threads));
		if (start)
			worker->latencies[i / SAMPLE_EVERY] = now_ns() - start;
	}
	return NULL;
}

static size_t samples_in(size_t touches)
{
	return (touches + SAMPLE_EVERY - 1) / SAMPLE_EVERY;
}

static void run_workers(size_t touches_each)
{
	for (size_t i = 0; i < nr_threads; i++) {
		workers[i].touches = touches_each;
		workers[i].latencies = latencies + i * samples_in(touches_each);
		if (pthread_create(&workers[i].thread, NULL, work, &workers[i]))
			errx(1, "cannot start a thread");
	}
	for (size_t i = 0; i < nr_threads; i++)
		pthread_join(workers[i].thread, NULL);
}

static void measure(size_t touches)
{
	size_t touches_each = touches / nr_threads;
	uint64_t start = now_ns();

	pages_each = nr_pages / nr_threads;
	run_workers(touches_each);
	report(nr_threads * touches_each, now_ns() - start, latencies,
	       nr_threads * samples_in(touches_each));
	phases++;
}

/* All but the region is locked, so that whatever moves is a page of the region. */
static void set_up(size_t pages, size_t touches, bool huge)
{
	size_t bytes = pages * PAGE_BYTES;
	uint32_t *versions;
	void *memory;

	if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT))
		err(1, "mlockall");
	versions = calloc(max_threads * pages, sizeof(*versions));
	latencies = calloc(samples_in(touches) + max_threads, sizeof(*latencies));
	memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (!versions || !latencies || memory == MAP_FAILED || munlock(memory, bytes) ||
	    madvise(memory, bytes, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE))
		err(1, "cannot set up %zu pages", pages);

	region = memory;
	for (size_t page = 0; page < pages; page++)
		for (size_t word = 0; word < PAGE_WORDS; word++)
			region[page * PAGE_WORDS + word] = content(page, word);

	nr_pages = pages;
	for (size_t i = 0; i < max_threads; i++) {
		workers[i].id = i;
		workers[i].versions = versions + i * pages;
		workers[i].draws = (uint64_t)i << 48;
	}
}

int main(int argc, char **argv)
{
	static const char *const orders[] = { "random", "sequential", "phases", NULL };
	static const char *const accesses[] = { "read", "write", NULL };
	static const char *const page_sizes[] = { "base", "huge", NULL };
	size_t pages, touches;
	char line[16];

	if (argc != 7)
		errx(2, "usage: MIB THREADS TOUCHES random|sequential|phases read|write base|huge");
	pages = number(argv[1], 1, 1 << 24) * ((1 << 20) / PAGE_BYTES);
	max_threads = number(argv[2], 1, MAX_THREADS);
	touches = number(argv[3], max_threads, 1UL << 36);
	order = choice(argv[4], orders);
	writing = choice(argv[5], accesses);

	set_up(pages, touches, choice(argv[6], page_sizes));
	puts("ready");
	fflush(stdout);
	while (fgets(line, sizeof(line), stdin)) {
		nr_threads = number(line, 1, max_threads);
		measure(touches);
	}
	return 0;
}

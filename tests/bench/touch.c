// SPDX-License-Identifier: GPL-2.0
/*
 * touch MIB THREADS TOUCHES random|sequential read|write base|huge
 *
 * Fills a region and warms up. Then, for each line of input, the threads share TOUCHES checked
 * page touches equally and one line of JSON reports on them. Equal shares matter: timed by the
 * clock, one thread can starve while the other runs from memory, and the sum looks excellent.
 * For the same reason random touches range over the whole region. Each thread changes only its
 * own word of a page, so it knows what to expect there.
 */
#include <err.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>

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
static size_t nr_threads, nr_pages, pages_each;
static bool sequential, writing;

static uint64_t now_ns(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000ULL + time.tv_nsec;
}

static uint64_t mix(uint64_t x)
{
	x = (x ^ x >> 31) * 0x9e3779b97f4a7c15ULL;
	x = (x ^ x >> 29) * 0xd6e8feb86659fd93ULL;
	return x ^ x >> 32;
}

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

static void *work(void *argument)
{
	struct worker *worker = argument;

	for (size_t i = 0; i < worker->touches; i++) {
		uint64_t draw = mix(++worker->draws);
		size_t page = sequential ? worker->id * pages_each + worker->cursor++ % pages_each :
					   (draw >> 16) % nr_pages;
		uint64_t start = i % SAMPLE_EVERY ? 0 : now_ns();

		touch(worker, page, nr_threads + draw % (PAGE_WORDS - nr_threads));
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

static int ascending(const void *left, const void *right)
{
	const uint64_t *a = left, *b = right;

	return (*a > *b) - (*a < *b);
}

static double percentile_us(size_t samples, size_t percent)
{
	size_t rank = samples * percent / 100;

	return latencies[rank] / 1e3;
}

static void measure(size_t touches_each)
{
	size_t samples = nr_threads * samples_in(touches_each);
	struct rusage before, after;
	uint64_t elapsed;

	getrusage(RUSAGE_SELF, &before);
	elapsed = now_ns();
	run_workers(touches_each);
	elapsed = now_ns() - elapsed;
	getrusage(RUSAGE_SELF, &after);

	qsort(latencies, samples, sizeof(*latencies), ascending);
	printf("{\"touches_per_second\": %.0f, \"p50_us\": %.1f, \"p99_us\": %.1f, "
	       "\"major_faults\": %ld, \"minor_faults\": %ld}\n",
	       nr_threads * touches_each * 1e9 / elapsed, percentile_us(samples, 50),
	       percentile_us(samples, 99), after.ru_majflt - before.ru_majflt,
	       after.ru_minflt - before.ru_minflt);
}

/* All but the region is locked, so that whatever moves is a page of the region. */
static void set_up(size_t pages, size_t touches_each, bool huge)
{
	size_t bytes = pages * PAGE_BYTES;
	uint32_t *versions;
	void *memory;

	if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT))
		err(1, "mlockall");
	versions = calloc(nr_threads * pages, sizeof(*versions));
	latencies = calloc(nr_threads * samples_in(touches_each + pages), sizeof(*latencies));
	memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (!versions || !latencies || memory == MAP_FAILED || munlock(memory, bytes) ||
	    madvise(memory, bytes, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE))
		err(1, "cannot set up %zu pages", pages);

	region = memory;
	for (size_t page = 0; page < pages; page++)
		for (size_t word = 0; word < PAGE_WORDS; word++)
			region[page * PAGE_WORDS + word] = content(page, word);

	nr_pages = pages;
	pages_each = pages / nr_threads;
	for (size_t i = 0; i < nr_threads; i++) {
		workers[i].id = i;
		workers[i].versions = versions + i * pages;
		workers[i].draws = (uint64_t)i << 48;
	}
}

static size_t number(const char *text, size_t least, size_t most)
{
	char *end;
	size_t value = strtoul(text, &end, 10);

	if (*end || value < least || value > most)
		errx(2, "'%s' is not a number from %zu to %zu", text, least, most);
	return value;
}

static bool is_second(const char *text, const char *first, const char *second)
{
	if (strcmp(text, first) && strcmp(text, second))
		errx(2, "'%s' is neither %s nor %s", text, first, second);
	return !strcmp(text, second);
}

int main(int argc, char **argv)
{
	size_t pages, touches_each;
	char line[16];

	if (argc != 7)
		errx(2, "usage: MIB THREADS TOUCHES random|sequential read|write base|huge");
	pages = number(argv[1], 1, 1 << 24) * ((1 << 20) / PAGE_BYTES);
	nr_threads = number(argv[2], 1, MAX_THREADS);
	touches_each = number(argv[3], nr_threads, 1UL << 36) / nr_threads;
	sequential = is_second(argv[4], "random", "sequential");
	writing = is_second(argv[5], "read", "write");

	setlinebuf(stdout);
	set_up(pages, touches_each, is_second(argv[6], "base", "huge"));
	run_workers(pages_each);
	puts("ready");
	while (fgets(line, sizeof(line), stdin))
		measure(touches_each);
	return 0;
}

// SPDX-License-Identifier: GPL-2.0
/*
 * stall PAGES GAP_NS
 *
 * Fills PAGES pages and prints their address. A thread on the last CPU then writes to them at
 * random, GAP_NS apart, and times each store. Each line of input is a command:
 *
 *   write   has the thread write, and answers once it has written every page
 *   rest    has it stop
 *   reset   forgets the times so far
 *   report  checks that no write was lost, and gives the times
 *
 * A page's stall is the time of its slowest store. The time lost is that of all the thread's
 * pauses, in a store or between two, and so takes in the interrupts that it gets.
 */
#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "bench/meter.h"
#include "tests/workloads/pattern.h"

/* Longer than a store and two readings of the clock ever take undisturbed. */
#define PAUSE_NS 1000

enum command {
	WRITE,
	REST,
	RESET,
	REPORT
};

struct page {
	uint64_t writes;
	uint64_t slowest_ns;
};

static volatile uint64_t (*memory)[PAGE_WORDS];
static struct page *pages;
static size_t nr_pages;
static uint64_t gap_ns, lost_ns, began_ns, last_ns;
static atomic_bool writing, resting;
static atomic_size_t laps;

static uint64_t tick(void)
{
	uint64_t now = now_ns(), pause = now - last_ns;

	lost_ns += pause > PAUSE_NS ? pause : 0;
	last_ns = now;
	return pause;
}

/* Each lap visits every page once, in an order of its own. The count is a power of two. */
static void write_lap(void)
{
	size_t page = mix(laps), stride = mix(~laps) | 1;

	for (size_t i = 0; i < nr_pages; i++) {
		uint64_t due = last_ns + gap_ns, ns;

		page = (page + stride) % nr_pages;
		pages[page].writes++;
		do
			tick();
		while (last_ns < due);
		memory[page][0]++;
		ns = tick();
		if (ns > pages[page].slowest_ns)
			pages[page].slowest_ns = ns;
	}
	laps++;
}

static void *write_pages(void *unused)
{
	cpu_set_t cpus;

	(void)unused;
	CPU_ZERO(&cpus);
	CPU_SET(sysconf(_SC_NPROCESSORS_ONLN) - 1, &cpus);
	if (sched_setaffinity(0, sizeof(cpus), &cpus))
		err(1, "sched_setaffinity");
	for (;;) {
		resting = false;
		last_ns = now_ns();
		while (writing)
			write_lap();
		resting = true;
		while (!writing)
			usleep(1000);
	}
	return NULL;
}

static void set_writing(bool on)
{
	size_t goal = laps + 2;

	writing = on;
	while (on ? laps < goal : !resting)
		usleep(1000);
}

static void report_stalls(void)
{
	printf("{\"lost_ns\": %lu, \"elapsed_ns\": %lu, \"stalls_ns\": [", lost_ns,
	       last_ns - began_ns);
	for (size_t page = 0; page < nr_pages; page++) {
		if (memory[page][0] != pages[page].writes)
			errx(1, "page %zu has lost a write", page);
		printf("%s%lu", page ? "," : "", pages[page].slowest_ns);
	}
	puts("]}");
}

static void obey(enum command command)
{
	bool was_writing = writing;

	set_writing(command == WRITE);
	if (command == REPORT)
		return report_stalls();
	if (command == RESET) {
		for (size_t page = 0; page < nr_pages; page++)
			pages[page].slowest_ns = 0;
		lost_ns = 0;
		began_ns = now_ns();
		set_writing(was_writing);
	}
	puts("{}");
}

int main(int argc, char **argv)
{
	static const char *const commands[] = { "write", "rest", "reset", "report", NULL };
	pthread_t writer;
	char line[16];

	if (argc != 3)
		errx(2, "usage: bench-stall PAGES GAP_NS");
	nr_pages = number(argv[1], 1, 1UL << 24);
	if (nr_pages & (nr_pages - 1))
		errx(2, "%zu is not a power of two", nr_pages);
	gap_ns = number(argv[2], 0, 1000000000);
	memory = mmap(NULL, nr_pages * PAGE_BYTES, PROT_READ | PROT_WRITE,
		      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	pages = calloc(nr_pages, sizeof(*pages));
	if (memory == MAP_FAILED || !pages ||
	    madvise((void *)memory, nr_pages * PAGE_BYTES, MADV_NOHUGEPAGE))
		err(1, "%zu pages", nr_pages);
	for (size_t page = 0; page < nr_pages; page++)
		memory[page][1] = page + 1;
	if (pthread_create(&writer, NULL, write_pages, NULL))
		errx(1, "cannot start a thread");
	printf("%lu\nready\n", (uintptr_t)memory);
	fflush(stdout);
	while (fgets(line, sizeof(line), stdin)) {
		obey(choice(line, commands));
		fflush(stdout);
	}
	return 0;
}

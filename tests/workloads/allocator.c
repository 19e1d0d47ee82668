// SPDX-License-Identifier: GPL-2.0
/*
 * allocator WAY SIZE THREADS: takes SIZE bytes as fast as it can, in THREADS threads at once. WAY
 * is touch, huge, populate, or write, which goes to a file in tmpfs. It answers "ok" at the start
 * and after each line of input: "allocate", "verify", "peek", "soon" or "willneed".
 *
 * checkmem writes every byte as it goes, which gives the evictors time to keep up. Here a page
 * holds its number and then zeros.
 */
#include <err.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "kernel/uapi/farmem_hints.h"
#include "pattern.h"

#define MAX_THREADS 256

static const char *way;
static size_t size, threads;
static char *region;
static int file = -1;
static atomic_size_t started;
static pthread_barrier_t start;

static void stamp(void *page, size_t offset)
{
	*(uint64_t *)page = offset / PAGE_BYTES + 1;
}

static void *allocate_share(void *data)
{
	size_t share = size / threads, first = atomic_fetch_add(&started, 1) * share;
	uint64_t words[PAGE_WORDS] = {};

	(void)data;
	pthread_barrier_wait(&start);
	if (!strcmp(way, "populate") && madvise(region + first, share, MADV_POPULATE_WRITE))
		err(1, "madvise");
	for (size_t offset = first; offset < first + share; offset += PAGE_BYTES) {
		stamp(region ? region + offset : (void *)words, offset);
		if (!region && pwrite(file, words, PAGE_BYTES, (off_t)offset) != PAGE_BYTES)
			err(1, "write");
	}
	return NULL;
}

static void allocate(void)
{
	pthread_t workers[MAX_THREADS];

	started = 0;
	pthread_barrier_init(&start, NULL, threads);
	for (size_t i = 0; i < threads; i++)
		if (pthread_create(&workers[i], NULL, allocate_share, NULL))
			errx(1, "cannot start a thread");
	for (size_t i = 0; i < threads; i++)
		pthread_join(workers[i], NULL);
}

static void verify(void)
{
	uint64_t expected[PAGE_WORDS] = {}, copy[PAGE_WORDS];

	for (size_t offset = 0; offset < size; offset += PAGE_BYTES) {
		stamp(expected, offset);
		if (!region && pread(file, copy, PAGE_BYTES, (off_t)offset) != PAGE_BYTES)
			err(1, "read");
		if (memcmp(region ? region + offset : (void *)copy, expected, PAGE_BYTES) != 0)
			errx(1, "page %zu is wrong", offset / PAGE_BYTES);
	}
}

static void peek(void)
{
	for (size_t offset = 0; offset < size; offset += PAGE_BYTES)
		(void)*(volatile char *)(region + offset);
}

static void hint_soon(void)
{
	struct farmem_hint hint = { (uintptr_t)region, size, FARMEM_MARK_SOON, 0 };
	int device = open(FARMEM_HINTS_PATH, O_RDONLY);

	if (device < 0 || ioctl(device, FARMEM_HINT, &hint))
		err(1, FARMEM_HINTS_PATH);
	close(device);
}

static void map_region(void)
{
	region = mmap(NULL, size + HUGE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS,
		      -1, 0);
	if (region == MAP_FAILED)
		err(1, "mmap");
	region += -(uintptr_t)region % HUGE_BYTES;
	if (madvise(region, size, strcmp(way, "huge") ? MADV_NOHUGEPAGE : MADV_HUGEPAGE))
		err(1, "madvise");
}

static void open_file(void)
{
	file = open("/dev/shm", O_RDWR | O_TMPFILE, 0600);
	if (file < 0)
		err(1, "/dev/shm");
}

static void obey(const char *line)
{
	if (!strcmp(line, "allocate\n"))
		allocate();
	else if (!strcmp(line, "verify\n"))
		verify();
	else if (!strcmp(line, "peek\n"))
		peek();
	else if (!strcmp(line, "soon\n"))
		hint_soon();
	else if (strcmp(line, "willneed\n") != 0)
		errx(2, "no command %s", line);
	else if (madvise(region, size, MADV_WILLNEED))
		err(1, "madvise");
}

int main(int argc, char **argv)
{
	static char input[64], output[64];
	char line[16];

	if (argc == 4) {
		way = argv[1];
		size = strtoul(argv[2], NULL, 10);
		threads = strtoul(argv[3], NULL, 10);
	}
	if (!threads || threads > MAX_THREADS || size % (threads * PAGE_BYTES))
		errx(2, "usage: allocator WAY SIZE THREADS, with whole pages for each thread");
	/* So that it can take a command while its reads are held back. */
	setvbuf(stdin, input, _IOFBF, sizeof(input));
	setvbuf(stdout, output, _IOFBF, sizeof(output));
	if (mlockall(MCL_CURRENT))
		err(1, "mlockall");
	if (!strcmp(way, "write"))
		open_file();
	else
		map_region();
	while (puts("ok") >= 0 && !fflush(stdout) && fgets(line, sizeof(line), stdin))
		obey(line);
	return 0;
}

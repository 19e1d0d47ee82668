// SPDX-License-Identifier: GPL-2.0
/*
 * replay TRACE          writes every page once, then follows the trace and checks what it reads
 * replay TRACE --print  prints the same accesses, for farmemctl simulate
 */
#include <err.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "tests/workloads/pattern.h"
#include "traces.h"

#define TEXT_ADDRESS 0x7f0000000000
#define TEXT_IP 0x401000

static volatile uint64_t (*memory)[PAGE_WORDS];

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

static void print_access(size_t page, enum site site)
{
	printf("%#zx,%#x\n", TEXT_ADDRESS + page * sizeof(*memory), TEXT_IP + site * 16);
}

static void print(const struct trace *trace)
{
	puts("address,ip");
	for (size_t page = 0; page < trace->pages; page++)
		print_access(page, SITE_A);
	trace->follow(trace->pages, print_access);
	if (fflush(stdout) || ferror(stdout))
		err(1, "cannot print the trace");
}

int main(int argc, char **argv)
{
	const struct trace *trace = argc > 1 ? trace_named(argv[1]) : NULL;

	if (!trace || argc > 3 || (argc == 3 && strcmp(argv[2], "--print") != 0))
		errx(2, "usage: replay TRACE [--print]; traces.c names the traces");
	if (argc == 3)
		print(trace);
	else
		run(trace);
	return 0;
}

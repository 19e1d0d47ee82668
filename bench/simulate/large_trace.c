// SPDX-License-Identifier: GPL-2.0
/* large-trace PATTERN: prints a pass over 64 GiB, and then as many accesses in that pattern. */
#include <err.h>
#include <stdio.h>
#include <string.h>

#include "tests/workloads/pattern.h"

#define ORDER 24
#define PAGES (1ULL << ORDER)
#define FIRST_ADDRESS 0x7e0000000000ULL

static uint64_t state = 1;

static uint64_t sequential(uint64_t i)
{
	return i;
}

static uint64_t uniform(uint64_t i)
{
	(void)i;
	return random_next(&state) % PAGES;
}

/* Each octave of ranks is equally likely, and the ranks are scattered. */
static uint64_t zipf(uint64_t i)
{
	uint64_t octave = 1ULL << random_next(&state) % ORDER;

	return (octave + uniform(i) % octave) * 2654435761 % PAGES;
}

static void print(uint64_t (*pattern)(uint64_t))
{
	for (uint64_t i = 0; i < PAGES; i++)
		printf("%#llx\n", FIRST_ADDRESS + pattern(i) * 4096);
}

int main(int argc, char **argv)
{
	const char *name = argc == 2 ? argv[1] : "";
	uint64_t (*pattern)(uint64_t) = !strcmp(name, "zipf")	    ? zipf :
					!strcmp(name, "uniform")    ? uniform :
					!strcmp(name, "sequential") ? sequential :
								      NULL;

	if (!pattern)
		errx(2, "usage: large-trace zipf|uniform|sequential");
	print(sequential);
	print(pattern);
	if (fflush(stdout) || ferror(stdout))
		err(1, "cannot print the trace");
	return 0;
}

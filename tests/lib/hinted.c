// SPDX-License-Identifier: GPL-2.0
/*
 * lib-hinted MIB MIB: two regions of ordinary memory, 0 and 1, in a process
 * without privileges. Each command on standard input is answered with a number.
 *
 *	advise REGION ADVICE, tag REGION TAG	the call's result
 *	use REGION				checks a word of each page, or first writes it
 *	local REGION				the share of its pages that is local, in percent
 */
#include <libfarmem/hints.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>

#include "support.h"
#include "tests/workloads/pagemap.h"

#define NOBODY 65534
#define PAGE_WORDS (PAGE_BYTES / sizeof(uint64_t))

static struct region {
	uint64_t *words, *entries;
	size_t pages;
	bool written;
} regions[2];

static long use(struct region *region)
{
	for (size_t page = 0; page < region->pages; page++) {
		uint64_t *word = &region->words[page * PAGE_WORDS];

		if (!region->written)
			*word = (uintptr_t)word;
		expect(*word == (uintptr_t)word);
	}
	region->written = true;
	return 0;
}

static long local_share(struct region *region)
{
	size_t local = 0;

	expect(pagemap_read(region->words, region->pages, region->entries));
	for (size_t page = 0; page < region->pages; page++)
		local += !pagemap_is_far(region->entries[page]);
	return 100 * local / (region->pages ?: 1);
}

static long obey(char *line)
{
	char *rest = line + strcspn(line, " ");
	struct region *region = &regions[!!strtoul(rest, &rest, 10)];
	unsigned int number = strtoul(rest, NULL, 10);

	if (*line == 'a')
		return farmem_advise(region->words, region->pages * PAGE_BYTES, number);
	if (*line == 't')
		return farmem_tag(region->words, region->pages * PAGE_BYTES, number);
	return *line == 'u' ? use(region) : local_share(region);
}

int main(int argc, char **argv)
{
	char line[64];

	expect(argc == 3);
	expect(getuid() || (!setuid(NOBODY) && !prctl(PR_SET_DUMPABLE, 1)));
	for (int i = 0; i < 2; i++) {
		size_t size = strtoul(argv[i + 1], NULL, 10) * MIB;
		void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS,
				    -1, 0);

		expect(memory != MAP_FAILED);
		regions[i] = (struct region){ memory, zeroed(size / PAGE_BYTES, sizeof(uint64_t)),
					      size / PAGE_BYTES, false };
	}
	while (fgets(line, sizeof(line), stdin)) {
		printf("%ld\n", obey(line));
		fflush(stdout);
	}
	return 0;
}

// SPDX-License-Identifier: GPL-2.0
/*
 * reader FILE SIZE HOT read|map: fills FILE with SIZE bytes, and then goes over the first HOT of
 * them five times a second. At each line of input it checks the whole file, and answers "ok".
 */
#include <err.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define PAGE_BYTES 4096
#define PAGE_WORDS (PAGE_BYTES / sizeof(long))
#define PAUSE_MS 200

static void fill(int fd, long pages)
{
	for (long page = 0; page < pages; page++) {
		long words[PAGE_WORDS] = { page + 1, [PAGE_WORDS - 1] = ~page };

		if (write(fd, words, sizeof(words)) != sizeof(words))
			err(1, "write");
	}
	if (fsync(fd))
		err(1, "fsync");
}

static void check(int fd, const long *map, long pages)
{
	for (long page = 0; page < pages; page++) {
		long copy[PAGE_WORDS];
		const long *words = map ? map + page * PAGE_WORDS : copy;

		if (!map && pread(fd, copy, sizeof(copy), page * PAGE_BYTES) != sizeof(copy))
			err(1, "read");
		if (words[0] != page + 1 || words[PAGE_WORDS - 1] != ~page)
			errx(1, "page %ld is wrong", page);
	}
}

int main(int argc, char **argv)
{
	struct pollfd input = { .fd = STDIN_FILENO, .events = POLLIN };
	int fd = argc == 5 ? open(argv[1], O_RDWR | O_CREAT | O_TRUNC, 0600) : -1;
	const long *map = NULL;
	long pages, hot;
	char line[16];

	if (fd < 0)
		errx(2, "usage: reader FILE SIZE HOT read|map, for a FILE that can be made");
	pages = strtol(argv[2], NULL, 10) / PAGE_BYTES;
	hot = strtol(argv[3], NULL, 10) / PAGE_BYTES;
	fill(fd, pages);
	if (!strcmp(argv[4], "map"))
		map = mmap(NULL, pages * PAGE_BYTES, PROT_READ, MAP_SHARED, fd, 0);
	if (map == MAP_FAILED)
		err(1, "mmap");
	do {
		check(fd, map, pages);
		puts("ok");
		fflush(stdout);
		while (!poll(&input, 1, PAUSE_MS))
			check(fd, map, hot);
	} while (fgets(line, sizeof(line), stdin));
	return 0;
}

// SPDX-License-Identifier: GPL-2.0
/*
 * headroom CGROUP BYTES [LIMIT]
 *
 * Stock Linux's answer to an evictor: a spare thread that keeps the cgroup BYTES below its
 * memory.max, or the file LIMIT, so that the application seldom has to reclaim for itself.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
	STEPS = 4,
	REST_US = 1000
};

static int open_file(const char *name, int flags)
{
	int fd = open(name, flags);

	if (fd < 0)
		err(1, "%s", name);
	return fd;
}

static long read_number(int fd)
{
	char text[32] = "";

	if (pread(fd, text, sizeof(text) - 1, 0) < 0)
		err(1, "read");
	return strtol(text, NULL, 10);
}

int main(int argc, char **argv)
{
	long headroom, limit;
	int current, reclaim, length;
	char step[32];

	if (argc != 3 && argc != 4)
		errx(2, "usage: CGROUP BYTES [LIMIT]");
	if (chdir(argv[1]))
		err(1, "%s", argv[1]);
	headroom = strtol(argv[2], NULL, 10);
	length = snprintf(step, sizeof(step), "%ld", headroom / STEPS);
	limit = read_number(open_file(argc == 4 ? argv[3] : "memory.max", O_RDONLY));
	current = open_file("memory.current", O_RDONLY);
	reclaim = open_file("memory.reclaim", O_WRONLY);

	for (;;) {
		if (limit - read_number(current) > headroom)
			usleep(REST_US);
		else if (write(reclaim, step, length) < 0 && errno != EAGAIN)
			err(1, "memory.reclaim");
	}
}

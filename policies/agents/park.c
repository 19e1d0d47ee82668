// SPDX-License-Identifier: GPL-2.0
/*
 * An agent for a service that sleeps between bursts of work, and whose operator knows when they
 * come. It runs beside the policy `relay`, and takes a command from each line of its input:
 *
 *   park   evicts all of the cgroup's memory
 *   wake   fetches the pages that have faulted since the agent began, the earliest first
 *
 * Outside the tree: cc park.c -lbpf -o park
 */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <err.h>
#include <errno.h>
#include <farmem/farmem_agent.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <poll.h>
#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#define PAGE_SHIFT 12
#define USER_PAGES ((1ULL << (47 - PAGE_SHIFT)) - 1)
/* 16 GiB. Later faults are not remembered. */
#define MAX_PAGES (1 << 22)
/* What the module reads with one request. */
#define LIST_PAGES 64
#define BUSY_PAUSE_US 1000

struct page {
	__u64 address;
	__u64 pid;
};

static int device;
static __u64 cgroup_id;

static struct page pages[MAX_PAGES]; /* in the order of their first faults */
static size_t nr_pages;
static void *known_pages; /* the same, for tsearch() */

static int compare_pages(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct page));
}

static int remember_fault(void *context, void *record, size_t size)
{
	const struct farmem_relayed_fault *fault = record;
	struct page **found;

	if (nr_pages == MAX_PAGES)
		return 0;
	pages[nr_pages] = (struct page){ fault->address >> PAGE_SHIFT << PAGE_SHIFT, fault->pid };
	found = tsearch(&pages[nr_pages], &known_pages, compare_pages);
	if (!found)
		errx(1, "out of memory");
	nr_pages += *found == &pages[nr_pages];
	return 0;
}

/* A process may exit at any time, so it is no error if it has. */
static void give(struct farmem_order order)
{
	order.cgroup_id = cgroup_id;
	while (ioctl(device, FARMEM_ORDER, &order) && errno != ESRCH) {
		if (errno == ENOENT)
			errx(1, "the cgroup is no longer attached");
		if (errno != EBUSY)
			err(1, "the module refuses an order");
		usleep(BUSY_PAUSE_US);
	}
}

static int park_processes(const char *path, const struct stat *file, int type, struct FTW *place)
{
	FILE *pids = strcmp(path + place->base, "cgroup.procs") ? NULL : fopen(path, "re");
	char line[16];

	if (!pids)
		return 0;
	while (fgets(line, sizeof(line), pids))
		give((struct farmem_order){ .action = FARMEM_ORDER_EVICT,
					    .pid = strtoul(line, NULL, 10),
					    .pages = USER_PAGES });
	fclose(pids);
	return 0;
}

static void wake(void)
{
	for (size_t next = 0; next < nr_pages;) {
		__u64 addresses[LIST_PAGES], pid = pages[next].pid, nr = 0;

		while (next < nr_pages && pages[next].pid == pid && nr < LIST_PAGES)
			addresses[nr++] = pages[next++].address;
		give((struct farmem_order){ .action = FARMEM_ORDER_PREFETCH_PAGES,
					    .pid = pid,
					    .address = (__u64)addresses,
					    .pages = nr });
	}
}

static void obey(const char *command, const char *cgroup)
{
	if (!strcmp(command, "park")) {
		if (nftw(cgroup, park_processes, 16, FTW_PHYS))
			err(1, "cannot list the processes in %s", cgroup);
		puts("parking");
	} else if (!strcmp(command, "wake")) {
		wake();
		printf("waking %zu pages\n", nr_pages);
	} else {
		warnx("no command '%s'; give park or wake", command);
	}
}

static struct ring_buffer *open_faults(const char *cgroup)
{
	struct ring_buffer *faults;
	struct stat directory;
	char path[PATH_MAX];
	int map;

	if (stat(cgroup, &directory))
		err(1, "%s", cgroup);
	cgroup_id = directory.st_ino;
	snprintf(path, sizeof(path), FARMEM_MAP_PATH_FORMAT, cgroup_id, "faults");
	map = bpf_obj_get(path);
	if (map == -ENOENT)
		errx(1, "%s does not run the policy relay; use 'farmemctl attach %s relay'", cgroup,
		     cgroup);
	faults = map < 0 ? NULL : ring_buffer__new(map, remember_fault, NULL, NULL);
	if (!faults)
		err(1, "cannot open %s", path);
	return faults;
}

int main(int argc, char **argv)
{
	struct pollfd sources[] = { { .fd = STDIN_FILENO, .events = POLLIN },
				    { .events = POLLIN } };
	struct ring_buffer *faults;
	char line[64];

	if (argc != 2 || argv[1][0] == '-')
		errx(2, "usage: park CGROUP_DIRECTORY, and then 'park' or 'wake' on each line");
	faults = open_faults(argv[1]);
	device = open(FARMEM_AGENT_PATH, O_RDWR | O_CLOEXEC);
	if (device < 0)
		err(1, "cannot open " FARMEM_AGENT_PATH);
	sources[1].fd = ring_buffer__epoll_fd(faults);
	/* poll() would not see the lines in a buffer. */
	setvbuf(stdin, NULL, _IONBF, 0);
	setvbuf(stdout, NULL, _IOLBF, 0);
	for (;;) {
		if (poll(sources, 2, -1) < 0 && errno != EINTR)
			err(1, "poll");
		ring_buffer__consume(faults);
		if (!sources[0].revents)
			continue;
		if (!fgets(line, sizeof(line), stdin))
			return 0;
		line[strcspn(line, "\n")] = '\0';
		obey(line, argv[1]);
	}
}

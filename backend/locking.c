// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps the server's memory in RAM. If its cgroup is attached to its own pool, a far page of the
 * server's could be fetched only with the server's help, and the pool would be lost with it.
 *
 * mlockall(MCL_CURRENT) would also count all the libraries' code against RLIMIT_MEMLOCK. That
 * code is read again from its files and never swapped, so it is left out.
 */
#include <err.h>
#include <linux/magic.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/capability.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/vfs.h>

#include "common/size.h"
#include "server.h"

/* For the heap, the stacks and the data, and apart from those for a device's queues. */
#define LOCK_MARGIN (8ULL << 20)
/* Our record of a chunk and the verbs library's; the margin has room for so many chunks. */
#define RECORD_BYTES 256
#define RECORDS_IN_MARGIN 4096
#define MAIN_STACK_BYTES (256 << 10)
#define LEAST_PLUGIN_STACK (256 << 10)
#define AMPLE_PLUGIN_STACK (8 << 20)

static bool may_lock_any_amount(void)
{
	cap_flag_value_t value = CAP_CLEAR;
	cap_t capabilities = cap_get_proc();

	cap_get_flag(capabilities, CAP_IPC_LOCK, CAP_EFFECTIVE, &value);
	cap_free(capabilities);
	return value == CAP_SET;
}

/* Raises the limit as far as it goes, and returns it. */
static uint64_t lock_limit(void)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_MEMLOCK, &limit))
		err(EXIT_FAILURE, "cannot read RLIMIT_MEMLOCK");
	limit.rlim_cur = limit.rlim_max;
	if (setrlimit(RLIMIT_MEMLOCK, &limit))
		err(EXIT_FAILURE, "cannot raise RLIMIT_MEMLOCK");
	return may_lock_any_amount() ? RLIM_INFINITY : limit.rlim_cur;
}

/* The records of a very large pool outgrow the margin, and then take the place of some chunks. */
static void make_room_for_records(struct options *options, uint64_t spare)
{
	uint64_t chunks = options->size / WIRE_CHUNK_BYTES;
	uint64_t needed =
		chunks > RECORDS_IN_MARGIN ? (chunks - RECORDS_IN_MARGIN) * RECORD_BYTES : 0;
	uint64_t cut;

	if (needed <= spare)
		return;
	cut = (needed - spare + WIRE_CHUNK_BYTES - 1) / WIRE_CHUNK_BYTES * WIRE_CHUNK_BYTES;
	warnx("lending %s less than --size, to lock the pool's records too; "
	      "raise RLIMIT_MEMLOCK by that much to lend it all",
	      size_text(cut));
	options->size -= cut;
	if (options->quota > options->size)
		options->quota = options->size;
}

void locking_check_limit(struct server *server)
{
	struct options *options = &server->options;
	uint64_t needed = options->size + LOCK_MARGIN, limit = lock_limit();

	server->lock_limit = limit;
	/* Each further arena of malloc's would count for 64 MiB. */
	mallopt(M_ARENA_MAX, 1);
	if (!options->listen.port)
		return;
	if (limit < needed)
		errx(EXIT_FAILURE,
		     "RLIMIT_MEMLOCK is %s, and a pool of %s needs %s; raise it with 'ulimit -l %llu' "
		     "or systemd's LimitMEMLOCK=, or lower --size",
		     size_text(limit), size_text(options->size), size_text(needed),
		     (unsigned long long)needed >> 10);
	make_room_for_records(options, limit - needed);
}

/* A locked stack that has to grow when the limit is used up gets SIGSEGV. */
static __attribute__((noinline)) void grow_stack(void)
{
	char room[MAIN_STACK_BYTES];

	explicit_bzero(room, sizeof(room));
}

/* @line is "START-END PERMISSIONS OFFSET DEVICE INODE PATH", from the permissions on. */
static bool may_be_swapped(const char *line)
{
	const char *path = strchr(line, '/');
	struct statfs fs;

	if (!strncmp(line, "rw", 2) && line[3] == 'p')
		return true;
	/* A program on tmpfs has no disk to be read from again. */
	return *line == 'r' && path && !statfs(path, &fs) && fs.f_type == TMPFS_MAGIC;
}

/* Read-only data has anonymous pages where the dynamic linker has relocated it. */
static bool counts_anonymous_pages(const char *line)
{
	return (!strncmp(line, "Anonymous:", strlen("Anonymous:")) ||
		!strncmp(line, "Swap:", strlen("Swap:"))) &&
	       strtoull(strchr(line, ':') + 1, NULL, 10);
}

static bool lock_present(void)
{
	FILE *mappings = fopen("/proc/self/smaps", "re");
	uintptr_t start = 0, end = 0;
	bool locked = mappings;
	char *line = NULL;
	size_t size = 0;

	while (locked && getline(&line, &size, mappings) > 0) {
		char *rest;
		uintptr_t number = strtoull(line, &rest, 16);
		bool is_heading = *rest == '-';

		line[strcspn(line, "\n")] = '\0';
		if (is_heading) {
			start = number;
			end = strtoull(rest + 1, &rest, 16);
		}
		if (is_heading ? may_be_swapped(rest + 1) : counts_anonymous_pages(line))
			locked = !mlock((void *)start, end - start);
	}
	free(line);
	if (mappings)
		fclose(mappings);
	return locked;
}

/*
 * Once future memory is locked, an allocation beyond the limit fails. A server that has only TCP
 * starts under any limit and must not turn clients away for that, so it does this only without one.
 */
static bool should_lock_future(const struct server *server)
{
	return server->options.listen.port || server->lock_limit == RLIM_INFINITY;
}

/* A thread that runs plug-ins gets the usual stack, unless that counts against a limit. */
size_t locking_plugin_stack(const struct server *server)
{
	if (should_lock_future(server) && server->lock_limit != RLIM_INFINITY)
		return LEAST_PLUGIN_STACK;
	return AMPLE_PLUGIN_STACK;
}

bool locking_lock_all(const struct server *server)
{
	const struct options *options = &server->options;

	grow_stack();
	/* The pool comes first, as it matters most under a limit that is too small for it all. */
	if (!mlock(server->memory, options->size) &&
	    (!should_lock_future(server) || !mlockall(MCL_FUTURE | MCL_ONFAULT)) && lock_present())
		return true;
	if (options->listen.port)
		err(EXIT_FAILURE, "cannot lock a pool of %s and the server's own memory in RAM",
		    size_text(options->size));
	warnx("the pool or the server may be swapped out; to lock both in RAM, raise "
	      "RLIMIT_MEMLOCK to %s",
	      size_text(options->size + LOCK_MARGIN));
	return false;
}

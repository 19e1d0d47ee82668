// SPDX-License-Identifier: GPL-2.0
/*
 * checkmem holds one region of memory, of which it knows every byte. It reads
 * lines of the form "COMMAND KEY=VALUE..." and answers each with a line of JSON.
 * checkmem.py describes the commands.
 */
#include <errno.h>
#include <linux/mempolicy.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#include "backing.h"
#include "pagemap.h"
#include "pattern.h"
#include "writers.h"

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define MAX_THREADS 256
#define MAX_NODES 64UL

struct failure {
	const char *error; /* NULL while all is well */
	size_t page;
	long offset;
};

struct range {
	size_t first;
	size_t pages;
};

struct churner {
	pthread_t thread;
	struct range range;
	uint64_t random;
	unsigned int write_percent;
	bool sweeps; /* it glances at the pages in order, and naps only between sweeps */
	long nap_us;
	atomic_ulong touches;
	uint64_t longest_ns;
	struct failure failure;
};

static struct {
	char *base;
	size_t pages;
	uint64_t *keys;
	bool shared;
	enum pattern_kind kind; /* of the latest fill, which writes keep to */
	uint64_t random;
} region;

static struct churner churners[MAX_THREADS];
static size_t nr_churners;
static atomic_bool stopping;
static char line[512];

static __thread sigjmp_buf *recovery;
static __thread volatile size_t current_page;

static long argument(const char *name, long otherwise)
{
	char needle[32];
	int length = snprintf(needle, sizeof(needle), " %s=", name);
	const char *found = strstr(line, needle);

	return found ? strtol(found + length, NULL, 0) : otherwise;
}

static void refuse(const char *what)
{
	printf("{\"error\": \"refused\", \"why\": \"%s: %s\"}\n", what, strerror(errno));
}

static void answer(bool done, const char *what)
{
	if (done)
		puts("{}");
	else
		refuse(what);
}

static void report(const struct failure *failure)
{
	printf("{\"error\": \"%s\", \"page\": %zu, \"offset\": %ld}\n", failure->error,
	       failure->page, failure->offset);
}

static char *page_at(size_t page)
{
	return region.base + page * PAGE_BYTES;
}

/* A lost page of the region is reported; one of the program's own kills it as usual. */
static void on_sigbus(int number, siginfo_t *info, void *context)
{
	char *address = info->si_addr;

	(void)context;
	if (recovery && address >= region.base && address < page_at(region.pages))
		siglongjmp(*recovery, 1);
	signal(number, SIG_DFL);
	raise(number);
}

/* Runs @work, and turns a SIGBUS within it into @failure. */
static void guarded(void (*work)(void *, struct failure *), void *data, struct failure *failure)
{
	sigjmp_buf here;

	if (sigsetjmp(here, 0)) {
		*failure = (struct failure){ "sigbus", current_page, 0 };
	} else {
		recovery = &here;
		work(data, failure);
	}
	recovery = NULL;
}

static bool check_page(size_t page, struct failure *failure)
{
	long offset;

	current_page = page;
	offset = pattern_check(page_at(page), region.keys[page]);
	if (offset >= 0)
		*failure = (struct failure){ "corrupt", page, offset };
	return offset < 0;
}

static void write_page(size_t page, uint64_t *random)
{
	uint64_t key = pattern_key(region.kind, random_next(random));

	current_page = page;
	pattern_write(page_at(page), key);
	region.keys[page] = key;
}

/* Makes the first access a write, which takes another way through a fault than a read. */
static bool rewrite_page(size_t page, uint64_t *random, struct failure *failure)
{
	current_page = page;
	__atomic_fetch_add(page_at(page), 0, __ATOMIC_RELAXED);
	if (!check_page(page, failure))
		return false;
	write_page(page, random);
	return true;
}

static void fill(void *data, struct failure *failure)
{
	const struct range *range = data;

	(void)failure;
	region.kind = argument("kind", PATTERN_MIXED);
	region.random = argument("seed", 1);
	for (size_t i = 0; i < range->pages; i++)
		write_page(range->first + i, &region.random);
}

static void verify(void *data, struct failure *failure)
{
	const struct range *range = data;

	for (size_t i = 0; i < range->pages; i++)
		if (!check_page(range->first + i, failure))
			return;
}

static bool touch_page(size_t page, bool write, struct failure *failure)
{
	if (write)
		return rewrite_page(page, &region.random, failure);
	current_page = page;
	return pattern_glance(page_at(page), region.keys[page]) || check_page(page, failure);
}

/*
 * Where a guest's CPUs take turns, a busy thread keeps the others waiting for 100 ms at each
 * interrupt between them. The emulator ends its turn at this instruction.
 */
static void let_other_cpus_run(unsigned long touches)
{
	if (touches % 64 == 0)
		__builtin_ia32_pause();
}

static void touch(void *data, struct failure *failure)
{
	const struct range *range = data;
	long stride = argument("stride", 1), rounds = argument("rounds", 1);
	size_t step = stride ? labs(stride) : 1;
	bool write = argument("write", 0);

	while (rounds-- > 0) {
		for (size_t i = 0; i < range->pages; i += step) {
			size_t page = stride < 0 ? range->pages - 1 - i : i;

			if (!stride)
				page = random_next(&region.random) % range->pages;
			if (!touch_page(range->first + page, write, failure))
				return;
		}
		let_other_cpus_run(rounds);
	}
}

static void run_guarded(void (*work)(void *, struct failure *), struct range range)
{
	struct failure failure = {};

	guarded(work, &range, &failure);
	if (failure.error)
		report(&failure);
	else
		puts("{}");
}

static void do_fill(struct range range)
{
	run_guarded(fill, range);
}

static void do_verify(struct range range)
{
	run_guarded(verify, range);
}

static void do_touch(struct range range)
{
	run_guarded(touch, range);
}

static void do_survey(struct range range)
{
	size_t lost = 0;

	for (size_t i = 0; i < range.pages; i++) {
		struct range one = { range.first + i, 1 };
		struct failure failure = {};

		guarded(verify, &one, &failure);
		if (failure.error && strcmp(failure.error, "sigbus")) {
			report(&failure);
			return;
		}
		lost += !!failure.error;
	}
	printf("{\"lost\": %zu}\n", lost);
}

static void do_map(struct range unused)
{
	size_t pages = argument("size", 0) / PAGE_BYTES, key_bytes = pages * sizeof(uint64_t);
	enum backing backing = argument("backing", BACKING_PRIVATE);
	int advice = argument("advice", MADV_NORMAL);
	char name[64];

	(void)unused;
	region.shared = backing >= BACKING_ANONYMOUS;
	sprintf(name, "checkmem%ld", argument("name", 0));
	region.base = backing_map(backing, name, pages * PAGE_BYTES, argument("skew", 0));
	sprintf(name, "checkmem%ld.keys", argument("name", 0));
	region.keys = backing_map(region.shared ? backing : BACKING_PRIVATE, name, key_bytes, 0);
	if (region.base == MAP_FAILED || region.keys == MAP_FAILED ||
	    madvise(region.keys, key_bytes, MADV_NOHUGEPAGE) ||
	    madvise(region.base, pages * PAGE_BYTES, advice)) {
		refuse("map");
		return;
	}
	region.pages = pages;
	region.kind = PATTERN_MIXED;
	printf("{\"address\": %lu}\n", (unsigned long)region.base);
}

static void do_advise(struct range range)
{
	int advice = argument("advice", MADV_NORMAL);
	bool done = !madvise(page_at(range.first), range.pages * PAGE_BYTES, advice);

	if (done && advice == (region.shared ? MADV_REMOVE : MADV_DONTNEED))
		memset(region.keys + range.first, 0, range.pages * sizeof(*region.keys));
	answer(done, "madvise");
}

static void do_set_mempolicy(struct range unused)
{
	unsigned long nodes = argument("nodes", 0);

	(void)unused;
	answer(!syscall(SYS_set_mempolicy, argument("mode", MPOL_DEFAULT), &nodes, MAX_NODES),
	       "set_mempolicy");
}

static void do_mbind(struct range range)
{
	unsigned long nodes = argument("nodes", 0);

	answer(!syscall(SYS_mbind, page_at(range.first), range.pages * PAGE_BYTES,
			argument("mode", MPOL_DEFAULT), &nodes, MAX_NODES,
			argument("move", 0) ? (long)MPOL_MF_MOVE : 0L),
	       "mbind");
}

static void do_lock(struct range range)
{
	answer(!mlock(page_at(range.first), range.pages * PAGE_BYTES), "mlock");
}

static void do_unlock(struct range range)
{
	answer(!munlock(page_at(range.first), range.pages * PAGE_BYTES), "munlock");
}

/* With the program locked, only the region can be evicted, counted or lost. */
static void do_lock_program(struct range range)
{
	size_t bytes = region.pages * PAGE_BYTES;

	(void)range;
	/* Locking fetches what is far already, except where there is no access. */
	answer(!mprotect(region.base, bytes, PROT_NONE) && !mlockall(MCL_CURRENT) &&
		       !munlock(region.base, bytes) &&
		       !mprotect(region.base, bytes, PROT_READ | PROT_WRITE),
	       "mlockall");
}

static void do_fill_by_kernel(struct range range)
{
	typeof(&write_through_pin) write =
		argument("tls", 0) ? write_through_tls : write_through_pin;

	for (size_t page = range.first; page < range.first + range.pages; page++)
		region.keys[page] = pattern_key(PATTERN_RANDOM, random_next(&region.random));
	answer(write(page_at(range.first), region.keys + range.first, range.pages), "write");
}

/* As a device's driver would, until the process ends. */
static void do_pin(struct range range)
{
	answer(pin_for_good(page_at(range.first), range.pages), "io_uring");
}

static char place_of(size_t page, uint64_t entry)
{
	unsigned char in_core = 0;

	if (pagemap_is_far(entry))
		return 'F';
	if (entry & (PAGEMAP_PRESENT | PAGEMAP_SWAPPED))
		return 'L';
	if (!region.shared)
		return '.';
	/* Shared memory keeps its swap entries in the file, where pagemap does not look. */
	mincore(page_at(page), PAGE_BYTES, &in_core);
	return in_core & 1 ? 'L' : 'F';
}

static void do_places(struct range range)
{
	uint64_t entries[PAGE_WORDS];

	fputs("{\"places\": \"", stdout);
	for (size_t i = 0; i < range.pages; i++) {
		if (i % PAGE_WORDS == 0 &&
		    !pagemap_read(page_at(range.first + i), PAGE_WORDS, entries))
			abort();
		putchar(place_of(range.first + i, entries[i % PAGE_WORDS]));
	}
	puts("\"}");
}

static uint64_t now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

static void sweep(void *data, struct failure *failure)
{
	struct churner *self = data;

	while (!stopping) {
		for (size_t i = 0; i < self->range.pages; i++) {
			if (!touch_page(self->range.first + i, false, failure))
				return;
			self->touches++;
		}
		usleep(self->nap_us);
	}
}

static void churn(void *data, struct failure *failure)
{
	struct churner *self = data;
	uint64_t before = now_ns();

	while (!stopping && !failure->error) {
		size_t page = self->range.first + random_next(&self->random) % self->range.pages;
		uint64_t after;

		if (random_next(&self->random) % 100 < self->write_percent)
			rewrite_page(page, &self->random, failure);
		else
			check_page(page, failure);
		after = now_ns();
		if (after - before > self->longest_ns)
			self->longest_ns = after - before;
		let_other_cpus_run(++self->touches);
		if (self->nap_us)
			usleep(self->nap_us);
		before = self->nap_us ? now_ns() : after;
	}
}

static void *churner_main(void *data)
{
	struct churner *self = data;

	guarded(self->sweeps ? sweep : churn, self, &self->failure);
	return NULL;
}

/* Each thread has a slice of the range to itself, so it always knows what a page holds. */
static void do_churn(struct range range)
{
	size_t threads = argument("threads", 1);

	errno = EINVAL;
	if (nr_churners || !threads || threads > MAX_THREADS || threads > range.pages) {
		refuse("churn");
		return;
	}
	stopping = false;
	for (; nr_churners < threads; nr_churners++) {
		struct churner *churner = &churners[nr_churners];
		size_t slice = range.pages / threads;

		*churner = (struct churner){
			.range = { range.first + nr_churners * slice, slice },
			.random = random_next(&region.random),
			.write_percent = argument("writes", 50),
			.sweeps = argument("sweeps", 0),
			.nap_us = argument("nap_us", 0),
		};
		errno = pthread_create(&churner->thread, NULL, churner_main, churner);
		if (errno)
			break;
	}
	answer(nr_churners == threads, "pthread_create");
}

static void do_progress(struct range range)
{
	unsigned long touches = 0, fewest = nr_churners ? -1UL : 0;
	uint64_t longest_ns = 0;

	(void)range;
	for (struct churner *churner = churners; churner < churners + nr_churners; churner++) {
		unsigned long own = churner->touches;

		if (churner->failure.error) {
			report(&churner->failure);
			return;
		}
		touches += own;
		fewest = own < fewest ? own : fewest;
		longest_ns = churner->longest_ns > longest_ns ? churner->longest_ns : longest_ns;
	}
	printf("{\"touches\": %lu, \"fewest\": %lu, \"longest_seconds\": %.6f}\n", touches, fewest,
	       longest_ns / 1e9);
}

static void do_stop(struct range range)
{
	stopping = true;
	for (size_t i = 0; i < nr_churners; i++)
		pthread_join(churners[i].thread, NULL);
	do_progress(range);
	nr_churners = 0;
}

/* The child takes its commands from the abstract socket that the caller listens on. */
static void do_fork(struct range range)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int length = sprintf(address.sun_path + 1, "checkmem%ld", argument("socket", 0));
	int channel = socket(AF_UNIX, SOCK_STREAM, 0);
	pid_t child = -1;

	(void)range;
	errno = EBUSY;
	if (!nr_churners && !connect(channel, (struct sockaddr *)&address,
				     offsetof(struct sockaddr_un, sun_path) + 1 + length))
		child = fork();
	if (child < 0) {
		refuse("fork");
	} else if (child) {
		printf("{\"pid\": %d}\n", child);
	} else {
		dup2(channel, STDIN_FILENO);
		dup2(channel, STDOUT_FILENO);
	}
	close(channel);
}

static void do_exec(struct range range)
{
	(void)range;
	execl("/proc/self/exe", "checkmem", NULL);
	refuse("exec");
}

static const struct command {
	const char *name;
	void (*run)(struct range range);
} commands[] = {
	{ "map", do_map },
	{ "fill", do_fill },
	{ "fill_by_kernel", do_fill_by_kernel },
	{ "pin", do_pin },
	{ "verify", do_verify },
	{ "survey", do_survey },
	{ "touch", do_touch },
	{ "advise", do_advise },
	{ "set_mempolicy", do_set_mempolicy },
	{ "mbind", do_mbind },
	{ "lock", do_lock },
	{ "unlock", do_unlock },
	{ "lock_program", do_lock_program },
	{ "places", do_places },
	{ "churn", do_churn },
	{ "progress", do_progress },
	{ "stop", do_stop },
	{ "fork", do_fork },
	{ "exec", do_exec },
};

static void dispatch(void)
{
	size_t length = strcspn(line, " \n");
	struct range range = { .first = argument("first", 0) };

	range.pages = argument("pages", region.pages - range.first);
	errno = EINVAL;
	if (range.first > region.pages || range.pages > region.pages - range.first) {
		refuse("range");
		return;
	}
	for (size_t i = 0; i < ARRAY_SIZE(commands); i++) {
		if (strlen(commands[i].name) == length && !memcmp(line, commands[i].name, length)) {
			commands[i].run(range);
			return;
		}
	}
	refuse("command");
}

int main(void)
{
	struct sigaction action = { .sa_sigaction = on_sigbus,
				    .sa_flags = SA_SIGINFO | SA_NODEFER };

	sigaction(SIGBUS, &action, NULL);
	signal(SIGCHLD, SIG_IGN);
	puts("{}");
	while (!fflush(stdout) && fgets(line, sizeof(line), stdin))
		dispatch();
	return 0;
}

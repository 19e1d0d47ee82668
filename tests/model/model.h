/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The model test. Each worker thread owns an arena of anonymous memory and a
 * table of what each page must hold, and puts spans of it through a seeded
 * sequence of operations. A supervisor outside the cgroups changes the machine
 * under the workers meanwhile. The seed fixes the sequences, not their timing.
 */
#ifndef TESTS_MODEL_H
#define TESTS_MODEL_H

#include <errno.h>
#include <stdatomic.h>
#include <sys/types.h>

#include "tests/workloads/pagemap.h"
#include "tests/workloads/pattern.h"

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))

#define EXTENT_PAGES (HUGE_BYTES / PAGE_BYTES)
#define ARENA_PAGES (2 * EXTENT_PAGES)
#define COMMON_PAGES (2 * EXTENT_PAGES)
#define SHARED_PAGES EXTENT_PAGES
#define MAX_SPAN_PAGES 48
#define MAX_CHOICES 256

/*
 * Arenas lie far from where the kernel places mappings by itself, so no other
 * thread can take a hole in one. Each has room behind it to be moved to.
 */
#define ARENAS_START ((char *)(1UL << 44))
#define ARENA_STRIDE (1UL << 30)

/* X(name, weight) */
#define WORKER_OPERATIONS(X)  \
	X(read, 8)            \
	X(write, 8)           \
	X(sweep, 2)           \
	X(shared, 2)          \
	X(zero_then_write, 1) \
	X(mmap, 1)            \
	X(munmap, 1)          \
	X(mremap, 1)          \
	X(mprotect, 1)        \
	X(mlock, 1)           \
	X(dontneed, 1)        \
	X(free, 1)            \
	X(pageout, 1)         \
	X(willneed, 1)        \
	X(collapse, 1)        \
	X(huge, 2)            \
	X(fork, 1)            \
	X(vfork, 1)           \
	X(exec, 1)            \
	X(exit, 1)            \
	X(sigkill, 1)         \
	X(process_vm, 1)      \
	X(core_dump, 1)       \
	X(futex, 1)           \
	X(direct_io, 1)       \
	X(io_uring, 1)        \
	X(vmsplice, 1)        \
	X(userfaultfd, 1)     \
	X(soft_dirty, 1)      \
	X(ksm, 1)

#define MACHINE_OPERATIONS(X) \
	X(move, 1)            \
	X(freeze, 1)          \
	X(hotplug, 1)         \
	X(reclaim, 1)         \
	X(policy_swap, 1)

#define OPERATION_ID(name, weight) OP_##name,
enum operation {
	WORKER_OPERATIONS(OPERATION_ID) MACHINE_OPERATIONS(OPERATION_ID) NR_OPERATIONS
};

struct choices {
	const char *items[MAX_CHOICES];
	size_t count;
};

struct options {
	unsigned long seed, processes, threads, quota, seconds, deadline;
	struct choices cgroups, swap_commands;
	const char *disk, *directory;
};

/* Shared by all processes. */
struct board {
	atomic_bool stop;
	atomic_ulong runs[NR_OPERATIONS];
	atomic_ulong exercised[NR_OPERATIONS]; /* runs that took effect, and on far pages */
	atomic_ulong checked_pages;
	atomic_ulong freezes; /* odd during one */
	atomic_flag shared_busy[SHARED_PAGES];
	uint64_t shared_keys[SHARED_PAGES];
	char *shared;
};

/* Pages, and what they must hold. */
struct span {
	char *base;
	uint64_t *keys;
	size_t pages;
};

struct worker {
	unsigned int id;
	uint64_t random;
	uint64_t noise; /* for choices whose number depends on timing */
	struct span arena;
	struct span common; /* read by all threads of the process at once */
	char *buffer; /* of MAX_SPAN_PAGES */
	int disk;
};

extern struct options options;
extern struct board *board;
extern const char *const operation_names[NR_OPERATIONS];
extern __thread const char *doing;

/* Each returns whether it took effect. A worker's gets a span with far pages, as a rule. */
#define DECLARE_WORKER_OPERATION(name, weight) \
	bool op_##name(struct worker *self, struct span span);
#define DECLARE_MACHINE_OPERATION(name, weight) bool op_##name(uint64_t *random, const pid_t *pids);
WORKER_OPERATIONS(DECLARE_WORKER_OPERATION)
MACHINE_OPERATIONS(DECLARE_MACHINE_OPERATION)

/* span.c */
void fail(const char *format, ...) __attribute__((noreturn, format(printf, 1, 2)));
#define must(condition) \
	((condition) ? (void)0 : fail("%s:%d: %s: %m", __FILE__, __LINE__, #condition))

static inline size_t below(uint64_t *random, size_t limit)
{
	return random_next(random) % limit;
}

static inline size_t span_bytes(struct span span)
{
	return span.pages * PAGE_BYTES;
}

static inline struct span span_part(struct span span, size_t first, size_t pages)
{
	return (struct span){ span.base + first * PAGE_BYTES, span.keys + first, pages };
}

static inline struct span span_page(struct span span, size_t page)
{
	return span_part(span, page, 1);
}

/* What a copy of @span at @base must hold. */
static inline struct span span_at(struct span span, char *base)
{
	return (struct span){ base, span.keys, span.pages };
}

void span_map(struct span span);
void span_check(struct span span);
void span_render(struct span span);
void span_choose(struct span span, enum pattern_kind kind, uint64_t *random);
void span_write(struct span span, enum pattern_kind kind, uint64_t *random);
void span_advise(struct span span, int advice);
void span_pagemap(struct span span, uint64_t *entries);
size_t span_far(struct span span);
bool refuses_write(struct span page);
bool write_file(const char *directory, const char *name, const char *text);
void reap(pid_t child, int expected_status);

/* worker.c */
void press(struct worker *self);
bool press_out(struct worker *self, struct span span);
void worker_process(unsigned int index) __attribute__((noreturn));

/* ops_process.c */
int check_after_exec(const char *key, const char *page);

/* ops_machine.c */
void machine_prepare(void);
void machine_restore(void);

#endif

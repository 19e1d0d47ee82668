/* SPDX-License-Identifier: GPL-2.0 */
/* The kinds of memory that checkmem can hold. */
#ifndef TESTS_BACKING_H
#define TESTS_BACKING_H

#include <stddef.h>

/* In the order of BACKINGS in checkmem.py. */
enum backing {
	BACKING_PRIVATE,
	BACKING_HUGETLB,
	BACKING_ZERO, /* a private mapping of /dev/zero */
	BACKING_ANONYMOUS, /* and shared, like the rest */
	BACKING_MEMFD,
	BACKING_SYSV,
	BACKING_TMPFS, /* the file /dev/shm/@name, which may exist */
};

/*
 * Maps @skew pages past the start of a huge page, and fenced so that it merges
 * with no other mapping. Returns MAP_FAILED as mmap() does.
 */
void *backing_map(enum backing backing, const char *name, size_t bytes, size_t skew);

#endif

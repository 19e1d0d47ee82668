/* SPDX-License-Identifier: GPL-2.0 */
/* Where the calling process's pages are, from /proc/self/pagemap. */
#ifndef TESTS_PAGEMAP_H
#define TESTS_PAGEMAP_H

#include <fcntl.h>
#include <unistd.h>

#include "pattern.h"

#define PAGEMAP_FRAME ((1ULL << 55) - 1)
#define PAGEMAP_SOFT_DIRTY (1ULL << 55)
#define PAGEMAP_SWAPPED (1ULL << 62)
#define PAGEMAP_PRESENT (1ULL << 63)
#define PAGEMAP_SWAP_TYPE 0x1f
/* Higher types are not swap areas: they mark, for one, a huge page while it is split. */
#define PAGEMAP_SWAP_AREAS 23

static inline bool pagemap_read(const void *base, size_t pages, uint64_t *entries)
{
	int file = open("/proc/self/pagemap", O_RDONLY | O_CLOEXEC);
	ssize_t bytes = pages * sizeof(*entries);
	off_t offset = (uintptr_t)base / PAGE_BYTES * sizeof(*entries);
	bool whole = pread(file, entries, bytes, offset) == bytes;

	close(file);
	return whole;
}

static inline bool pagemap_is_far(uint64_t entry)
{
	return entry & PAGEMAP_SWAPPED && (entry & PAGEMAP_SWAP_TYPE) < PAGEMAP_SWAP_AREAS;
}

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* What a policy may ask for, and how much of it may wait. */
#ifndef FARMEM_PAGING_REQUESTS_H
#define FARMEM_PAGING_REQUESTS_H

#include "common/paging/history.h"

/* A chunk is the part of a prefetch that is read at once. */
#define FARMEM_FETCH_PAGES 64
#define FARMEM_MAX_CHUNKS 64
/* Once half the chunks are in use, ranges of up to so many pages share them. */
#define FARMEM_SHORT_RANGE_PAGES 16
/* A thread's request for itself goes ahead if it leaves chunks for the other threads. */
#define FARMEM_MAX_URGENT_PAGES (FARMEM_MAX_CHUNKS * FARMEM_FETCH_PAGES / 4)
/* The other requests are queued. */
#define FARMEM_MAX_REQUESTS 8192

#define FARMEM_SCAN_MS 1000
#define FARMEM_MIN_SCAN_MS 10
#define FARMEM_MAX_SCAN_MS 600000
/* While nothing is touched, the default interval doubles so many times. */
#define FARMEM_MAX_IDLE_SCANS 3
/* The pause after a scan is at least so many times its cost. */
#define FARMEM_DEFAULT_REST 64
#define FARMEM_POLICY_REST 8

/* @end is the first address above user space. */
static inline _Bool farmem_is_range_below(__u64 end, __u64 address, __u64 pages, __s32 stride)
{
	__s64 limit = (__s64)(end >> FARMEM_PAGE_SHIFT);
	__s64 first = (__s64)(address >> FARMEM_PAGE_SHIFT);
	__s64 last;

	if (!pages || pages > (__u64)limit || first >= limit || !stride)
		return 0;
	last = first + (__s64)(pages - 1) * stride;
	return last >= 0 && last < limit;
}

/* @size is in bytes. */
static inline _Bool farmem_is_list_below(__u64 end, const __u64 *addresses, __u64 size)
{
	if (size % sizeof(*addresses) || size / sizeof(*addresses) > FARMEM_MAX_PREFETCH_LIST)
		return 0;
	for (__u32 i = 0; i < size / sizeof(*addresses); i++)
		if (!farmem_is_range_below(end, addresses[i], 1, 1))
			return 0;
	return 1;
}

static inline _Bool farmem_is_scan_interval(__u32 ms)
{
	return !ms || (ms >= FARMEM_MIN_SCAN_MS && ms <= FARMEM_MAX_SCAN_MS);
}

#endif

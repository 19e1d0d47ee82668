/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing in a run of far pages that nobody has faulted on, and mapping them. */
#ifndef FARMEM_FETCH_H
#define FARMEM_FETCH_H

#include "extent/space.h"

#define FARMEM_FETCH_PAGES 64

struct farmem_fetch {
	unsigned long address;
	unsigned int pages; /* at most FARMEM_FETCH_PAGES */
	s32 stride;
	const unsigned long *rest; /* if set, the addresses that follow, in place of a stride */
	bool recall; /* for a detach: past the budget, and through an outage */
	bool moving; /* on the way to another backend, so that it counts as no prefetch */
};

/**
 * farmem_fetch_skip() - advance a fetch past its first page
 * @fetch: a fetch with at least one page left
 *
 * Context: Any.
 */
static inline void farmem_fetch_skip(struct farmem_fetch *fetch)
{
	if (--fetch->pages && fetch->rest)
		fetch->address = *fetch->rest++;
	else
		fetch->address += (long)fetch->stride * PAGE_SIZE;
}

/**
 * farmem_fetch() - read a run of far pages and map them
 * @att: the attachment
 * @vma: the VMA that the run starts in
 * @fetch: the run, which is advanced past the pages that lie in @vma
 *
 * One call reads base pages from one backend only, and skips those on any other.
 *
 * Context: Under the VMA's lock or the mmap lock. Sleeps.
 * Return: The number of pages mapped, -ENOMEM if room or memory ran out, or -ETIMEDOUT during a
 * swapoff. A recall also gets -ETIMEDOUT if some pages are still in flight, and -EIO if the read
 * failed.
 */
int farmem_fetch(struct farmem_attachment *att, struct vm_area_struct *vma,
		 struct farmem_fetch *fetch);

#endif

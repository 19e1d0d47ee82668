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

static inline void farmem_fetch_skip(struct farmem_fetch *fetch)
{
	if (--fetch->pages && fetch->rest)
		fetch->address = *fetch->rest++;
	else
		fetch->address += (long)fetch->stride * PAGE_SIZE;
}

/*
 * Under the VMA's lock or the mmap lock. Fetches the start of @fetch, as far as
 * it lies in @vma, and leaves the rest there. Returns the number of pages that
 * it mapped, -ENOMEM if it ran out of room, or -ETIMEDOUT during a swapoff. A recall
 * also gets -ETIMEDOUT if some are still on their way, and -EIO if they could not be read.
 */
int farmem_fetch(struct farmem_attachment *att, struct vm_area_struct *vma,
		 struct farmem_fetch *fetch);

#endif

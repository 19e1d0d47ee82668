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
	pid_t tid; /* the thread that will use the pages, or 0 if that is not known */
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
 * One call reads base pages from one backend only, and skips those on any other. A recall also
 * skips the pages that are not the attachment's.
 *
 * Context: Under the VMA's lock or the mmap lock. Sleeps.
 * Return: The number of pages mapped, -ENOMEM if room or memory ran out, -EBUSY if the backend must
 * be left to other cgroups, or -ETIMEDOUT during a swapoff or if the read is still in flight. A
 * recall gets -EIO if the read failed.
 */
int farmem_fetch(struct farmem_attachment *att, struct vm_area_struct *vma,
		 struct farmem_fetch *fetch);

/**
 * farmem_fetch_file() - recall some far pages of a file of shared memory, mapped or not
 * @att: the attachment, whose pages alone are read
 * @dev: a device that the caller holds
 * @file: from farmem_far_file_next()
 * @index: where to begin, in pages; is moved past those that were dealt with
 *
 * Context: Sleeps.
 * Return: -ENOENT at the end of the file, or else as for farmem_fetch().
 */
int farmem_fetch_file(struct farmem_attachment *att, struct farmem_swapdev *dev, struct inode *file,
		      pgoff_t *index);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing in a run of far pages that nobody has faulted on, and mapping them. */
#ifndef FARMEM_FETCH_H
#define FARMEM_FETCH_H

#include "common/paging/requests.h"
#include "extent/space.h"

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

/*
 * A prefetch that nobody waits for. Its pages are added under their VMAs' locks, and read with one
 * request. While that is in flight, it holds no lock, no page and no user of the address space. So
 * the pages are looked up again when they are mapped, and may be gone by then.
 */
struct farmem_async_fetch;

/**
 * farmem_async_fetch_alloc() - begin a prefetch of up to FARMEM_FETCH_PAGES of one process
 * @att: the attachment, which must outlive it
 *
 * Context: May sleep.
 * Return: The prefetch, or NULL if memory is short.
 */
struct farmem_async_fetch *farmem_async_fetch_alloc(struct farmem_attachment *att);

/**
 * farmem_async_fetch_add() - give the far pages of a run frames, and add them to the read
 * @async: a prefetch that has not been submitted, and has had no error
 * @vma: the VMA that the run starts in
 * @fetch: the run, which is advanced past the pages that lie in @vma
 *
 * Pages from a store in memory are read and mapped at once instead. A huge page is read at once.
 *
 * Context: Under the VMA's lock or the mmap lock. Sleeps. Faults wait for the new frames, so the
 * caller must wait for nothing until it has called farmem_async_fetch_submit().
 * Return: 0 or more, or an error of farmem_fetch(). After -EBUSY there is nothing to submit.
 */
int farmem_async_fetch_add(struct farmem_async_fetch *async, struct vm_area_struct *vma,
			   struct farmem_fetch *fetch);

/**
 * farmem_async_fetch_submit() - start the read
 * @async: the prefetch
 * @watcher: its function is called once the pages can be mapped: from any context, perhaps before
 *           this returns, and never after farmem_async_fetch_free()
 *
 * Context: May sleep.
 * Return: The number of pages that will be there to map. If that is 0, @watcher is not used.
 */
unsigned int farmem_async_fetch_submit(struct farmem_async_fetch *async,
				       wait_queue_entry_t *watcher);

/**
 * farmem_async_fetch_page_ns() - find how long a fetch's backend has lately taken to read a page
 * @async: a fetch that has been submitted, with some pages
 *
 * Context: Any context.
 * Return: The time in nanoseconds, or 0 if it is not known.
 */
u64 farmem_async_fetch_page_ns(const struct farmem_async_fetch *async);

/**
 * farmem_async_fetch_next() - find a page that is still to be mapped
 * @async: the prefetch
 *
 * Context: Any context.
 * Return: A pointer to the page's address, or NULL if none is left.
 */
const unsigned long *farmem_async_fetch_next(const struct farmem_async_fetch *async);

/**
 * farmem_async_fetch_skip() - give up the page that farmem_async_fetch_next() has found
 * @async: the prefetch
 *
 * Context: Any context.
 */
void farmem_async_fetch_skip(struct farmem_async_fetch *async);

/**
 * farmem_async_fetch_map() - map those of the pages that lie in a VMA and are still far
 * @async: a prefetch whose watcher has been called
 * @vma: any VMA of the process
 *
 * Context: Under the VMA's lock or the mmap lock. May sleep, but not for a read.
 */
void farmem_async_fetch_map(struct farmem_async_fetch *async, struct vm_area_struct *vma);

/**
 * farmem_async_fetch_free() - end a prefetch, whose read may still be in flight
 * @async: the prefetch
 *
 * Pages that have come and were not mapped stay in the swap cache, unless their process has freed
 * them. Those that are still to come will be dropped.
 *
 * Context: May sleep, but not for the read.
 */
void farmem_async_fetch_free(struct farmem_async_fetch *async);

#endif

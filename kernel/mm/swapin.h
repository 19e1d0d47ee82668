/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Swapping a page in. The caller does the I/O:
 *
 *   farmem_far_page_of_fault() or farmem_far_pages_find()   say which slot the page is in
 *   farmem_swapin_begin()                  puts a locked frame for it in the swap cache
 *   farmem_swapin_fill()                   lists what must be read into the frame
 *   folio_end_read() or farmem_swapin_abort()               once the read has ended
 *   farmem_swapin_map_run()                maps the pages that are of the common kind
 *   farmem_swapin_map() or farmem_swapin_map_ahead()        has Linux map any other
 *
 * No slot is claimed here apart from its frame, since later kernels cannot claim one so.
 */
#ifndef FARMEM_MM_SWAPIN_H
#define FARMEM_MM_SWAPIN_H

#include "mm/numa.h"
#include "mm/swapdev.h"

/*
 * A page that was far when it was found. It may have come back since, so each operation checks.
 * All that use @vma need the VMA's lock or the mmap lock to have been held since then.
 */
struct farmem_far_page {
	struct vm_area_struct *vma; /* NULL if it was found in its file */
	unsigned long address; /* or its offset in that file */
	const struct farmem_home *home; /* where its frame goes; NULL for the running task's */
	u32 slot;
	u8 type; /* of its device */
	bool shared; /* its swap entry is in a file, and not in a PTE */
	bool exclusive; /* it is private, and no other process has it */

	/* For mm/ alone. */
	union {
		pmd_t *pmd;
		struct inode *file; /* without a @vma */
	};
	pte_t pte;
};

/* Who has caused a fault. */
enum farmem_fault_origin {
	FARMEM_ORIGIN_TASK,
	FARMEM_ORIGIN_KHUGEPAGED,
	FARMEM_ORIGIN_MADV_COLLAPSE,
};

/* Why a page is mapped. Ahead of any access, it is mapped with its accessed bit clear. */
enum farmem_map_cause {
	FARMEM_MAP_READ,
	FARMEM_MAP_WRITE,
	FARMEM_MAP_AHEAD,
};

/* The time that a thread waits for a read, as PSI and delay accounting count it. */
struct farmem_swapin_stall {
	bool counts;
	unsigned long psi_flags;
};

/**
 * farmem_fault_origin() - tell who has caused a fault
 * @vmf: the fault
 *
 * Context: In the faulting thread.
 * Return: The origin.
 */
enum farmem_fault_origin farmem_fault_origin(const struct vm_fault *vmf);

/**
 * farmem_far_page_of_fault() - find the page that a fault is on, and its device
 * @page: gets the page
 * @vmf: the fault
 * @shared: whether it is a fault on a file of shared memory, and not on a swap entry in a PTE
 *
 * Context: Under the fault's lock.
 * Return: The device, held, or NULL if the page is on none of the module's devices.
 */
struct farmem_swapdev *farmem_far_page_of_fault(struct farmem_far_page *page, struct vm_fault *vmf,
						bool shared);

/**
 * farmem_far_pages_find() - find which of some pages are far
 * @vma: their mapping
 * @pages: each has its address, all in one extent; the far ones are filled in and moved to the front
 * @nr: how many there are, at least 1
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: The number of pages that are on a type of device that was claimed.
 */
unsigned int farmem_far_pages_find(struct vm_area_struct *vma, struct farmem_far_page *pages,
				   unsigned int nr);

/**
 * farmem_far_page_is_in_file() - test whether a shared page is still in the same slot
 * @page: the page
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: True if its file still points there.
 */
bool farmem_far_page_is_in_file(const struct farmem_far_page *page);

/**
 * farmem_far_page_get_folio() - find a page's frame in the swap cache
 * @page: the page, whose device the caller holds
 *
 * Context: Any context but an interrupt.
 * Return: A reference to the folio, which is not locked, or NULL.
 */
struct folio *farmem_far_page_get_folio(const struct farmem_far_page *page);

/**
 * farmem_far_page_may_be_thp() - test quickly whether a page may be part of a huge page
 * @page: the page
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: False unless its slot has the place in a run of 512 that it would have in a huge page.
 */
bool farmem_far_page_may_be_thp(const struct farmem_far_page *page);

/**
 * farmem_far_page_is_thp() - test whether a page is part of a huge page that can come back whole
 * @page: a page that farmem_far_page_may_be_thp() accepts
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: True if all the parts are far, in order, and are no other process's.
 */
bool farmem_far_page_is_thp(const struct farmem_far_page *page);

/**
 * farmem_swapin_begin() - put a new frame for a far page in the swap cache
 * @page: the page, whose device the caller holds
 * @thp: whether to take a huge frame, for all of the huge page that it is part of
 * @gfp: for the charge, and for a small frame
 *
 * The frame may hold anybody's data, until a read has overwritten all of it.
 *
 * Context: Under the VMA's lock or the mmap lock. Sleeps if @gfp allows.
 * Return: A reference to the frame, which is charged, locked and not up to date. Or an ERR_PTR():
 * -ENOMEM, or -EEXIST if the page has a frame already or cannot come back as was asked.
 */
struct folio *farmem_swapin_begin(const struct farmem_far_page *page, bool thp, gfp_t gfp);

/**
 * farmem_swapin_fill() - fill a new frame as far as that takes no read, and list the rest
 * @dev: the device of its slot
 * @folio: from farmem_swapin_begin()
 * @pages: gets the pages that are neither zeros nor in zswap
 *
 * Context: May sleep. The caller has the folio's lock.
 * Return: The number of @pages. If that is 0, the folio has been unlocked, and is up to date
 * unless zswap failed.
 */
unsigned int farmem_swapin_fill(struct farmem_swapdev *dev, struct folio *folio,
				struct farmem_io_page *pages);

/**
 * farmem_swapin_abort() - take a frame whose read has failed out of the swap cache
 * @folio: from farmem_swapin_begin(); the caller needs no reference
 *
 * Context: Process context. The folio's lock is dropped.
 */
void farmem_swapin_abort(struct folio *folio);

/**
 * farmem_swapin_stall_begin() - start to account a wait for a frame, as swap_read_folio() does
 * @stall: for farmem_swapin_stall_end()
 * @folio: from farmem_swapin_begin()
 * @always: count it in PSI even if Linux does not take the page to have been in the working set
 *
 * Context: In the thread that waits. The caller has the folio's lock.
 */
void farmem_swapin_stall_begin(struct farmem_swapin_stall *stall, struct folio *folio, bool always);

/**
 * farmem_swapin_stall_end() - end what farmem_swapin_stall_begin() has started
 * @stall: the wait
 *
 * Context: In the same thread.
 */
void farmem_swapin_stall_end(struct farmem_swapin_stall *stall);

/**
 * farmem_swapin_map_run() - map small, exclusive pages whose reads have ended, under one PTE lock
 * @dev: the device of their slots, held by the caller
 * @pages: up to BITS_PER_LONG pages of one VMA and one extent
 * @folios: their frames, which the caller holds and has not locked
 * @nr: how many there are
 * @cause: why
 *
 * Any other page is passed over, and so is one that is busy, in a locked VMA, or write-protected
 * by userfaultfd. A page that is mapped keeps its slot.
 *
 * Context: Under the VMA's lock or the mmap lock. Does not sleep.
 * Return: A bit for each page that was mapped. Its folio is left locked.
 */
unsigned long farmem_swapin_map_run(struct farmem_swapdev *dev, const struct farmem_far_page *pages,
				    struct folio **folios, unsigned int nr,
				    enum farmem_map_cause cause);

/**
 * farmem_swapin_await_write() - let a fault wait until its page has been written out
 * @folio: the page, which the caller holds and has not locked
 * @vmf: the fault
 *
 * Context: Under the fault's lock. Sleeps killably.
 * Return: 0 to go on, or VM_FAULT_RETRY, with the fault's lock dropped unless the fault has
 * FAULT_FLAG_RETRY_NOWAIT.
 */
vm_fault_t farmem_swapin_await_write(struct folio *folio, struct vm_fault *vmf);

/**
 * farmem_swapin_await_shared() - let a fault wait until a shared page has been read
 * @page: the page, whose device the caller holds
 * @frame: a reference, which is put, if this fault began the read; or else NULL
 * @vmf: the fault
 *
 * Linux would wait unkillably with the mmap lock held, and give the page up if one read failed.
 *
 * Context: Under the fault's lock. Sleeps killably.
 * Return: 0 if the page is there, VM_FAULT_NOPAGE if it is still to be read, VM_FAULT_SIGBUS if the
 * read into @frame has failed, or VM_FAULT_RETRY as from farmem_swapin_await_write().
 */
vm_fault_t farmem_swapin_await_shared(const struct farmem_far_page *page, struct folio *frame,
				      struct vm_fault *vmf);

/**
 * farmem_swapin_map() - have Linux finish a fault on a swap entry in a PTE
 * @vmf: the fault, with its PTE not mapped
 *
 * Linux waits for the page's frame, or reads the page itself if it has none.
 *
 * Context: Under the fault's lock, which may be dropped as in any fault. Sleeps.
 * Return: The result of the fault.
 */
vm_fault_t farmem_swapin_map(struct vm_fault *vmf);

/**
 * farmem_swapin_failed() - tell a failed read from userfaultfd's SIGBUS for a page that was mapped
 * @vmf: the fault
 * @ret: the result of farmem_swapin_map()
 *
 * Context: Any context.
 * Return: True if the page could not be read.
 */
static inline bool farmem_swapin_failed(const struct vm_fault *vmf, vm_fault_t ret)
{
	return unlikely(ret & VM_FAULT_SIGBUS) && !pte_present(vmf->orig_pte);
}

/**
 * farmem_swapin_succeeded() - test whether it is this fault that has mapped its page
 * @vmf: the fault
 * @ret: the result of farmem_swapin_map()
 *
 * Context: Any context.
 * Return: True if it has, and still has the fault's lock.
 */
static inline bool farmem_swapin_succeeded(const struct vm_fault *vmf, vm_fault_t ret)
{
	return !(ret & (VM_FAULT_ERROR | VM_FAULT_RETRY | VM_FAULT_COMPLETED)) &&
	       pte_present(vmf->orig_pte);
}

/**
 * farmem_swapin_map_ahead() - map a page that nobody has faulted on, as a read fault would
 * @page: the page
 * @folio: its frame, which the caller holds and has not locked
 *
 * A page that has no VMA only goes back into its file.
 *
 * Context: Under the VMA's lock or the mmap lock, which is kept. May sleep, but not for a read.
 * Return: True if the page is local again.
 */
bool farmem_swapin_map_ahead(const struct farmem_far_page *page, struct folio *folio);

/**
 * farmem_swapin_clear_young() - undo the accessed bit that farmem_swapin_map_ahead() has set
 * @page: the page
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: False if no PTE maps the page.
 */
bool farmem_swapin_clear_young(const struct farmem_far_page *page);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Swapping folios out. The caller isolates them, and does the I/O:
 *
 *   farmem_swapout_unmap()        a batch gets slots and loses its mappings, with one shootdown
 *   farmem_swapout_start_write()  for each folio that has no good copy on the device
 *   farmem_swapout_free()         for each that has, or once its write has ended
 *
 * The caller never has a slot apart from its folio. mm/swapcore.h says how slots are reserved.
 */
#ifndef FARMEM_MM_SWAPOUT_H
#define FARMEM_MM_SWAPOUT_H

#include "mm/compat/folio_batch.h"

#include "mm/swapdev.h"

#define FARMEM_BATCH_PAGES 256

/* Where folios are to go, and the caller's say in which of them do. */
struct farmem_swapout {
	struct farmem_swapdev *dev; /* held by the caller */
	bool open; /* to the folios that need no new slot */
	bool dense; /* fill the gaps among the slots in use, rather than make long runs */

	/* May sleep. Returns how many new slots may be taken, for @pages that begin with @first. */
	long (*make_room)(struct farmem_swapout *out, struct folio *first, unsigned int pages);

	/*
	 * May sleep. Whether a locked folio, which may still be mapped, is to get a new slot. That
	 * will be @slot, unless it is 0. The slot of a folio that is turned down is given to
	 * another, or freed.
	 */
	bool (*accepts)(struct farmem_swapout *out, struct folio *folio, u32 slot);

	/* Results, which are added to. */
	unsigned int uncharged; /* pages that were accepted, and then could not have their slots */
	unsigned int shootdowns;
};

/* Working memory for farmem_swapout_unmap(), which must not allocate. */
struct farmem_swapout_scratch {
	swp_entry_t spare[FARMEM_BATCH_PAGES];
	swp_entry_t slots[FARMEM_BATCH_PAGES];
};

/* Small, locked folios that are to be freed together. The caller sets the first two fields. */
struct farmem_leavers {
	struct farmem_swapdev *dev; /* of their slots, held by the caller */
	bool recycle; /* their frames go to the CPUs that are faulting, if any are */
	bool lazyfree; /* they all are, and have no slots */
	struct folio_batch batch;
};

/* A call of Linux's own reclaim for a slot. */
struct farmem_slot_request;

/**
 * farmem_folio_is_lazyfree() - test for a page that MADV_FREE has given up
 * @folio: a private or shared folio
 *
 * Context: Any context.
 * Return: True if it is dropped when it is evicted clean, and so needs no slot.
 */
static inline bool farmem_folio_is_lazyfree(struct folio *folio)
{
	return !folio_test_swapbacked(folio);
}

/**
 * farmem_page_is_zero() - test for a page of zeros, which needs a slot but no write
 * @page: the page
 *
 * Context: Any context.
 * Return: True if every byte is 0.
 */
bool farmem_page_is_zero(struct page *page);

/**
 * farmem_swapout_unmap() - give a batch of folios slots, and unmap them with one TLB shootdown
 * @out: the device
 * @folios: isolated folios in address order: up to FARMEM_BATCH_PAGES small ones, or one huge
 * @nr: how many there are
 * @scratch: working memory
 * @passed: gets the folios that the device does not take, still isolated and mapped
 *
 * Folios that are busy, or that somebody else may be writing to, are put back on the LRU.
 *
 * Context: May sleep, but waits for no folio. The caller has access to the memory reserves.
 * Return: The number of folios left in @folios. Each is locked and unmapped, no CPU can write to
 * it, and it is lazyfree or has a slot on the device.
 */
unsigned int farmem_swapout_unmap(struct farmem_swapout *out, struct folio **folios,
				  unsigned int nr, struct farmem_swapout_scratch *scratch,
				  struct list_head *passed);

/**
 * farmem_swapout_start_write() - mark an unmapped folio clean, and list what must be written
 * @dev: the device of its slot
 * @folio: from farmem_swapout_unmap()
 * @pages: gets its pages, except those for which farmem_slot_is_zero() is now true
 *
 * Context: The caller has the folio's lock, and keeps it.
 * Return: The number of @pages. Unless that is 0, the folio is under writeback.
 */
unsigned int farmem_swapout_start_write(struct farmem_swapdev *dev, struct folio *folio,
					struct farmem_io_page *pages);

/**
 * farmem_swapout_free() - free an unmapped folio that is lazyfree, or whose far copy is good
 * @leavers: collects small folios until there is a batch of them
 * @folio: isolated; it is put back if it has been mapped, dirtied or referenced since
 *
 * Context: Process context. The caller hands over the folio's lock, and must not sleep before it
 * has called farmem_swapout_flush().
 * Return: The pages that this call has freed, which may be 0.
 */
unsigned int farmem_swapout_free(struct farmem_leavers *leavers, struct folio *folio);

/**
 * farmem_swapout_flush() - free the folios that farmem_swapout_free() has collected
 * @leavers: the folios
 *
 * Context: Process context.
 * Return: The pages freed.
 */
unsigned int farmem_swapout_flush(struct farmem_leavers *leavers);

/**
 * farmem_swapout_assign() - answer Linux's reclaim with a slot on one device
 * @out: the device
 * @request: the call to answer
 *
 * Context: May sleep. Linux's reclaim has the folio's lock.
 * Return: 0, -ENOSPC if the device does not take the folio, or -EDQUOT at memory.swap.max.
 */
int farmem_swapout_assign(struct farmem_swapout *out, struct farmem_slot_request *request);

/**
 * farmem_swapout_assign_other() - answer Linux's reclaim with a slot on the machine's own swap
 * @request: the call to answer
 *
 * Context: May sleep. Linux's reclaim has the folio's lock.
 * Return: False if there is no slot to be had.
 */
bool farmem_swapout_assign_other(struct farmem_slot_request *request);

/**
 * farmem_swapout_decline() - answer Linux's reclaim with no slot, and count that in swap.events
 * @request: the call to answer
 *
 * Context: Linux's reclaim has the folio's lock.
 */
void farmem_swapout_decline(struct farmem_slot_request *request);

#endif

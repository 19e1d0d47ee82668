/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Linux's own way out to swap passes three functions whose prototypes differ by series. Each
 * series' slots.c and swapout.c replace them, and leave the decisions to these.
 */
#ifndef FARMEM_HOOKS_SWAPOUT_H
#define FARMEM_HOOKS_SWAPOUT_H

#include "evict/reclaim.h"
#include "hooks/site.h"
#include "mm/internal.h"
#include "tier/kept.h"

/* For folio_alloc_swap(). Returns the folio's slot, or an empty entry. */
static inline swp_entry_t farmem_answer_slot_request(struct folio *folio, gfp_t gfp)
{
	struct farmem_slot_request request = { folio, gfp };

	if (!farmem_shmem_take_slot(folio, &request.entry))
		farmem_reclaim_assign_slot(folio, &request);
	return request.entry;
}

/*
 * For the swap writer, if the slot may be far. Returns false to let Linux write the folio. If not,
 * the folio is dirty, and the writer is to return @ret. It stays locked if it still has its slot.
 */
static inline bool farmem_stops_swap_write(struct folio *folio, int *ret)
{
	/* The evictor writes it with its batch. Any other result puts it back in its file. */
	if (farmem_shmem_holds_back(folio))
		*ret = 0;
	else if (farmem_kept_copy_refuses_write(farmem_folio_swapdev(folio), folio))
		*ret = AOP_WRITEPAGE_ACTIVATE;
	else
		return false;
	folio_set_dirty(folio);
	/* As Linux does: shmem would delete an activated folio from the swap cache again. */
	if (!folio_test_swapcache(folio)) {
		*ret = 0;
		folio_unlock(folio);
	}
	return true;
}

/* Likewise for shmem's writer, if farmem_shmem_is_fallocating(). */
static inline bool farmem_stops_shmem_write(struct folio *folio, int *ret)
{
	if (!farmem_reclaim_spares_fallocation(folio))
		return false;
	folio_set_dirty(folio);
	*ret = AOP_WRITEPAGE_ACTIVATE;
	return true;
}

#endif

// SPDX-License-Identifier: GPL-2.0
/*
 * Moving pages in and out of the swap cache, with the bookkeeping that
 * swap_writepage() and swap_read_folio() would have done. Folios are single
 * pages, and locked unless said otherwise.
 */
#include <linux/highmem.h>
#include <linux/pagemap.h>

#include "hooks/swap.h"

/* From mm/swap.h: a device has one address space for each 64 MiB. */
#define SWAP_ADDRESS_SPACE_SHIFT 14

/* Returns a reference, not locked. The caller holds the device. */
struct folio *farmem_cache_lookup(swp_entry_t entry)
{
	struct address_space *spaces = farmem_kernel.swapper_spaces[swp_type(entry)];
	pgoff_t offset = swp_offset(entry);
	struct folio *folio = filemap_get_folio(&spaces[offset >> SWAP_ADDRESS_SPACE_SHIFT],
						offset % BIT(SWAP_ADDRESS_SPACE_SHIFT));

	return IS_ERR(folio) ? NULL : folio;
}

/* add_to_swap() with the slot given. The slot is used up either way. */
bool farmem_cache_add_victim(struct folio *folio, swp_entry_t slot)
{
	if (!farmem_slot_charge(folio, slot))
		return false;
	if (kcall(add_to_swap_cache)(folio, slot, __GFP_HIGH | __GFP_NOMEMALLOC | __GFP_NOWARN,
				     NULL)) {
		farmem_slot_put(folio, slot);
		return false;
	}
	/* The slot holds nothing yet, even if the PTE turns out to be clean. */
	folio_set_dirty(folio);
	return true;
}

/*
 * Makes a fresh frame the page of @entry: charged, locked, on the LRU and not
 * up to date. Fails if the entry has a page already or was freed.
 */
bool farmem_cache_add_frame(struct folio *folio, struct mm_struct *mm, swp_entry_t entry, gfp_t gfp)
{
	void *shadow = NULL;

	__folio_set_locked(folio);
	__folio_set_swapbacked(folio);
	/* Charge first: it may sleep, and others spin while the slot is claimed but empty. */
	if (kcall(mem_cgroup_swapin_charge_folio)(folio, mm, gfp, entry) ||
	    kcall(swapcache_prepare)(entry, 1))
		goto unlock;
	if (kcall(add_to_swap_cache)(folio, entry, gfp, &shadow))
		goto put_slot;
	if (shadow)
		kcall(workingset_refault)(folio, shadow);
	folio_add_lru(folio);
	return true;

put_slot:
	farmem_slot_put(folio, entry);
unlock:
	folio_unlock(folio);
	return false;
}

bool farmem_cache_is_zero(struct swap_info_struct *si, struct folio *folio)
{
	return test_bit(swp_offset(folio->swap), si->zeromap);
}

/* Fills a frame whose data never reached the device: zeros, or held by zswap. */
bool farmem_cache_fill_locally(struct swap_info_struct *si, struct folio *folio)
{
	if (!farmem_cache_is_zero(si, folio))
		return !kcall(zswap_never_enabled)() && kcall(zswap_load)(folio);
	clear_highpage(&folio->page);
	farmem_count_event(folio_memcg(folio), SWPIN_ZERO, 1);
	folio_mark_uptodate(folio);
	return true;
}

static bool holds_only_zeros(struct folio *folio)
{
	const unsigned long *words = folio_address(folio);

	/* A page with a short header and an empty tail is the common other case. */
	return !words[0] && !words[PAGE_SIZE / sizeof(long) - 1] &&
	       !memchr_inv(words, 0, PAGE_SIZE);
}

/*
 * Comes before every write: a stale zswap entry or zero-map bit would win over
 * the device at the next read. Returns true if the page needs no write.
 */
bool farmem_cache_store_locally(struct swap_info_struct *si, struct folio *folio)
{
	pgoff_t offset = swp_offset(folio->swap);

	if (!kcall(zswap_never_enabled)())
		kcall(zswap_invalidate)(folio->swap);
	if (holds_only_zeros(folio)) {
		set_bit(offset, si->zeromap);
		farmem_count_event(folio_memcg(folio), SWPOUT_ZERO, 1);
		return true;
	}
	if (test_bit(offset, si->zeromap))
		clear_bit(offset, si->zeromap);
	return false;
}

/*
 * Succeeds if the page is clean and the caller's is the only reference beside
 * the cache's. Its count is then frozen at zero.
 */
bool farmem_cache_remove(struct folio *folio, struct mem_cgroup *target)
{
	return kcall(__remove_mapping)(folio_mapping(folio), folio, true, target);
}

/* Drops a frame whose read failed, so that the next fault reads again. */
void farmem_cache_forget(struct folio *folio)
{
	kcall(delete_from_swap_cache)(folio);
}

/* Gives up the far copy, unless some page table still points at it. */
bool farmem_cache_free_slot(struct folio *folio)
{
	return kcall(folio_free_swap)(folio);
}

/* The page, referenced and not locked, if the slot is only its shadow copy. */
struct folio *farmem_cache_get_shadow(struct swap_info_struct *si, pgoff_t offset)
{
	if (READ_ONCE(si->swap_map[offset]) != SWAP_HAS_CACHE)
		return NULL;
	return farmem_cache_lookup(swp_entry(si->type, offset));
}

/* Linux's own do_swap_page(), entered as it expects. It may drop the fault's lock. */
vm_fault_t farmem_cache_map(struct vm_fault *vmf)
{
	vmf->pte = farmem_pte_map(vmf->pmd, vmf->address);
	if (!vmf->pte)
		return 0;
	if (pte_same(ptep_get_lockless(vmf->pte), vmf->orig_pte))
		return kcall(do_swap_page)(vmf);
	/* Linux would notice too, but only after reading whatever the slot holds now. */
	pte_unmap(vmf->pte);
	return 0;
}

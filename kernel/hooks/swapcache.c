// SPDX-License-Identifier: GPL-2.0
/*
 * Moving pages in and out of the swap cache, with the bookkeeping that
 * swap_writepage() and swap_read_folio() would have done. Folios are single
 * or huge pages, and locked unless said otherwise.
 */
#include <linux/highmem.h>
#include <linux/pagemap.h>

#include "hooks/swap.h"

/* From mm/swap.h: a device has one address space for each 64 MiB. */
#define SWAP_ADDRESS_SPACE_SHIFT 14
#define HUGE_TRIES 16

/* Returns a reference, not locked. The caller holds the device. */
struct folio *farmem_cache_lookup(swp_entry_t entry)
{
	struct address_space *spaces = farmem_kernel.swapper_spaces[swp_type(entry)];
	pgoff_t offset = swp_offset(entry);
	struct folio *folio = filemap_get_folio(&spaces[offset >> SWAP_ADDRESS_SPACE_SHIFT],
						offset % BIT(SWAP_ADDRESS_SPACE_SHIFT));

	return IS_ERR(folio) ? NULL : folio;
}

/*
 * A huge page needs several nodes of the cache's tree. If one cannot be had, Linux
 * leaves the others there, empty. They serve the next try.
 */
static int add_to_cache(struct folio *folio, swp_entry_t entry, gfp_t gfp, void **shadow)
{
	int tries = folio_test_large(folio) ? HUGE_TRIES : 1;
	int err;

	do {
		err = kcall(add_to_swap_cache)(folio, entry, gfp, shadow);
	} while (err && --tries);
	return err;
}

/* add_to_swap() with the slot given. The slot is used up either way. */
bool farmem_cache_add_victim(struct folio *folio, swp_entry_t slot)
{
	if (!farmem_slot_charge(folio, slot))
		return false;
	if (add_to_cache(folio, slot, __GFP_HIGH | __GFP_NOMEMALLOC | __GFP_NOWARN, NULL)) {
		farmem_slot_put(folio, slot);
		return false;
	}
	/* The slot holds nothing yet, even if the PTE turns out to be clean. */
	folio_set_dirty(folio);
	return true;
}

/*
 * Charges and locks a fresh frame, and claims the slots from @entry on for it.
 * Fails if one has a page already or was freed. Others spin until the frame is
 * inserted or the claim is given up.
 */
bool farmem_cache_claim(struct folio *folio, struct mm_struct *mm, swp_entry_t entry, gfp_t gfp)
{
	__folio_set_locked(folio);
	__folio_set_swapbacked(folio);
	if (!kcall(mem_cgroup_swapin_charge_folio)(folio, mm, gfp, entry) &&
	    !kcall(swapcache_prepare)(entry, folio_nr_pages(folio)))
		return true;
	folio_unlock(folio);
	return false;
}

void farmem_cache_unclaim(struct folio *folio, swp_entry_t entry)
{
	farmem_slot_put(folio, entry);
	folio_unlock(folio);
}

/* Makes a frame the page of its claim, on the LRU and not up to date, or gives the claim up. */
bool farmem_cache_insert(struct folio *folio, swp_entry_t entry, gfp_t gfp)
{
	void *shadow = NULL;

	if (add_to_cache(folio, entry, gfp, &shadow)) {
		farmem_cache_unclaim(folio, entry);
		return false;
	}
	if (shadow)
		kcall(workingset_refault)(folio, shadow);
	folio_add_lru(folio);
	return true;
}

bool farmem_cache_is_zero(struct swap_info_struct *si, struct page *page)
{
	return test_bit(swp_offset(page_swap_entry(page)), si->zeromap);
}

/* Returns false if the page has to be read. */
bool farmem_cache_fill_zeros(struct swap_info_struct *si, struct page *page)
{
	if (!farmem_cache_is_zero(si, page))
		return false;
	clear_highpage(page);
	farmem_count_event(folio_memcg(page_folio(page)), SWPIN_ZERO, 1);
	return true;
}

/* Fills a small frame whose data never reached the device: zeros, or held by zswap. */
bool farmem_cache_fill_locally(struct swap_info_struct *si, struct folio *folio)
{
	if (!farmem_cache_fill_zeros(si, &folio->page))
		return !kcall(zswap_never_enabled)() && kcall(zswap_load)(folio);
	folio_mark_uptodate(folio);
	return true;
}

/* zswap cannot load into a huge frame, nor be asked whether it would have to. */
bool farmem_cache_zswap_has(swp_entry_t first, unsigned int nr)
{
	struct xarray *trees = farmem_kernel.zswap_trees[swp_type(first)];
	unsigned long offset = swp_offset(first);

	return trees && xa_find(&trees[offset >> SWAP_ADDRESS_SPACE_SHIFT], &offset,
				offset + nr - 1, XA_PRESENT);
}

bool farmem_page_is_zero(struct page *page)
{
	const unsigned long *words = page_address(page);

	/* A page with a short header and an empty tail is the common other case. */
	return !words[0] && !words[PAGE_SIZE / sizeof(long) - 1] &&
	       !memchr_inv(words, 0, PAGE_SIZE);
}

/*
 * Comes before every write: a stale zswap entry or zero-map bit would win over
 * the device at the next read. Returns true if the page needs no write.
 */
bool farmem_cache_store_locally(struct swap_info_struct *si, struct page *page)
{
	swp_entry_t entry = page_swap_entry(page);
	pgoff_t offset = swp_offset(entry);

	if (!kcall(zswap_never_enabled)())
		kcall(zswap_invalidate)(entry);
	if (farmem_page_is_zero(page)) {
		set_bit(offset, si->zeromap);
		farmem_count_event(folio_memcg(page_folio(page)), SWPOUT_ZERO, 1);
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

/*
 * An error is for the access that met it: the next may find the backend well again. So this drops
 * the slot's frame, if a failed read left one. The caller holds the device, and no folio's lock.
 */
void farmem_cache_forget_failed_read(swp_entry_t entry)
{
	struct folio *folio = farmem_cache_lookup(entry);

	if (!folio)
		return;
	if (!folio_test_uptodate(folio) && folio_trylock(folio)) {
		if (folio_test_swapcache(folio) && farmem_cache_read_failed(folio))
			farmem_cache_forget(folio);
		folio_unlock(folio);
	}
	folio_put(folio);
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

/* With a reference and no lock. Unless it says 0, the fault is to end so, as after a lock wait. */
vm_fault_t farmem_cache_await_write(struct folio *folio, struct vm_fault *vmf)
{
	if (!folio_test_writeback(folio) || !fault_flag_allow_retry_first(vmf->flags))
		return 0;
	if (!(vmf->flags & FAULT_FLAG_RETRY_NOWAIT)) {
		release_fault_lock(vmf);
		folio_wait_writeback_killable(folio);
	}
	return VM_FAULT_RETRY;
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

// SPDX-License-Identifier: GPL-2.0
/* Shared memory, whose swap entries are in its file and not in page tables. */
#include <linux/userfaultfd_k.h>

#include "mm/internal.h"
#include "mm/process.h"

/*
 * Linux finds a slot itself when it takes a page from its file, and writes it at once. This is
 * how the redirects of those two calls learn that an evictor has a slot, and will write the page.
 */
struct chosen_slot {
	struct list_head node;
	struct folio *folio;
	long pages;
	swp_entry_t slot; /* until it is taken */
};

static DEFINE_SPINLOCK(chosen_lock);
static LIST_HEAD(chosen_slots);

swp_entry_t farmem_file_far_entry(struct address_space *mapping, pgoff_t index, unsigned int *order)
{
	XA_STATE(xas, &mapping->i_pages, index);
	swp_entry_t entry;
	void *value;

	guard(rcu)();
	do {
		value = xas_load(&xas);
	} while (xas_retry(&xas, value));
	if (!xa_is_value(value) || !farmem_entry_may_be_far(radix_to_swp_entry(value)))
		return (swp_entry_t){};
	entry = radix_to_swp_entry(value);
	*order = xas_get_order(&xas);
	return swp_entry(swp_type(entry), swp_offset(entry) + xas.xa_index % BIT(*order));
}

/*
 * The page's entry, or an empty one unless it may be far. It may be stale until
 * the slot is claimed. A huge page that went whole has one entry, of that @order.
 */
swp_entry_t farmem_shmem_far_entry(struct vm_area_struct *vma, unsigned long address,
				   unsigned int *order)
{
	return farmem_file_far_entry(vma->vm_file->f_mapping, linear_page_index(vma, address),
				     order);
}

/*
 * Linux splits a huge page's entry when it misses the swap cache, and our huge frame may enter
 * the cache between the miss and the split. If a hole is then punched among the small entries,
 * the frame no longer fits the file, and shmem_get_folio() would try to put it there for ever.
 * A clean frame can go: its parts are then read one by one.
 */
static void drop_unfit_frame(struct address_space *mapping, pgoff_t index)
{
	unsigned int order;
	swp_entry_t entry = farmem_file_far_entry(mapping, index, &order);
	struct farmem_swapdev *dev __free(farmem_swapdev) =
		entry.val && order < HPAGE_PMD_ORDER ? farmem_swapdev_get_entry(entry) : NULL;
	struct folio *folio __free(folio_put) = dev ? farmem_swapcache_get(entry) : NULL;

	if (folio && folio_test_large(folio)) {
		folio_lock(folio);
		/* In this order: a write that fails dirties the folio and then ends, unlocked. */
		if (folio_test_swapcache(folio) && !folio_test_anon(folio) &&
		    !folio_test_writeback(folio) && !folio_test_dirty(folio))
			farmem_swapcache_delete(folio);
		folio_unlock(folio);
	}
}

/* Linux's shmem_swapin_folio(), for a page that may be far, with the same arguments and result. */
int farmem_shmem_swap_in(struct inode *inode, pgoff_t index, struct folio **foliop,
			 enum sgp_type sgp, gfp_t gfp, farmem_shmem_faulter_t faulter,
			 vm_fault_t *fault_type)
{
	unsigned int order;
	/* Not *@foliop, which may stand for several pages and has only the slot of the first. */
	swp_entry_t entry = farmem_file_far_entry(inode->i_mapping, index, &order);
	struct farmem_swapdev *dev = farmem_swapdev_get_entry(entry);
	int err;

	/* Linux would give the page up for good, though readahead may have failed long ago. */
	if (dev) {
		farmem_slot_forget_failed_read(dev, swp_offset(entry));
		farmem_swapdev_put(dev);
	}
	err = kcall(shmem_swapin_folio)(inode, index, foliop, sgp, gfp, faulter, fault_type);
	if (err == -EEXIST)
		drop_unfit_frame(inode->i_mapping, index);
	return err;
}

/*
 * Moves a locked, isolated and unmapped page from its file to the swap cache,
 * and leaves it locked, dirty and unwritten. It may stay in its file instead, or
 * be split. The slot is used up either way.
 */
void farmem_shmem_to_cache(struct folio *folio, swp_entry_t slot)
{
	struct chosen_slot chosen = { .folio = folio,
				      .pages = folio_nr_pages(folio),
				      .slot = slot };
	struct address_space *mapping = folio->mapping;
	LIST_HEAD(tails);
	struct folio *tail, *next;

	/* SHM_LOCK sets the one and then the other; a noswap mount sets the second. */
	if ((SHMEM_I(mapping->host)->flags & FARMEM_SHMEM_LOCKED) || mapping_unevictable(mapping) ||
	    farmem_shmem_is_fallocating(folio))
		return farmem_slots_unreserve(slot, chosen.pages);
	scoped_guard(spinlock, &chosen_lock)
		list_add(&chosen.node, &chosen_slots);
	farmem_shmem_write_out(folio, &tails);
	scoped_guard(spinlock, &chosen_lock)
		list_del(&chosen.node);
	if (chosen.slot.val)
		farmem_slots_unreserve(chosen.slot, chosen.pages);
	list_for_each_entry_safe(tail, next, &tails, lru) {
		list_del(&tail->lru);
		kcall(folio_putback_lru)(tail);
	}
}

static struct chosen_slot *find_chosen(struct folio *folio)
{
	struct chosen_slot *chosen;

	if (list_empty(&chosen_slots) || folio_test_anon(folio))
		return NULL;
	guard(spinlock)(&chosen_lock);
	list_for_each_entry(chosen, &chosen_slots, node)
		if (chosen->folio == folio)
			return chosen;
	return NULL;
}

/*
 * For folio_alloc_swap(). Returns false unless farmem_shmem_to_cache() is its caller, which the
 * folio's lock makes sure of. @slot is then granted, or is empty for a folio that has been split.
 */
bool farmem_shmem_take_slot(struct folio *folio, swp_entry_t *slot)
{
	struct chosen_slot *chosen = find_chosen(folio);

	if (!chosen)
		return false;
	slot->val = 0;
	if (chosen->pages == folio_nr_pages(folio))
		swap(*slot, chosen->slot);
	if (slot->val && !farmem_slot_grant(folio, *slot))
		slot->val = 0;
	return true;
}

/* For the swap writer: whether farmem_shmem_to_cache() is its caller. */
bool farmem_shmem_holds_back(struct folio *folio)
{
	return find_chosen(folio);
}

/* A huge page is left for the next fault to map whole, and a worker is charged for no table. */
static bool may_map(struct vm_fault *vmf, struct folio *folio)
{
	pte_t *pte;

	if (folio_test_large(folio) || folio_test_hwpoison(folio) || userfaultfd_armed(vmf->vma))
		return false;
	pte = farmem_pte_map(vmf->pmd, vmf->address);
	if (pte)
		pte_unmap(pte);
	return pte;
}

/*
 * For a page that the caller holds, up to date, in the swap cache: returns it to
 * its file, and maps it as a read fault would.
 */
bool farmem_shmem_map(struct vm_fault *vmf)
{
	struct folio *folio;
	bool mapped = false;

	if (shmem_get_folio(file_inode(vmf->vma->vm_file), vmf->pgoff, 0, &folio, SGP_NOALLOC))
		return false;
	if (may_map(vmf, folio)) {
		vmf->page = &folio->page;
		mapped = !kcall(finish_fault)(vmf);
	}
	folio_unlock(folio);
	/* Or else the PTE has taken the reference over. */
	if (!mapped)
		folio_put(folio);
	return true;
}

/* farmem_shmem_map() for a page that nobody maps. */
bool farmem_shmem_restore(struct inode *file, pgoff_t index)
{
	struct folio *folio;

	if (shmem_get_folio(file, index, 0, &folio, SGP_NOALLOC))
		return false;
	folio_unlock(folio);
	folio_put(folio);
	return true;
}

/* Some process has called mbind() on the file. */
bool farmem_shmem_has_policy(struct vm_area_struct *vma)
{
	return farmem_vma_is_shmem(vma) &&
	       !RB_EMPTY_ROOT(&SHMEM_I(file_inode(vma->vm_file))->policy.root);
}

// SPDX-License-Identifier: GPL-2.0
/*
 * The end of do_swap_page(), for the common case: a small, exclusive page in a frame that has just
 * been read. The caller has the frame and the device already, and several pages share one PTE lock.
 *
 * folio_throttle_swaprate() is left out: it sees only the devices that Linux takes slots from.
 */
#include "mm/internal.h"

/* Linux must see to the mlock counts, and to the encoding of a shadow stack's PTEs. */
static bool is_plain_vma(struct vm_area_struct *vma)
{
	return vma && vma->anon_vma && !(vma->vm_flags & (VM_LOCKED | VM_SHADOW_STACK));
}

/* A write to a page whose soft-dirty bit has been cleared must fault, in order to set it. */
static bool may_be_writable(const struct farmem_far_page *page)
{
	vm_flags_t flags = page->vma->vm_flags;

	return (flags & VM_WRITE) && (!IS_ENABLED(CONFIG_MEM_SOFT_DIRTY) ||
				      (flags & VM_SOFTDIRTY) || pte_swp_soft_dirty(page->pte));
}

static bool is_plain_page(const struct farmem_far_page *page, enum farmem_map_cause cause)
{
	return page->exclusive && !pte_swp_uffd_wp(page->pte) &&
	       (cause != FARMEM_MAP_WRITE || may_be_writable(page));
}

/* For a locked folio. One that is anonymous already has an anon_vma, which Linux must check. */
static bool is_new_frame_of(struct folio *folio, const struct farmem_far_page *page)
{
	return folio_test_swapcache(folio) && folio->swap.val == farmem_far_entry(page).val &&
	       !folio_test_large(folio) && !folio_test_anon(folio) && folio_test_uptodate(folio) &&
	       !folio_test_writeback(folio) && !folio_test_hwpoison(folio);
}

static pte_t make_pte(const struct farmem_far_page *page, struct folio *folio,
		      enum farmem_map_cause cause)
{
	pte_t pte = mk_pte(&folio->page, page->vma->vm_page_prot);

	if (pte_swp_soft_dirty(page->pte))
		pte = pte_mksoft_dirty(pte);
	if (may_be_writable(page))
		pte = pte_mkwrite_novma(pte);
	if (cause == FARMEM_MAP_WRITE)
		pte = pte_mkdirty(pte);
	return cause == FARMEM_MAP_AHEAD ? pte_mkold(pte) : pte;
}

/*
 * Under the PTE lock, with the folio locked. That lock keeps the slot from being freed and used
 * again, so a PTE that is unchanged still means the same page.
 */
static bool map_page(struct farmem_swapdev *dev, const struct farmem_far_page *page,
		     struct folio *folio, pte_t *ptep, enum farmem_map_cause cause,
		     struct swap_cluster_info **cluster)
{
	if (!pte_same(ptep_get(ptep), page->pte) || !is_new_frame_of(folio, page))
		return false;
	farmem_cluster_relock(farmem_si(dev), page->slot, cluster);
	if (!farmem_cached_slot_has_owners(farmem_si(dev), *cluster, page->slot, 1))
		return false;
	farmem_cached_slot_set_owners(farmem_si(dev), *cluster, page->slot, 0);
	folio_get(folio);
	kcall(folio_add_new_anon_rmap)(folio, page->vma, page->address, RMAP_EXCLUSIVE);
	set_pte_at(page->vma->vm_mm, page->address, ptep, make_pte(page, folio, cause));
	return true;
}

unsigned long farmem_swapin_map_run(struct farmem_swapdev *dev, const struct farmem_far_page *pages,
				    struct folio **folios, unsigned int nr,
				    enum farmem_map_cause cause)
{
	struct swap_cluster_info *cluster = NULL;
	unsigned long mapped = 0;
	int nr_mapped = 0;
	spinlock_t *ptl;
	pte_t *ptes;

	if (pages->shared || !is_plain_vma(pages->vma))
		return 0;
	ptes = farmem_pte_lock(pages->vma->vm_mm, pages->pmd, pages->address & PMD_MASK, &ptl);
	if (!ptes)
		return 0;
	for (unsigned int i = 0; i < nr; i++) {
		if (!is_plain_page(&pages[i], cause) || !folio_trylock(folios[i]))
			continue;
		if (map_page(dev, &pages[i], folios[i], ptes + pte_index(pages[i].address), cause,
			     &cluster)) {
			mapped |= BIT(i);
			nr_mapped++;
		} else {
			folio_unlock(folios[i]);
		}
	}
	farmem_cluster_unlock(cluster);
	if (mapped)
		farmem_mm_count_swapped(pages->vma->vm_mm, -nr_mapped);
	pte_unmap_unlock(ptes, ptl);
	return mapped;
}

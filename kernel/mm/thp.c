// SPDX-License-Identifier: GPL-2.0
#include <linux/page_idle.h>
#include <linux/userfaultfd_k.h>

#include "mm/internal.h"
#include "mm/process.h"
#include "mm/thp.h"

/* The mappings whose PTEs say nothing that a PMD could not. @address is aligned. */
static bool is_plain_extent(struct vm_area_struct *vma, unsigned long address)
{
	return vma_is_anonymous(vma) && vma->anon_vma && !userfaultfd_armed(vma) &&
	       !(vma->vm_flags & (VM_LOCKED | VM_SHADOW_STACK | VM_DROPPABLE)) &&
	       address >= vma->vm_start && address + PMD_SIZE <= vma->vm_end;
}

bool farmem_vma_suits_thp(struct vm_area_struct *vma, unsigned long address)
{
	return is_plain_extent(vma, address) && !farmem_vma_thp_disabled(vma);
}

bool farmem_thp_may_collapse(const struct farmem_page_table *table)
{
	return farmem_vma_suits_thp(vma_lookup(table->mm, table->address), table->address);
}

/* Under the lock of a table in an anonymous mapping: the huge page that fills it, if one does. */
struct folio *farmem_thp_in_ptes(pte_t *ptes)
{
	pte_t first = ptep_get(ptes);

	if (!pte_present(first) || !farmem_pte_is_normal(first) ||
	    pte_pfn(first) % FARMEM_THP_PAGES || !farmem_is_thp(page_folio(pte_page(first))))
		return NULL;
	for (unsigned int i = 1; i < FARMEM_THP_PAGES; i++) {
		pte_t pte = ptep_get(ptes + i);

		if (!pte_present(pte) || pte_pfn(pte) != pte_pfn(first) + i)
			return NULL;
	}
	return page_folio(pte_page(first));
}

/*
 * Whether the extent is the slots from @first on, in order, and no other process
 * has them. Linux will free them as one, so they must be charged to one cgroup.
 */
bool farmem_thp_is_far(struct vm_area_struct *vma, unsigned long address, swp_entry_t first)
{
	spinlock_t *ptl;
	pte_t *ptes =
		farmem_pte_lock(vma->vm_mm, kcall(mm_find_pmd)(vma->vm_mm, address), address, &ptl);
	unsigned short owner = 0;
	unsigned int i;

	if (!ptes)
		return false;
	for (i = 0; i < FARMEM_THP_PAGES; i++) {
		pte_t pte = ptep_get(ptes + i);

		if (!is_swap_pte(pte) || pte_to_swp_entry(pte).val != first.val + i ||
		    !pte_swp_exclusive(pte))
			break;
		owner = i ? owner : farmem_slot_memcg_id(first);
		if (farmem_slot_memcg_id(pte_to_swp_entry(pte)) != owner)
			break;
	}
	pte_unmap_unlock(ptes, ptl);
	return i == FARMEM_THP_PAGES;
}

/*
 * do_swap_page() maps a large page from the swap cache only if it was mapped
 * before. So a fresh, charged frame is made to look as though it had been.
 */
void farmem_thp_make_anon(struct folio *folio, struct vm_area_struct *vma, unsigned long address)
{
	/* The statistics expect a page table's lock. */
	guard(preempt)();
	kcall(folio_add_new_anon_rmap)(folio, vma, address, RMAP_EXCLUSIVE);
	kcall(folio_remove_rmap_pmd)(folio, &folio->page, vma);
	ClearPageAnonExclusive(&folio->page);
}

/*
 * khugepaged takes either flag for a use, and would copy an idle page to one that looks accessed.
 * DAMON sets the first. Since 7.3, the fault that made the page has set the second.
 */
static void forget_past_uses(struct folio *folio)
{
	folio_test_clear_young(folio);
	folio_clear_referenced(folio);
}

bool farmem_thp_clear_young(struct vm_area_struct *vma, unsigned long address, bool all)
{
	pmd_t *pmd = kcall(mm_find_pmd)(vma->vm_mm, address);
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(vma->vm_mm, pmd, address & PMD_MASK, &ptl);
	struct folio *folio;

	if (!ptes)
		return false;
	folio = farmem_thp_in_ptes(ptes);
	if (folio)
		forget_past_uses(folio);
	for (unsigned int i = 0; folio && i < FARMEM_THP_PAGES; i++)
		if (all || i != pte_index(address))
			farmem_clear_young(ptes + i);
	pte_unmap_unlock(ptes, ptl);
	return folio;
}

bool farmem_thp_map_by_ptes(const struct farmem_page_table *table)
{
	struct vm_area_struct *vma = vma_lookup(table->mm, table->address);
	pmd_t *pmd = table->pmd;
	spinlock_t *ptl =
		is_plain_extent(vma, table->address) ? farmem_huge_pmd_lock(pmd, vma) : NULL;
	bool suits;

	if (!ptl)
		return false;
	suits = pmd_trans_huge(*pmd) && PageAnon(pmd_page(*pmd)) &&
		PageAnonExclusive(pmd_page(*pmd)) && !folio_maybe_dma_pinned(pmd_folio(*pmd));
	spin_unlock(ptl);
	if (!suits)
		return false;
	farmem_split_huge_pmd(vma, pmd, table->address);
	/* Each PTE has the PMD's accessed bit, so one touch would pass for a use of every part. */
	farmem_thp_clear_young(vma, table->address, true);
	return true;
}

bool farmem_thp_can_return_whole(const struct farmem_page_table *table, struct vm_area_struct *vma,
				 struct folio *folio)
{
	if (!farmem_is_thp(folio) || !folio_test_swapbacked(folio))
		return false;
	return !folio_test_anon(folio) ||
	       (farmem_vma_suits_thp(vma, table->address) &&
		folio->index == linear_anon_page_index(vma, table->address) &&
		folio_mapcount(folio) == (folio_entire_mapcount(folio) ? 1 : FARMEM_THP_PAGES));
}

bool farmem_thp_isolate(const struct farmem_page_table *table, struct vm_area_struct *vma,
			struct folio *folio)
{
	if (!kcall(folio_isolate_lru)(folio))
		return false;
	/* Should the unmapping fail, no PMD must map it in the swap cache; see collapse_in_vma(). */
	if (folio_test_anon(folio))
		farmem_split_huge_pmd(vma, table->pmd, table->address);
	return true;
}

bool farmem_folio_split(struct folio *folio)
{
	bool done;

	/* Our own CPU's batch may hold a reference. */
	kcall(lru_add_drain)();
	if (!folio_trylock(folio))
		return false;
	done = !folio_test_large(folio) ||
	       !kcall(split_huge_page_to_list_to_order)(&folio->page, NULL, 0);
	folio_unlock(folio);
	return done;
}

static bool is_exclusive(struct folio *folio)
{
	for (unsigned int i = 0; i < FARMEM_THP_PAGES; i++)
		if (!PageAnonExclusive(folio_page(folio, i)))
			return false;
	return !folio_test_has_hwpoisoned(folio);
}

/* Returns the table's huge page, referenced and locked, if it can be collapsed. */
static struct folio *lock_pte_mapped(struct mm_struct *mm, pmd_t *pmd, unsigned long address)
{
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(mm, pmd, address, &ptl);
	struct folio *folio;

	if (!ptes)
		return NULL;
	folio = farmem_thp_in_ptes(ptes);
	/* Off the LRU it may be a victim, which must stay PTE-mapped. */
	if (folio && folio_test_lru(folio) && is_exclusive(folio) && folio_trylock(folio))
		folio_get(folio);
	else
		folio = NULL;
	pte_unmap_unlock(ptes, ptl);
	return folio;
}

/* The interrupt itself is all that is needed. */
static void await_walker(void *unused)
{
}

/* Afterwards no CPU, guest or lockless walker can reach the table. */
static pmd_t detach_table(struct vm_area_struct *vma, pmd_t *pmd, unsigned long address)
{
	struct mm_struct *mm = vma->vm_mm;
	struct mmu_notifier_range range;
	spinlock_t *ptl;
	pmd_t table;

	farmem_invalidate_begin(&range, mm, address, address + PMD_SIZE);
	ptl = pmd_lock(mm, pmd);
	table = kcall(pmdp_collapse_flush)(vma, address, pmd);
	spin_unlock(ptl);
	farmem_invalidate_end(&range);
	/*
	 * Lockless walkers keep interrupts off, and a hypervisor may have flushed without one. They
	 * walk only the address space that their CPU has loaded.
	 */
	on_each_cpu_mask(mm_cpumask(mm), await_walker, NULL, true);
	return table;
}

/* Empties a detached table, and returns the PMD that says what its PTEs said. */
static pmd_t merge_ptes(struct vm_area_struct *vma, pmd_t table, unsigned long address)
{
	pte_t *ptes = (pte_t *)pmd_page_vaddr(table);
	pmd_t pmd = pmd_mkhuge(pfn_pmd(pte_pfn(ptep_get(ptes)), vma->vm_page_prot));
	bool young = false, dirty = false, soft_dirty = false, writable = true;

	guard(spinlock)(pte_lockptr(vma->vm_mm, &table));
	for (unsigned int i = 0; i < FARMEM_THP_PAGES; i++) {
		pte_t pte = ptep_get_and_clear(vma->vm_mm, address + i * PAGE_SIZE, ptes + i);

		young |= !!pte_young(pte);
		dirty |= !!pte_dirty(pte);
		soft_dirty |= !!pte_soft_dirty(pte);
		writable &= !!pte_write(pte);
	}
	pmd = writable ? pmd_mkwrite_novma(pmd) : pmd;
	pmd = dirty ? pmd_mkdirty(pmd) : pmd;
	pmd = soft_dirty ? pmd_mksoft_dirty(pmd) : pmd_clear_soft_dirty(pmd);
	return young ? pmd : pmd_mkold(pmd);
}

/* With a PMD, the head alone says that the page is exclusive; a fork would miss the others. */
static void merge_rmap(struct folio *folio, struct vm_area_struct *vma, unsigned long address)
{
	kcall(folio_add_anon_rmap_pmd)(folio, &folio->page, vma, address, RMAP_EXCLUSIVE);
	kcall(folio_remove_rmap_ptes)(folio, &folio->page, FARMEM_THP_PAGES, vma);
	for (unsigned int i = 1; i < FARMEM_THP_PAGES; i++)
		ClearPageAnonExclusive(folio_page(folio, i));
	folio_ref_sub(folio, FARMEM_THP_PAGES - 1);
}

/* The caller has shut out everybody who could change the table. */
static void replace_table(struct folio *folio, struct vm_area_struct *vma, pmd_t *pmd,
			  unsigned long address)
{
	pmd_t table = detach_table(vma, pmd, address);
	pmd_t huge = merge_ptes(vma, table, address);

	guard(spinlock)(pmd_lockptr(vma->vm_mm, pmd));
	merge_rmap(folio, vma, address);
	kcall(pgtable_trans_huge_deposit)(vma->vm_mm, pmd, pmd_pgtable(table));
	set_pmd_at(vma->vm_mm, address, pmd, huge);
}

/* The locks are those of khugepaged's collapse, but the page stays and nothing is copied. */
static bool collapse_in_vma(struct vm_area_struct *vma, unsigned long address)
{
	pmd_t *pmd = kcall(mm_find_pmd)(vma->vm_mm, address);
	struct folio *folio;
	bool collapsed;

	vma_start_write(vma);
	folio = lock_pte_mapped(vma->vm_mm, pmd, address);
	if (!folio)
		return false;
	/* MADV_FREE cleans a PMD without testing for a kept copy, which would then be stale. */
	collapsed = !folio_test_swapcache(folio) || farmem_folio_free_slot(folio);
	if (collapsed) {
		/* anon_vma_lock_write(), which modules cannot see since 7.0. */
		guard(rwsem_write)(&vma->anon_vma->root->rwsem);
		replace_table(folio, vma, pmd, address);
	}
	folio_unlock(folio);
	folio_put(folio);
	return collapsed;
}

bool farmem_thp_collapse(struct mm_struct *mm, unsigned long address)
{
	struct vm_area_struct *vma;
	bool collapsed = false;

	if (rwsem_is_locked(&mm->mmap_lock) || mmap_write_lock_killable(mm))
		return false;
	vma = vma_lookup(mm, address);
	if (vma && farmem_vma_suits_thp(vma, address) && !farmem_mm_is_unstable(mm) &&
	    !farmem_vma_has_readers(vma))
		collapsed = collapse_in_vma(vma, address);
	mmap_write_unlock(mm);
	return collapsed;
}

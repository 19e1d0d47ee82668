// SPDX-License-Identifier: GPL-2.0
/*
 * clear_refs write-protects a page to learn of its next write, but leaves a
 * migration entry writable. The page then comes back open to writes that set no
 * soft-dirty bit, and a checkpoint misses them. Linux seldom moves or splits a
 * page, whereas farmem does so all the time.
 */
#include "mm/internal.h"

static void protect_entry(struct mm_struct *mm, unsigned long address, pte_t *ptep)
{
	pte_t pte = ptep_get(ptep);
	swp_entry_t entry = pte_to_swp_entry(pte);

	if (!is_writable_migration_entry(entry) || pte_swp_soft_dirty(pte))
		return;
	if (folio_test_anon(pfn_swap_entry_folio(entry)))
		entry = make_readable_exclusive_migration_entry(swp_offset(entry));
	else
		entry = make_readable_migration_entry(swp_offset(entry));
	set_pte_at(mm, address, ptep, swp_entry_to_pte(entry));
}

/* For a page whose migration has ended since Linux cleared its bit. Returns whether it did. */
static bool protect_page(struct mm_struct *mm, unsigned long address, pte_t *ptep)
{
	pte_t pte = ptep_get(ptep);

	if (!pte_write(pte) || pte_soft_dirty(pte))
		return false;
	ptep_set_wrprotect(mm, address, ptep);
	return true;
}

/*
 * After Linux has cleared the bits of one table. The VMA is locked for writing,
 * so no fault can make a page writable again before clear_refs returns.
 */
void farmem_soft_dirty_protect(struct vm_area_struct *vma, pmd_t *pmd, unsigned long start,
			       unsigned long end)
{
	struct mm_struct *mm = vma->vm_mm;
	bool flush = false;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(mm, pmd, start, &ptl), *ptep = ptes;

	if (!ptes)
		return;
	for (unsigned long address = start; address < end; address += PAGE_SIZE, ptep++) {
		if (is_swap_pte(ptep_get(ptep)))
			protect_entry(mm, address, ptep);
		else
			flush |= protect_page(mm, address, ptep);
	}
	if (flush)
		kcall(flush_tlb_mm_range)(mm, start, end, PAGE_SHIFT, false);
	pte_unmap_unlock(ptes, ptl);
}

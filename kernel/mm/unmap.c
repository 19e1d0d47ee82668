// SPDX-License-Identifier: GPL-2.0
/*
 * try_to_unmap() for a batch. For each page, Linux locks the anon_vma, searches its VMAs, calls the
 * MMU notifiers, walks to the page table and locks it. Victims come in address order, so here all
 * that is done once for a run: the victims that follow each other in one page table.
 *
 * A run takes only small, exclusive pages that have slots. Linux unmaps whatever is left.
 */
#include <linux/sched.h>

#include "mm/compat/rmap.h"
#include "mm/compat/tlbbatch.h"
#include "mm/internal.h"

#define MAX_NOTIFIED_GAP 16

struct run {
	struct farmem_swapdev *dev;
	struct folio **folios;
	unsigned int nr; /* that may be in the run */
	unsigned long origin; /* the address that a folio of index 0 would have in the VMA */
	unsigned int tried; /* result */
};

/* This is a guess until the PTE is locked. An exclusive page is never KSM's. */
static bool suits_run(struct farmem_swapdev *dev, struct folio *folio)
{
	return folio_test_anon(folio) && !folio_test_large(folio) &&
	       test_bit(PG_anon_exclusive, farmem_folio_flags(folio)) &&
	       farmem_folio_has_slot_on(dev, folio);
}

/* For a folio that has the anon_vma of the run's first. */
static unsigned long address_of(const struct run *run, struct folio *folio)
{
	return run->origin + (folio->index << PAGE_SHIFT);
}

/*
 * A notifier's range takes in the pages between the victims too. A KVM guest must fault to map each
 * of those again, and loses its accessed bit. So a run may pass over only a few, and idle ones.
 */
static bool may_pass_over(struct mm_struct *mm, unsigned long start, unsigned long end)
{
	if (likely(!mm_has_notifiers(mm)))
		return true;
	if (end - start > MAX_NOTIFIED_GAP * PAGE_SIZE)
		return false;
	while (start < end && !farmem_secondary_young(mm, start))
		start += PAGE_SIZE;
	return start == end;
}

/* Counts the folios that continue a run, whose first folio is at @address. */
static unsigned int measure_run(const struct run *run, struct vm_area_struct *vma,
				unsigned long address)
{
	unsigned long end = pmd_addr_end(address, vma->vm_end);
	struct folio *first = run->folios[0];
	unsigned int nr;

	for (nr = 1; nr < run->nr; nr++) {
		struct folio *folio = run->folios[nr];
		unsigned long next = address_of(run, folio);

		if (folio->mapping != first->mapping || next <= address || next >= end ||
		    !farmem_same_lruvec(folio, first) || !suits_run(run->dev, folio) ||
		    !may_pass_over(vma->vm_mm, address + PAGE_SIZE, next))
			break;
		address = next;
	}
	return nr;
}

static bool maps_exclusively(pte_t pte, struct folio *folio)
{
	return pte_present(pte) && pte_pfn(pte) == folio_pfn(folio) &&
	       PageAnonExclusive(&folio->page);
}

static pte_t exclusive_swap_pte(struct folio *folio, pte_t old)
{
	pte_t pte = pte_swp_mkexclusive(swp_entry_to_pte(folio->swap));

	if (pte_soft_dirty(old))
		pte = pte_swp_mksoft_dirty(pte);
	if (pte_uffd_wp(old))
		pte = pte_swp_mkuffd_wp(pte);
	return pte;
}

/* Under the PTE lock. Returns false, with the page still mapped, if it is pinned. */
static bool unmap_page(struct mm_struct *mm, unsigned long address, pte_t *ptep,
		       struct folio *folio)
{
	/* First, so that lockless GUP either sees the change or has its pin seen below. */
	pte_t pte = ptep_get_and_clear(mm, address, ptep);

	if (pte_dirty(pte))
		folio_set_dirty(folio);
	if (folio_try_share_anon_rmap_pte(folio, &folio->page)) {
		set_pte_at(mm, address, ptep, pte);
		return false;
	}
	set_pte_at(mm, address, ptep, exclusive_swap_pte(folio, pte));
	/* An exclusive page has no other mapping. The caller updates the statistics. */
	atomic_dec(&folio->_mapcount);
	/* The mapping's reference. The swap cache and the caller have one each. */
	folio_ref_dec(folio);
	return true;
}

/*
 * Leaves the TLB flush to try_to_unmap_flush(), as set_tlb_ubc_flush_pending() does. The PTE lock
 * must still be held: munmap(), mprotect() and mremap() look for a pending flush under it.
 */
static void defer_flush(struct mm_struct *mm, const struct mmu_notifier_range *range)
{
	struct tlbflush_unmap_batch *batch = &current->tlb_ubc;

	/* A full barrier. A CPU that is not in the mask flushes when it next loads the mm. */
	atomic64_inc_return(&mm->context.tlb_gen);
	farmem_tlbbatch_add(&batch->arch, mm);
	if (mm_has_notifiers(mm))
		kcall(__mmu_notifier_arch_invalidate_secondary_tlbs)(mm, range->start, range->end);
	batch->flush_required = batch->writable = true;
	farmem_mm_count_pending_flush(mm);
}

/* swapoff searches only the address spaces on this list. */
static void list_for_swapoff(struct mm_struct *mm)
{
	if (likely(!list_empty(&mm->mmlist)))
		return;
	guard(spinlock)(kdata(mmlist_lock));
	if (list_empty(&mm->mmlist))
		list_add(&mm->mmlist, &kdata(init_mm)->mmlist);
}

/* Under the PTE lock. @ptes is the whole table. Returns the number of pages unmapped. */
static unsigned int unmap_ptes(const struct run *run, struct vm_area_struct *vma, pte_t *ptes)
{
	struct swap_info_struct *si = farmem_si(run->dev);
	struct swap_cluster_info *cluster = NULL;
	unsigned int unmapped = 0;

	for (unsigned int i = 0; i < run->tried; i++) {
		struct folio *folio = run->folios[i];
		unsigned long address = address_of(run, folio);
		pte_t *ptep = ptes + pte_index(address);
		u32 slot = farmem_folio_slot(folio);

		if (!maps_exclusively(ptep_get(ptep), folio))
			continue;
		farmem_cluster_relock(si, slot, &cluster);
		if (!farmem_cached_slot_has_owners(si, cluster, slot, 0) ||
		    !unmap_page(vma->vm_mm, address, ptep, folio))
			continue;
		farmem_cached_slot_set_owners(si, cluster, slot, 1);
		unmapped++;
	}
	farmem_cluster_unlock(cluster);
	return unmapped;
}

static void unmap_in_table(const struct run *run, struct vm_area_struct *vma, pmd_t *pmd,
			   const struct mmu_notifier_range *range)
{
	struct mm_struct *mm = vma->vm_mm;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(mm, pmd, range->start & PMD_MASK, &ptl);
	int unmapped = 0;

	if (!ptes)
		return;
	/* mlock() sets this flag first, and then visits the pages under the PTE lock. */
	if (!(vma->vm_flags & VM_LOCKED)) {
		list_for_swapoff(mm);
		unmapped = unmap_ptes(run, vma, ptes);
		defer_flush(mm, range);
	}
	if (unmapped) {
		update_hiwater_rss(mm);
		farmem_mm_count_swapped(mm, unmapped);
		__lruvec_stat_mod_folio(run->folios[0], NR_ANON_MAPPED, -unmapped);
	}
	pte_unmap_unlock(ptes, ptl);
}

/* After a fork, the first folio's place is in the VMAs of other processes too. */
static bool is_mapped_at(pmd_t *pmd, unsigned long address, struct folio *folio)
{
	pte_t *ptep = farmem_pte_map(pmd, address);
	pte_t pte = ptep ? ptep_get_lockless(ptep) : __pte(0);

	if (ptep)
		pte_unmap(ptep);
	return pte_present(pte) && pte_pfn(pte) == folio_pfn(folio);
}

/* The anon_vma's lock keeps the VMA's bounds and its page tables. Returns whether to search on. */
static bool unmap_run_in(struct folio *first, struct vm_area_struct *vma, unsigned long address,
			 void *arg)
{
	pmd_t *pmd = kcall(mm_find_pmd)(vma->vm_mm, address);
	struct mmu_notifier_range range;
	struct run *run = arg;

	if (!is_mapped_at(pmd, address, first))
		return true;
	run->origin = address - (first->index << PAGE_SHIFT);
	run->tried = measure_run(run, vma, address);
	farmem_invalidate_begin(&range, vma->vm_mm, address,
				address_of(run, run->folios[run->tried - 1]) + PAGE_SIZE);
	unmap_in_table(run, vma, pmd, &range);
	farmem_invalidate_end(&range);
	return false;
}

/* Returns the number of folios that it has tried, which is at least 1. */
static unsigned int unmap_run(struct farmem_swapdev *dev, struct folio **folios, unsigned int nr)
{
	struct run run = { dev, folios, nr, .tried = 1 };
	struct rmap_walk_control control = {
		.arg = &run,
		.rmap_one = unmap_run_in,
		.anon_lock = farmem_lock_anon_vma,
	};

	if (suits_run(dev, folios[0]))
		kcall(rmap_walk)(folios[0], &control);
	return run.tried;
}

/*
 * For locked folios, of which those that are private have slots on @dev or are lazyfree. Some may
 * stay mapped. Returns whether a TLB shootdown was made.
 */
bool farmem_unmap(struct farmem_swapdev *dev, struct folio **folios, unsigned int nr)
{
	bool shootdown;

	for (unsigned int i = 0; i < nr;)
		i += unmap_run(dev, folios + i, nr - i);
	for (unsigned int i = 0; i < nr; i++) {
		/* A private huge page is PTE-mapped by now, but a shared one may still have PMDs. */
		if (folio_test_large(folios[i]))
			kcall(try_to_unmap)(folios[i],
					    TTU_BATCH_FLUSH | TTU_SPLIT_HUGE_PMD | TTU_SYNC);
		else if (folio_mapped(folios[i]))
			kcall(try_to_unmap)(folios[i], TTU_BATCH_FLUSH);
	}
	shootdown = current->tlb_ubc.flush_required;
	/* Until this returns, another CPU can still write to the pages. */
	kcall(try_to_unmap_flush)();
	return shootdown;
}

// SPDX-License-Identifier: GPL-2.0
/* Finding extents, and reading their page tables. shared.c adds what a file knows of its pages. */
#include "mm/extent.h"
#include "mm/internal.h"
#include "mm/process.h"

struct search {
	const struct farmem_members *members;
	unsigned long address;
	bool found;
};

/* Shared memory is found in its file, since its owner may never have touched it. */
static int try_vma(unsigned long start, unsigned long end, struct mm_walk *walk)
{
	struct search *search = walk->private;
	struct vm_area_struct *vma = walk->vma;

	if (!farmem_vma_is_shared(vma))
		return !farmem_vma_may_hold_anon(vma);
	if (search->members && farmem_shared_is_owned_elsewhere(search->members, vma))
		return 1;
	search->address = start;
	search->found = farmem_shared_next(vma, &search->address, end);
	return search->found ? -EEXIST : 1;
}

static int stop_at_pmd(pmd_t *pmd, unsigned long address, unsigned long end, struct mm_walk *walk)
{
	struct search *search = walk->private;

	search->address = address;
	search->found = true;
	return 1;
}

bool farmem_table_find(struct farmem_page_table *table, struct mm_struct *mm, unsigned long address,
		       unsigned long end, const struct farmem_members *members)
{
	static const struct mm_walk_ops ops = {
		.test_walk = try_vma,
		.pmd_entry = stop_at_pmd,
		.walk_lock = PGWALK_RDLOCK,
	};
	struct search search = { members };

	if (address < end)
		kcall(walk_page_range)(mm, address, end, &ops, &search);
	if (search.found)
		*table = (struct farmem_page_table){ mm, search.address & PMD_MASK,
						     kcall(mm_find_pmd)(mm, search.address) };
	return search.found;
}

/* KVM flushes its guest's TLBs only if it finds a page accessed, so one may be left so. */
static bool clear_secondary_young(struct farmem_reading *reading, struct mm_struct *mm,
				  unsigned long address, unsigned long size)
{
	if (!reading->left_young || *reading->left_young || mm != reading->table->mm ||
	    !farmem_secondary_young(mm, address))
		return farmem_secondary_clear_young(mm, address, size);
	*reading->left_young = address;
	return true;
}

/* Reads and clears a present entry's accessed bit, and those of any guest that has the page. */
static __always_inline bool clear_young(struct farmem_reading *reading, struct mm_struct *mm,
					void *entry, unsigned long address, unsigned long size)
{
	bool young = farmem_clear_young(entry);

	if (unlikely(mm_has_notifiers(mm)))
		young |= clear_secondary_young(reading, mm, address, size);
	return young;
}

/* Notes where a private page is, and returns whether it is judged. */
static __always_inline bool locate_private(struct farmem_reading *reading,
					   struct vm_area_struct *vma, pte_t pte, unsigned int word,
					   u64 bit)
{
	if (!pte_present(pte)) {
		unsigned long type = pte_none(pte) ? 0 : BIT(swp_type(pte_to_swp_entry(pte)));

		if (type & READ_ONCE(farmem_swap_types)) {
			reading->far[word] |= bit;
			reading->far_types |= type;
		}
		return false;
	}
	if (!farmem_maps_anon(vma, pte))
		return false;
	if (reading->nid == NUMA_NO_NODE || pfn_to_nid(pte_pfn(pte)) != reading->nid) {
		reading->near[word] |= bit;
		return reading->judge_near;
	}
	reading->node[word] |= bit;
	if (reading->judge_node && (vma->vm_flags & VM_MERGEABLE) &&
	    folio_test_ksm(page_folio(pte_page(pte))))
		reading->merged[word] |= bit;
	return reading->judge_node;
}

/* A private mapping of the file may have a copy of its own there. */
static bool maps_file(struct vm_area_struct *vma, pte_t pte)
{
	return pte_present(pte) && !(vma->anon_vma && farmem_maps_anon(vma, pte));
}

static void read_ptes(struct farmem_reading *reading, struct vm_area_struct *vma, pmd_t *pmd,
		      unsigned long address, unsigned int place, unsigned int nr,
		      const unsigned long *shared)
{
	spinlock_t *ptl;
	pte_t *first = farmem_pte_lock(vma->vm_mm, pmd, address, &ptl);

	if (!first)
		return;
	if (nr == PTRS_PER_PTE && vma_is_anonymous(vma) && farmem_thp_in_ptes(first))
		reading->thp = FARMEM_PTE_MAPPED;
	for (pte_t *ptep = first; ptep < first + nr; ptep++, place++, address += PAGE_SIZE) {
		unsigned int word = place / 64;
		u64 bit = BIT_ULL(place % 64);
		pte_t pte = ptep_get(ptep);

		if (shared ? !(shared[word] & bit) || !maps_file(vma, pte) :
			     !locate_private(reading, vma, pte, word, bit))
			continue;
		if (pte_dirty(pte))
			reading->dirty[word] |= bit;
		if (clear_young(reading, vma->vm_mm, ptep, address, PAGE_SIZE))
			reading->accessed[word] |= bit;
	}
	pte_unmap_unlock(first, ptl);
}

/* Notes where a private huge page is. Returns its pages if they are judged, or else NULL. */
static const unsigned long *locate_private_thp(struct farmem_reading *reading, pmd_t pmd)
{
	bool on_node = farmem_is_on_node(reading, pmd_pfn(pmd));
	u64 *pages = on_node ? reading->node : reading->near;

	reading->thp = FARMEM_PMD_MAPPED;
	reading->one_accessed_bit = true;
	memset(pages, 0xff, sizeof(reading->near));
	if (pmd_dirty(pmd))
		memset(reading->dirty, 0xff, sizeof(reading->dirty));
	return (on_node ? reading->judge_node : reading->judge_near) ? (void *)pages : NULL;
}

/*
 * Reads the entries of @nr pages from @address on, all in one page table, into the bits from
 * @place on. They are private pages, unless @shared has the file's pages that are to be judged.
 */
void farmem_read_table(struct farmem_reading *reading, struct vm_area_struct *vma, pmd_t *pmd,
		       unsigned long address, unsigned int place, unsigned int nr,
		       const unsigned long *shared)
{
	spinlock_t *ptl = farmem_huge_pmd_lock(pmd, vma);
	const unsigned long *judged = NULL;

	if (!ptl)
		return read_ptes(reading, vma, pmd, address, place, nr, shared);
	if (!shared && farmem_maps_huge_anon(pmdp_get(pmd)))
		judged = locate_private_thp(reading, pmdp_get(pmd));
	else if (shared && pmd_trans_huge(pmdp_get(pmd)) && test_bit(place, shared))
		judged = shared;
	if (shared && judged && pmd_dirty(pmdp_get(pmd)))
		farmem_mark_pages(reading->dirty, judged, place, nr);
	if (judged && clear_young(reading, vma->vm_mm, pmd, address & PMD_MASK, PMD_SIZE))
		farmem_mark_pages(reading->accessed, judged, place, nr);
	spin_unlock(ptl);
}

void farmem_table_read(struct farmem_reading *reading)
{
	const struct farmem_page_table *table = reading->table;
	VMA_ITERATOR(vmas, table->mm, table->address);
	struct vm_area_struct *vma;

	mmap_assert_locked(table->mm);
	for_each_vma_range(vmas, vma, table->address + PMD_SIZE) {
		unsigned long start = max(table->address, vma->vm_start);
		unsigned long end = min(table->address + PMD_SIZE, vma->vm_end);
		unsigned int place = pte_index(start), nr = (end - start) >> PAGE_SHIFT;

		if (farmem_vma_is_shared(vma))
			farmem_shared_read(reading, vma, start, end);
		if (!farmem_vma_may_hold_anon(vma))
			continue;
		farmem_read_table(reading, vma, table->pmd, start, place, nr, NULL);
		if (vma->vm_flags & VM_LOCKED)
			bitmap_set((unsigned long *)reading->locked, place, nr);
	}
}

bool farmem_table_clear_young(const struct farmem_page_table *table)
{
	pmd_t pmd;

	if (!table->pmd)
		return true;
	guard(spinlock)(pmd_lockptr(table->mm, table->pmd));
	pmd = pmdp_get(table->pmd);
	return !pmd_present(pmd) || pmd_trans_huge(pmd) || farmem_clear_young(table->pmd) ||
	       mm_has_notifiers(table->mm);
}

struct page *farmem_table_get_page(const struct farmem_page_table *table, unsigned int index)
{
	unsigned long address = table->address + index * PAGE_SIZE;
	struct vm_area_struct *vma = vma_lookup(table->mm, address);
	struct folio_walk walk;
	struct folio *folio;

	if (!vma || !farmem_vma_may_be_far(vma))
		return NULL;
	folio = kcall(folio_walk_start)(&walk, vma, address, 0);
	if (!folio)
		return NULL;
	folio_get(folio);
	/* folio_walk_end(), for a VMA that is not hugetlb's. */
	spin_unlock(walk.ptl);
	if (walk.level == FW_LEVEL_PTE)
		pte_unmap(walk.ptep);
	return walk.page;
}

void farmem_flush_tlb(struct mm_struct *mm, unsigned long left_young)
{
	kcall(flush_tlb_mm_range)(mm, 0, ULONG_MAX, 0, false);
	if (left_young)
		kcall(__mmu_notifier_clear_flush_young)(mm, left_young, left_young + PAGE_SIZE);
}

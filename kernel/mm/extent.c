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
static bool must_leave_young(struct farmem_reading *reading, struct mm_struct *mm)
{
	return reading->left_young && !*reading->left_young && mm == reading->table->mm;
}

/* Reads and clears the accessed bits of any guest that has the range. */
static bool clear_secondary_young(struct farmem_reading *reading, struct mm_struct *mm,
				  unsigned long address, unsigned long size)
{
	if (must_leave_young(reading, mm)) {
		if (farmem_secondary_young(mm, address)) {
			*reading->left_young = address;
			return true;
		}
		if (size == PAGE_SIZE)
			return false;
	}
	return farmem_secondary_clear_young(mm, address, size);
}

/*
 * A notifier clears a whole range but gives one answer for it. So only pages that are known to have
 * been accessed can share a call. @base is the address that place 0 has, or would have, in @mm.
 */
static void read_secondary(struct farmem_reading *reading, struct mm_struct *mm, unsigned long base,
			   const unsigned long *judged)
{
	unsigned long *accessed = (unsigned long *)reading->accessed;
	DECLARE_BITMAP(known, PTRS_PER_PTE);
	unsigned int place;

	bitmap_and(known, accessed, judged, PTRS_PER_PTE);
	for_each_set_bit(place, judged, PTRS_PER_PTE) {
		unsigned int nr = 1;

		if (test_bit(place, known) && !must_leave_young(reading, mm))
			nr = find_next_zero_bit(known, PTRS_PER_PTE, place) - place;
		if (clear_secondary_young(reading, mm, base + place * PAGE_SIZE, nr * PAGE_SIZE))
			__set_bit(place, accessed);
		place += nr - 1;
	}
}

/* The PTEs that fall in one word of a reading's bitmaps. Bit i is for @ptes[i]. */
struct pte_word {
	pte_t *ptes;
	unsigned int index; /* of the word */
	u64 mapped; /* present, and with a page of its own */
	u64 young;
	u64 dirty;
	u64 swapped; /* neither present nor empty */
	unsigned long types; /* a bit for the swap type of each of those */
};

static unsigned long type_bit(pte_t pte)
{
	return BIT(__swp_type((swp_entry_t){ native_pte_val(pte) }));
}

/*
 * A lap runs this loop dozens of times for each victim. So it only copies flags, and leaves the
 * questions that few mappings raise to its callers. It tests the raw entry, since pte_flags() loads
 * a mask each time and pte_val() is a paravirtual call; neither changes these bits.
 */
static noinline void sort_ptes(struct pte_word *word, unsigned int first, unsigned int end)
{
	u64 mapped = 0, young = 0, dirty = 0, swapped = 0, bit = BIT_ULL(first);
	pte_t *ptep = word->ptes + first, *stop = word->ptes + end;
	unsigned long types = 0;

	for (; ptep < stop; ptep++, bit <<= 1) {
		pte_t pte = ptep_get(ptep);
		pteval_t raw = native_pte_val(pte);

		if (!(raw & (_PAGE_PRESENT | _PAGE_PROTNONE))) {
			if (pte_none(pte))
				continue;
			swapped |= bit;
			types |= type_bit(pte);
		} else if (!(raw & FARMEM_PAGE_ABNORMAL)) {
			mapped |= bit;
			if (!(raw & (_PAGE_ACCESSED | _PAGE_DIRTY_BITS)))
				continue;
			young |= raw & _PAGE_ACCESSED ? bit : 0;
			dirty |= raw & _PAGE_DIRTY_BITS ? bit : 0;
		}
	}
	word->mapped = mapped;
	word->young = young;
	word->dirty = dirty;
	word->swapped = swapped;
	word->types = types;
}

/* Those of the mapped @pages that are anonymous. */
static u64 anon_among(struct vm_area_struct *vma, const struct pte_word *word, u64 pages)
{
	unsigned int i;

	if (vma_is_anonymous(vma))
		return pages;
	if (!vma->anon_vma)
		return 0;
	farmem_for_each_in_word(i, pages)
		if (!farmem_maps_anon(vma, ptep_get(word->ptes + i)))
			pages &= ~BIT_ULL(i);
	return pages;
}

static void locate_far(struct farmem_reading *reading, const struct pte_word *word)
{
	unsigned long ours = READ_ONCE(farmem_swap_types);
	u64 far = word->swapped;
	unsigned int i;

	if (word->types & ~ours)
		farmem_for_each_in_word(i, word->swapped)
			if (!(type_bit(ptep_get(word->ptes + i)) & ours))
				far &= ~BIT_ULL(i);
	reading->far[word->index] |= far;
	reading->far_types |= word->types & ours;
}

/* Notes where the private pages are, and returns those that are judged. */
static u64 locate_private(struct farmem_reading *reading, struct vm_area_struct *vma,
			  const struct pte_word *word)
{
	u64 anon = anon_among(vma, word, word->mapped), node = 0;
	unsigned int i;

	locate_far(reading, word);
	farmem_for_each_in_word(i, reading->nid == NUMA_NO_NODE ? 0 : anon) {
		pte_t pte = ptep_get(word->ptes + i);

		if (!farmem_is_on_node(reading, pte_pfn(pte)))
			continue;
		node |= BIT_ULL(i);
		if (reading->judge_node && (vma->vm_flags & VM_MERGEABLE) &&
		    folio_test_ksm(page_folio(pte_page(pte))))
			reading->merged[word->index] |= BIT_ULL(i);
	}
	reading->near[word->index] |= anon & ~node;
	reading->node[word->index] |= node;
	return (reading->judge_near ? anon & ~node : 0) | (reading->judge_node ? node : 0);
}

/* A private mapping of the file may have copies of its own among the @shared pages. */
static u64 locate_shared(struct vm_area_struct *vma, const struct pte_word *word, u64 shared)
{
	return shared & word->mapped & ~anon_among(vma, word, shared & word->mapped);
}

static void judge_pages(struct farmem_reading *reading, const struct pte_word *word, u64 judged)
{
	unsigned int i;

	farmem_for_each_in_word(i, word->young & judged)
		farmem_clear_young(word->ptes + i);
	reading->accessed[word->index] |= word->young & judged;
	reading->dirty[word->index] |= word->dirty & judged;
}

static void read_ptes(struct farmem_reading *reading, struct vm_area_struct *vma, pmd_t *pmd,
		      unsigned long address, unsigned int place, unsigned int nr,
		      const unsigned long *shared)
{
	DECLARE_BITMAP(judged, PTRS_PER_PTE) = {};
	spinlock_t *ptl;
	pte_t *first = farmem_pte_lock(vma->vm_mm, pmd, address, &ptl);

	if (!first)
		return;
	if (nr == PTRS_PER_PTE && vma_is_anonymous(vma) && farmem_thp_in_ptes(first))
		reading->thp = FARMEM_PTE_MAPPED;
	for (unsigned int start = round_down(place, 64); start < place + nr; start += 64) {
		struct pte_word word = { .ptes = first - place + start, .index = start / 64 };

		sort_ptes(&word, max(start, place) - start, min(place + nr - start, 64U));
		judged[word.index] = shared ? locate_shared(vma, &word, shared[word.index]) :
					      locate_private(reading, vma, &word);
		judge_pages(reading, &word, judged[word.index]);
	}
	pte_unmap_unlock(first, ptl);
	if (unlikely(mm_has_notifiers(vma->vm_mm)))
		read_secondary(reading, vma->vm_mm, address - place * PAGE_SIZE, judged);
}

/* Reads and clears a huge page's accessed bit, and those of any guest that has it. */
static bool clear_huge_young(struct farmem_reading *reading, struct mm_struct *mm, pmd_t *pmd,
			     unsigned long address)
{
	bool young = farmem_clear_young(pmd);

	return clear_secondary_young(reading, mm, address, PMD_SIZE) || young;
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
	if (judged && clear_huge_young(reading, vma->vm_mm, pmd, address & PMD_MASK))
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

/*
 * Takes one page away from a guest, which maps it again with a fault. A pinned guest is spared: its
 * memory cannot leave anyway, and for an encrypted one KVM would write back every CPU's caches.
 */
static void unmap_from_guest(struct mm_struct *mm, unsigned long address)
{
	const struct farmem_page_table table = { mm, address & PMD_MASK };
	struct page *page = farmem_table_get_page(&table, pte_index(address));
	struct folio *folio __free(folio_put) = page ? page_folio(page) : NULL;
	struct mmu_notifier_range range;

	if (!folio || folio_maybe_dma_pinned(folio))
		return;
	farmem_invalidate_begin(&range, mm, address, address + PAGE_SIZE);
	farmem_invalidate_end(&range);
}

void farmem_flush_tlb(struct mm_struct *mm, unsigned long left_young)
{
	kcall(flush_tlb_mm_range)(mm, 0, ULONG_MAX, 0, false);
	if (!left_young)
		return;
	kcall(__mmu_notifier_clear_flush_young)(mm, left_young, left_young + PAGE_SIZE);
	/* Since 6.13, KVM flushes its guest's TLBs only when it has unmapped a page. */
	if (IS_ENABLED(CONFIG_KVM_ELIDE_TLB_FLUSH_IF_YOUNG) && mmap_read_trylock(mm)) {
		unmap_from_guest(mm, left_young);
		mmap_read_unlock(mm);
	}
}

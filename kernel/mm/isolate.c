// SPDX-License-Identifier: GPL-2.0
/* Taking chosen pages of an extent off the LRU, for eviction and for promotion alike. */
#include "mm/internal.h"
#include "mm/process.h"

/* So many folios leave the LRU under one lock, with interrupts off. */
#define CLAIMS 32

static unsigned long address_at(struct farmem_isolator *isolator, unsigned int index)
{
	return isolator->table->address + index * PAGE_SIZE;
}

static bool is_spared(struct farmem_isolator *isolator, bool young, unsigned int index)
{
	return isolator->spare_young &&
	       (young || farmem_secondary_young(isolator->table->mm, address_at(isolator, index)));
}

static void keep_exclusive(struct folio *folio)
{
	if (!folio_trylock(folio))
		return;
	farmem_make_exclusive(folio);
	folio_unlock(folio);
}

/* Wanted small folios that nobody else can isolate any more, and that are still on their lists. */
struct claims {
	bool private; /* their page table is locked */
	struct folio *folios[CLAIMS];
	u16 indexes[CLAIMS];
};

static void take_claimed(struct farmem_isolator *isolator, struct claims *claims)
{
	unsigned int nr = isolator->claimed;

	farmem_lru_remove(claims->folios, nr);
	isolator->claimed = 0;
	for (unsigned int i = 0; i < nr; i++) {
		if (isolator->keep_exclusive && claims->private)
			keep_exclusive(claims->folios[i]);
		isolator->take(isolator, claims->folios[i], claims->indexes[i]);
	}
}

static void claim(struct farmem_isolator *isolator, struct claims *claims, struct folio *folio,
		  unsigned int index)
{
	if (!folio_test_clear_lru(folio)) {
		isolator->missed = true;
		return;
	}
	folio_get(folio);
	isolator->room--;
	claims->folios[isolator->claimed] = folio;
	claims->indexes[isolator->claimed++] = index;
	if (isolator->claimed == CLAIMS)
		take_claimed(isolator, claims);
}

/* These three stop at a large folio that is wanted and return a reference to it, or else NULL. */
static struct folio *isolate_ptes(struct farmem_isolator *isolator, struct vm_area_struct *vma,
				  unsigned int index, unsigned int end)
{
	const struct farmem_page_table *table = isolator->table;
	struct folio *large = NULL;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(table->mm, table->pmd, table->address, &ptl);
	struct claims claims = { .private = true };

	if (!ptes) {
		bitmap_clear(isolator->pages, index, end - index);
		return NULL;
	}
	for_each_set_bit_from(index, isolator->pages, end) {
		pte_t pte = ptep_get(ptes + index);

		if (isolator->room <= 0)
			break;
		if (pte_present(pte) && farmem_maps_anon(vma, pte) &&
		    !is_spared(isolator, pte_young(pte), index)) {
			struct folio *folio = page_folio(pte_page(pte));
			bool wanted = isolator->wants(isolator, folio, index, 1);

			if (wanted && folio_test_large(folio)) {
				large = folio;
				folio_get(large);
				break;
			}
			if (wanted)
				claim(isolator, &claims, folio, index);
		}
		__clear_bit(index, isolator->pages);
	}
	take_claimed(isolator, &claims);
	pte_unmap_unlock(ptes, ptl);
	return large;
}

static struct folio *isolate_shared(struct farmem_isolator *isolator, struct vm_area_struct *vma,
				    unsigned int index, unsigned int end)
{
	struct claims claims = { .private = false };
	struct folio *large = NULL;

	for_each_set_bit_from(index, isolator->pages, end) {
		struct folio *folio;

		if (isolator->room <= 0)
			break;
		folio = filemap_get_folio(vma->vm_file->f_mapping,
					  linear_page_index(vma, address_at(isolator, index)));
		if (!IS_ERR(folio)) {
			bool wanted = isolator->wants(isolator, folio, index, 1);

			if (wanted && folio_test_large(folio)) {
				large = folio;
				break;
			}
			if (wanted)
				claim(isolator, &claims, folio, index);
			folio_put(folio);
		}
		__clear_bit(index, isolator->pages);
	}
	take_claimed(isolator, &claims);
	return large;
}

static struct folio *isolate_pmd(struct farmem_isolator *isolator)
{
	pmd_t pmd = pmdp_get(isolator->table->pmd);

	if (farmem_maps_huge_anon(pmd) && !is_spared(isolator, pmd_young(pmd), 0) &&
	    isolator->wants(isolator, pmd_folio(pmd), 0, PTRS_PER_PTE)) {
		folio_get(pmd_folio(pmd));
		return pmd_folio(pmd);
	}
	bitmap_zero(isolator->pages, PTRS_PER_PTE);
	return NULL;
}

/* Deals with the page at @index and, as a rule, with the others in its VMA. */
static void isolate_from(struct farmem_isolator *isolator, unsigned int index)
{
	const struct farmem_page_table *table = isolator->table;
	struct vm_area_struct *vma = vma_lookup(table->mm, address_at(isolator, index));
	struct folio *large;
	unsigned int end;
	spinlock_t *ptl;

	if (!vma || !farmem_vma_may_be_far(vma) || !isolator->wants_vma(isolator, vma)) {
		__clear_bit(index, isolator->pages);
		return;
	}
	end = min(vma->vm_end - table->address, PMD_SIZE) / PAGE_SIZE;
	ptl = farmem_vma_is_shared(vma) ? NULL : farmem_huge_pmd_lock(table->pmd, vma);
	if (ptl) {
		large = isolate_pmd(isolator);
		spin_unlock(ptl);
	} else if (farmem_vma_is_shared(vma)) {
		large = isolate_shared(isolator, vma, index, end);
	} else {
		large = isolate_ptes(isolator, vma, index, end);
	}
	if (large) {
		isolator->large(isolator, large, vma);
		folio_put(large);
	}
}

void farmem_table_isolate(struct farmem_isolator *isolator)
{
	mmap_assert_locked(isolator->table->mm);
	while (isolator->room > 0 && !bitmap_empty(isolator->pages, PTRS_PER_PTE))
		isolate_from(isolator, find_first_bit(isolator->pages, PTRS_PER_PTE));
}

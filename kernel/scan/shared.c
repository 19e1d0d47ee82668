// SPDX-License-Identifier: GPL-2.0
#include "core/attachment.h"
#include "hooks/huge.h"
#include "hooks/shmem.h"
#include "hooks/swap.h"
#include "scan/shared.h"

/* The part of a file that a mapping shows in one extent. Bitmaps are by place in the extent. */
struct window {
	struct farmem_look *look;
	struct address_space *mapping;
	pgoff_t first, last;
	unsigned int place; /* of @first */
	DECLARE_BITMAP(kept, FARMEM_EXTENT_PAGES);
	DECLARE_BITMAP(judged, FARMEM_EXTENT_PAGES);
};

static pgoff_t last_index(const struct vm_area_struct *vma)
{
	return vma->vm_pgoff + vma_pages((struct vm_area_struct *)vma) - 1;
}

static unsigned long address_in(const struct vm_area_struct *vma, pgoff_t index)
{
	return vma->vm_start + ((index - vma->vm_pgoff) << PAGE_SHIFT);
}

/* Under RCU. */
static struct farmem_space *keeper_of(struct farmem_attachment *att, struct vm_area_struct *vma)
{
	return vma->vm_flags & VM_MAYSHARE ? farmem_space_of(att, vma->vm_mm) : NULL;
}

/* Under RCU and the mapping's i_mmap lock. */
static struct vm_area_struct *first_keeper(struct farmem_attachment *att,
					   struct address_space *mapping, pgoff_t index)
{
	struct vm_area_struct *vma;

	farmem_for_each_mapper(vma, mapping, index, index)
		if (keeper_of(att, vma))
			return vma;
	return NULL;
}

/* Whether one other mapping keeps all of this one, as a parent's does its children's. */
bool farmem_shared_is_kept_elsewhere(struct farmem_attachment *att, struct vm_area_struct *vma)
{
	struct address_space *mapping = vma->vm_file->f_mapping;
	struct vm_area_struct *keeper;
	bool elsewhere;

	i_mmap_lock_read(mapping);
	scoped_guard(rcu)
		keeper = first_keeper(att, mapping, vma->vm_pgoff);
	elsewhere = keeper && keeper != vma && last_index(keeper) >= last_index(vma);
	i_mmap_unlock_read(mapping);
	return elsewhere;
}

/* Under RCU and the VMA's lock. NULL if the page has no history, or it cannot be had at once. */
struct farmem_record *farmem_shared_record(struct farmem_attachment *att,
					   struct vm_area_struct *vma, unsigned long address,
					   unsigned int *index)
{
	struct address_space *mapping = vma->vm_file->f_mapping;
	pgoff_t page = linear_page_index(vma, address);
	struct farmem_space *space = NULL;
	struct vm_area_struct *keeper;

	if (!i_mmap_trylock_read(mapping))
		return NULL;
	keeper = first_keeper(att, mapping, page);
	if (keeper) {
		space = keeper_of(att, keeper);
		address = address_in(keeper, page);
	}
	i_mmap_unlock_read(mapping);
	*index = farmem_page_index(address);
	return space ? farmem_record_find(&space->records, address) : NULL;
}

/* Moves @address on to the next page that the file has, local or far. */
bool farmem_shared_next(struct vm_area_struct *vma, unsigned long *address, unsigned long end)
{
	unsigned long index = linear_page_index(vma, *address);

	if (!xa_find(&vma->vm_file->f_mapping->i_pages, &index, linear_page_index(vma, end - 1),
		     XA_PRESENT))
		return false;
	*address = address_in(vma, index);
	return true;
}

/* Cuts the file's pages from @first to @last to the window. Returns how many remain. */
static unsigned int clip(const struct window *window, pgoff_t first, pgoff_t last,
			 unsigned int *place)
{
	first = max(first, window->first);
	*place = window->place + first - window->first;
	return min(last, window->last) - first + 1;
}

static void mark(u64 *bitmap, const unsigned long *among, unsigned int place, unsigned int nr)
{
	unsigned int end = place + nr;

	for_each_set_bit_from(place, among, end)
		__set_bit(place, (unsigned long *)bitmap);
}

static void find_kept(struct window *window, struct vm_area_struct *own)
{
	struct vm_area_struct *vma;
	unsigned int place, nr;

	bitmap_set(window->kept, window->place, window->last - window->first + 1);
	guard(rcu)();
	farmem_for_each_mapper(vma, window->mapping, window->first, window->last) {
		if (vma == own)
			return;
		nr = clip(window, vma->vm_pgoff, last_index(vma), &place);
		if (keeper_of(window->look->att, vma))
			bitmap_clear(window->kept, place, nr);
	}
}

/* Linux notes so a read() or a write(), and a use by a process that has gone since. */
static bool clear_referenced(struct xa_state *xas, struct folio *folio)
{
	bool referenced;

	if (!test_bit(PG_referenced, &folio->flags) || !folio_try_get(folio))
		return false;
	referenced = xas_reload(xas) == folio && folio_test_clear_referenced(folio);
	folio_put(folio);
	return referenced;
}

static void read_entry(struct window *window, struct xa_state *xas, void *entry)
{
	struct farmem_look *look = window->look;
	unsigned long size = BIT(xas_get_order(xas)), first = round_down(xas->xa_index, size);
	unsigned int place, nr = clip(window, first, first + size - 1, &place);
	bool on_node;

	if (xa_is_value(entry)) {
		if (farmem_entry_may_be_far(radix_to_swp_entry(entry))) {
			mark(look->bitmaps.far, window->kept, place, nr);
			look->far_types |= BIT(swp_type(radix_to_swp_entry(entry)));
		}
		return;
	}
	if (find_next_bit(window->kept, place + nr, place) == place + nr)
		return;
	on_node = farmem_look_is_on_node(look, folio_pfn(entry));
	mark(on_node ? look->bitmaps.node : look->local, window->kept, place, nr);
	look->extent.huge |= nr == FARMEM_HUGE_PAGES;
	look->nr_shared += nr;
	if (!farmem_look_judges(look, on_node))
		return;
	mark((u64 *)window->judged, window->kept, place, nr);
	if (clear_referenced(xas, entry))
		mark(look->bitmaps.accessed, window->kept, place, nr);
}

static void read_file(struct window *window)
{
	XA_STATE(xas, &window->mapping->i_pages, window->first);
	void *entry;

	guard(rcu)();
	xas_for_each(&xas, entry, window->last)
		if (!xas_retry(&xas, entry))
			read_entry(window, &xas, entry);
}

/* These two read @nr pages of a mapper, all in one page table. */
static bool read_huge_pmd(struct window *window, struct vm_area_struct *vma, pmd_t *pmd,
			  unsigned long address, unsigned int place, unsigned int nr)
{
	struct farmem_bitmaps *bits = &window->look->bitmaps;
	spinlock_t *ptl = farmem_huge_pmd_lock(pmd, vma);

	if (!ptl)
		return false;
	if (pmd_trans_huge(*pmd) && test_bit(place, window->judged)) {
		if (pmd_dirty(*pmd))
			mark(bits->dirty, window->judged, place, nr);
		if (farmem_look_young(window->look, vma->vm_mm, pmd, address & PMD_MASK, PMD_SIZE))
			mark(bits->accessed, window->judged, place, nr);
	}
	spin_unlock(ptl);
	return true;
}

static void read_ptes(struct window *window, struct vm_area_struct *vma, pmd_t *pmd,
		      unsigned long address, unsigned int place, unsigned int nr)
{
	struct farmem_bitmaps *bits = &window->look->bitmaps;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(vma->vm_mm, pmd, address, &ptl);

	if (!ptes)
		return;
	for (unsigned int i = 0; i < nr; i++) {
		pte_t pte = ptep_get(ptes + i);

		/* A private mapping may have a copy of its own there. */
		if (!pte_present(pte) || !test_bit(place + i, window->judged) ||
		    (vma->anon_vma && farmem_maps_anon(vma, pte)))
			continue;
		if (pte_dirty(pte))
			__set_bit(place + i, (unsigned long *)bits->dirty);
		if (farmem_look_young(window->look, vma->vm_mm, ptes + i, address + i * PAGE_SIZE,
				      PAGE_SIZE))
			__set_bit(place + i, (unsigned long *)bits->accessed);
	}
	pte_unmap_unlock(ptes, ptl);
}

/* The i_mmap lock keeps another process's page tables, as it does for Linux's reclaim. */
static void read_mapper(struct window *window, struct vm_area_struct *vma)
{
	unsigned int place, left = clip(window, vma->vm_pgoff, last_index(vma), &place);
	unsigned long address = address_in(vma, max(window->first, vma->vm_pgoff));

	if (vma->vm_flags & (VM_PFNMAP | VM_IO))
		return;
	if (vma->vm_flags & VM_LOCKED)
		mark((u64 *)window->look->record->stuck, window->kept, place, left);
	while (left) {
		unsigned int nr = min(left, FARMEM_EXTENT_PAGES - farmem_page_index(address));
		pmd_t *pmd = kcall(mm_find_pmd)(vma->vm_mm, address);

		if (!read_huge_pmd(window, vma, pmd, address, place, nr))
			read_ptes(window, vma, pmd, address, place, nr);
		address += nr * PAGE_SIZE;
		place += nr;
		left -= nr;
	}
}

/* Adds to a look the pages that @own keeps from @start to @end. */
void farmem_shared_read(struct farmem_look *look, struct vm_area_struct *own, unsigned long start,
			unsigned long end)
{
	struct window window = {
		.look = look,
		.mapping = own->vm_file->f_mapping,
		.first = linear_page_index(own, start),
		.last = linear_page_index(own, end - 1),
		.place = farmem_page_index(start),
	};
	struct vm_area_struct *vma;

	i_mmap_lock_read(window.mapping);
	find_kept(&window, own);
	read_file(&window);
	if (!bitmap_empty(window.judged, FARMEM_EXTENT_PAGES)) {
		farmem_for_each_mapper(vma, window.mapping, window.first, window.last) {
			read_mapper(&window, vma);
			cond_resched();
		}
	}
	i_mmap_unlock_read(window.mapping);
}

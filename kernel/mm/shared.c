// SPDX-License-Identifier: GPL-2.0
/* Shared memory in an extent. Its file says where the pages are, and its mappers which are used. */
#include "mm/internal.h"

/* Under the mapping's i_mmap lock. Of mappers that begin alike, the oldest comes first. */
#define for_each_mapper(vma, mapping, first, last)                                                \
	for (vma = kcall(vma_interval_tree_iter_first)(farmem_mapper_tree(mapping), first, last); \
	     vma; vma = kcall(vma_interval_tree_iter_next)(vma, first, last))

/* The part of a file that a mapping shows in one extent. Bitmaps are by place in the extent. */
struct window {
	struct farmem_reading *reading;
	struct address_space *mapping;
	pgoff_t first, last;
	unsigned int place; /* of @first */
	DECLARE_BITMAP(owned, PTRS_PER_PTE);
	DECLARE_BITMAP(judged, PTRS_PER_PTE);
};

static pgoff_t last_index(struct vm_area_struct *vma)
{
	return vma->vm_pgoff + vma_pages(vma) - 1;
}

static unsigned long address_in(const struct vm_area_struct *vma, pgoff_t index)
{
	return vma->vm_start + ((index - vma->vm_pgoff) << PAGE_SHIFT);
}

static void *member_of(const struct farmem_members *members, struct vm_area_struct *vma)
{
	lockdep_assert_in_rcu_read_lock();
	return vma->vm_flags & VM_MAYSHARE ? members->find(members->group, vma->vm_mm) : NULL;
}

static struct vm_area_struct *find_owner(const struct farmem_members *members,
					 struct address_space *mapping, pgoff_t index)
{
	struct vm_area_struct *vma;

	i_mmap_assert_locked(mapping);
	for_each_mapper(vma, mapping, index, index)
		if (member_of(members, vma))
			return vma;
	return NULL;
}

/* Whether one other mapping owns all of this one, as a parent's does its children's. */
bool farmem_shared_is_owned_elsewhere(const struct farmem_members *members,
				      struct vm_area_struct *vma)
{
	struct address_space *mapping = vma->vm_file->f_mapping;
	struct vm_area_struct *owner;
	bool elsewhere;

	i_mmap_lock_read(mapping);
	scoped_guard(rcu)
		owner = find_owner(members, mapping, vma->vm_pgoff);
	elsewhere = owner && owner != vma && last_index(owner) >= last_index(vma);
	i_mmap_unlock_read(mapping);
	return elsewhere;
}

void *farmem_shared_owner(const struct farmem_members *members, struct vm_area_struct *vma,
			  unsigned long *address)
{
	struct address_space *mapping = vma->vm_file->f_mapping;
	pgoff_t index = linear_page_index(vma, *address);
	struct vm_area_struct *owner;
	void *member = NULL;

	if (!i_mmap_trylock_read(mapping))
		return NULL;
	owner = find_owner(members, mapping, index);
	if (owner) {
		member = member_of(members, owner);
		*address = address_in(owner, index);
	}
	i_mmap_unlock_read(mapping);
	return member;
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

static void find_owned(struct window *window, struct vm_area_struct *own)
{
	struct vm_area_struct *vma;
	unsigned int place, nr;

	bitmap_set(window->owned, window->place, window->last - window->first + 1);
	guard(rcu)();
	for_each_mapper(vma, window->mapping, window->first, window->last) {
		if (vma == own)
			return;
		nr = clip(window, vma->vm_pgoff, last_index(vma), &place);
		if (member_of(&window->reading->members, vma))
			bitmap_clear(window->owned, place, nr);
	}
}

/* Linux sets this flag at a read() or a write(), and for a use by a process that has gone since. */
static bool clear_referenced(struct xa_state *xas, struct folio *folio)
{
	bool referenced;

	if (!test_bit(PG_referenced, farmem_folio_flags(folio)) || !folio_try_get(folio))
		return false;
	referenced = xas_reload(xas) == folio && folio_test_clear_referenced(folio);
	folio_put(folio);
	return referenced;
}

/* Sets the bits of the owned pages among @nr, of which at least one is owned. */
static __always_inline void mark_owned(const struct window *window, u64 *bitmap, unsigned int place,
				       unsigned int nr)
{
	if (nr == 1)
		bitmap[place / 64] |= BIT_ULL(place % 64);
	else
		farmem_mark_pages(bitmap, window->owned, place, nr);
}

/* Inlined twice, so that a small page takes a few operations on single bits. */
static __always_inline void read_file_entry(struct window *window, struct xa_state *xas,
					    void *entry, unsigned int place, unsigned int nr)
{
	struct farmem_reading *reading = window->reading;
	bool on_node;

	if (nr == 1 ? !test_bit(place, window->owned) :
		      find_next_bit(window->owned, place + nr, place) == place + nr)
		return;
	if (xa_is_value(entry)) {
		if (farmem_entry_may_be_far(radix_to_swp_entry(entry))) {
			mark_owned(window, reading->far, place, nr);
			reading->far_types |= BIT(swp_type(radix_to_swp_entry(entry)));
		}
		return;
	}
	on_node = farmem_is_on_node(reading, folio_pfn(entry));
	mark_owned(window, on_node ? reading->node : reading->near, place, nr);
	reading->one_accessed_bit |= nr == PTRS_PER_PTE;
	reading->nr_shared += nr;
	if (!(on_node ? reading->judge_node : reading->judge_near))
		return;
	mark_owned(window, (u64 *)window->judged, place, nr);
	if (clear_referenced(xas, entry))
		mark_owned(window, reading->accessed, place, nr);
}

static void read_file(struct window *window)
{
	XA_STATE(xas, &window->mapping->i_pages, window->first);
	void *entry;

	guard(rcu)();
	xas_for_each(&xas, entry, window->last) {
		unsigned int place = window->place + xas.xa_index - window->first, nr;
		unsigned long size, first;

		if (xas_retry(&xas, entry))
			continue;
		size = BIT(xas_get_order(&xas));
		if (likely(size == 1)) {
			read_file_entry(window, &xas, entry, place, 1);
			continue;
		}
		first = round_down(xas.xa_index, size);
		nr = clip(window, first, first + size - 1, &place);
		read_file_entry(window, &xas, entry, place, nr);
	}
}

/* The i_mmap lock keeps another process's page tables, as it does for Linux's reclaim. */
static void read_mapper(struct window *window, struct vm_area_struct *vma)
{
	unsigned int place, left = clip(window, vma->vm_pgoff, last_index(vma), &place);
	unsigned long address = address_in(vma, max(window->first, vma->vm_pgoff));

	if (vma->vm_flags & (VM_PFNMAP | VM_IO))
		return;
	if (vma->vm_flags & VM_LOCKED)
		farmem_mark_pages(window->reading->locked, window->owned, place, left);
	while (left) {
		unsigned int nr = min_t(unsigned int, left, PTRS_PER_PTE - pte_index(address));

		farmem_read_table(window->reading, vma, kcall(mm_find_pmd)(vma->vm_mm, address),
				  address, place, nr, window->judged);
		address += nr * PAGE_SIZE;
		place += nr;
		left -= nr;
	}
}

/* Adds to a reading the pages that @own owns from @start to @end. */
void farmem_shared_read(struct farmem_reading *reading, struct vm_area_struct *own,
			unsigned long start, unsigned long end)
{
	struct window window = {
		.reading = reading,
		.mapping = own->vm_file->f_mapping,
		.first = linear_page_index(own, start),
		.last = linear_page_index(own, end - 1),
		.place = pte_index(start),
	};
	struct vm_area_struct *vma;

	i_mmap_lock_read(window.mapping);
	find_owned(&window, own);
	read_file(&window);
	if (!bitmap_empty(window.judged, PTRS_PER_PTE)) {
		for_each_mapper(vma, window.mapping, window.first, window.last) {
			read_mapper(&window, vma);
			cond_resched();
		}
	}
	i_mmap_unlock_read(window.mapping);
}

// SPDX-License-Identifier: GPL-2.0
#include <linux/part_stat.h>

#include "mm/internal.h"
#include "mm/pagecache.h"

/* A page of a library that so many processes map is taken to be in use, to spare the walk. */
#define MAX_MAPPERS 64

/* The mapping is read once, as a fault may be making a frame of the swap cache anonymous. */
static bool is_file_folio(struct folio *folio)
{
	unsigned long mapping = (unsigned long)READ_ONCE(folio->mapping);

	return mapping && !(mapping & FOLIO_MAPPING_FLAGS) && folio_test_lru(folio) &&
	       !folio_test_unevictable(folio);
}

/* Without the zone's lock the order may be nonsense, which only skips some frames. */
static unsigned long count_free_frames(struct page *page)
{
	unsigned long order = READ_ONCE(page_private(page));

	return order <= MAX_PAGE_ORDER ? 1UL << order : 1;
}

struct folio *farmem_file_folio_get(unsigned long pfn, unsigned long *frames)
{
	struct page *page = pfn_to_online_page(pfn);
	struct folio *folio;

	*frames = 1;
	if (!page || PageBuddy(page)) {
		*frames = page ? count_free_frames(page) :
				 PAGES_PER_SUBSECTION - pfn % PAGES_PER_SUBSECTION;
		return NULL;
	}
	folio = page_folio(page);
	/* The frame may be changing hands, so only what has no assertions is asked of it. */
	if (!test_bit(PG_lru, farmem_folio_flags(folio)) || folio_test_anon(folio) ||
	    !folio_try_get(folio))
		return NULL;
	if (page_folio(page) != folio || !is_file_folio(folio)) {
		folio_put(folio);
		return NULL;
	}
	*frames = max_t(long, folio_nr_pages(folio) - folio_page_idx(folio, page), 1);
	return folio;
}

bool farmem_file_may_be_mapped(struct folio *folio)
{
	bool mapped;

	if (folio_mapped(folio) || !folio_trylock(folio))
		return true;
	mapped = !folio->mapping || mapping_mapped(folio->mapping);
	folio_unlock(folio);
	return mapped;
}

static bool clear_young_in_vma(struct folio *folio, struct vm_area_struct *vma,
			       unsigned long address, void *arg)
{
	DEFINE_FOLIO_VMA_WALK(walk, folio, vma, address, 0);
	bool *young = arg;

	while (kcall(page_vma_mapped_walk)(&walk)) {
		*young |= farmem_clear_young(walk.pte ?: (void *)walk.pmd);
		*young |= farmem_secondary_clear_young(vma->vm_mm, walk.address,
						       walk.pte ? PAGE_SIZE : PMD_SIZE);
	}
	return true;
}

/* A folio that cannot be looked at now counts as used. */
static bool clear_young_in_mappers(struct folio *folio)
{
	bool young = false;
	struct rmap_walk_control control = {
		.rmap_one = clear_young_in_vma,
		.arg = &young,
		.try_lock = true,
	};

	if (folio_mapcount(folio) > MAX_MAPPERS * folio_nr_pages(folio) || !folio_trylock(folio))
		return true;
	kcall(rmap_walk)(folio, &control);
	folio_unlock(folio);
	/* Linux's reclaim takes this flag for an accessed bit. */
	if (young)
		folio_set_young(folio);
	return young || control.contended;
}

/*
 * The multi-generational LRU notes a second use in the workingset flag. Since 6.14 it first counts
 * several, and starts again whenever it finds the referenced flag clear, as a sweep leaves it.
 */
static void pass_on_reuse(struct folio *folio)
{
	folio_mark_accessed(folio);
	if (READ_ONCE(*farmem_folio_flags(folio)) & LRU_GEN_MASK)
		folio_set_workingset(folio);
}

/* The idle flag cannot serve: the multi-generational LRU does not clear it at a read(). */
bool farmem_file_clear_used(struct folio *folio, bool was_used)
{
	bool used = folio_test_referenced(folio);

	if (used && was_used)
		pass_on_reuse(folio);
	if (used)
		folio_clear_referenced(folio);
	return (folio_mapped(folio) && clear_young_in_mappers(folio)) || used;
}

u64 farmem_file_read_ns(struct folio *folio)
{
	struct block_device *bdev = NULL;
	u64 ns = 0;

	if (!folio_trylock(folio))
		return 0;
	if (folio->mapping && folio->mapping->host)
		bdev = folio->mapping->host->i_sb->s_bdev;
	if (bdev)
		ns = part_stat_read(bdev, nsecs[STAT_READ]) /
		     max(part_stat_read(bdev, ios[STAT_READ]), 1UL);
	folio_unlock(folio);
	return ns;
}

bool farmem_file_isolate(struct folio *folio, struct list_head *list)
{
	if (folio_test_swapbacked(folio) || folio_test_dirty(folio) ||
	    folio_test_writeback(folio) || !kcall(folio_isolate_lru)(folio))
		return false;
	if (folio_test_unevictable(folio)) {
		kcall(folio_putback_lru)(folio);
		return false;
	}
	list_add(&folio->lru, list);
	return true;
}

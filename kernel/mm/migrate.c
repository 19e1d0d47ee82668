// SPDX-License-Identifier: GPL-2.0
/* Linux's page migration, as it is and with the choice of whether to copy. */
#include "mm/frames.h"
#include "mm/internal.h"
#include "mm/migrate.h"

char farmem_shadow_sign;

/*
 * A write to an exclusive page needs no copy, and so no charge, whoever has a reference to it. This
 * makes a locked page exclusive on the terms of wp_can_reuse_anon_folio(), but for the caller's
 * reference. The caller holds the PTE's lock and the mmap lock. Returns whether it is exclusive.
 */
bool farmem_make_exclusive(struct folio *folio)
{
	if (!farmem_may_remap(folio))
		return false;
	if (PageAnonExclusive(&folio->page))
		return true;
	if (folio_mapcount(folio) != 1 || folio_ref_count(folio) != 2)
		return false;
	farmem_lose_shadow(folio);
	SetPageAnonExclusive(&folio->page);
	return true;
}

/* Any reference but the caller's may be a writer's. The page's lock has kept the sign on. */
static bool fill_spare(const struct farmem_remap *remap)
{
	struct folio *folio = remap->mapped;

	if (folio_mapped(folio) || folio_ref_count(folio) != 1 || !farmem_may_remap(folio) ||
	    folio_test_hwpoison(folio) || folio_test_hwpoison(remap->spare))
		return false;
	if (!remap->is_shadow)
		return !folio_mc_copy(remap->spare, folio);
	return !IS_ENABLED(CONFIG_DEBUG_VM) ||
	       !WARN_ON(memcmp(folio_address(folio), folio_address(remap->spare), PAGE_SIZE));
}

/*
 * Linux dirties the PTEs only if the folio is dirty. Clean ones will tell a promotion whether the
 * page was written in its new frame. Reclaim cannot see the folio clean, since it is locked.
 */
static void map_clean(struct folio *from, struct folio *to)
{
	bool dirty = folio_test_clear_dirty(to);

	kcall(remove_migration_ptes)(from, to, 0);
	if (dirty)
		folio_set_dirty(to);
}

static void switch_one(struct farmem_remap *remap)
{
	struct folio *from = remap->mapped, *to = remap->spare;

	remap->switched = fill_spare(remap) && !folio_migrate_mapping(NULL, to, from, 0);
	if (remap->switched) {
		/* The cgroup's charge moves along, so no limit is met. */
		folio_migrate_flags(to, from);
		folio_add_lru(to);
		map_clean(from, to);
	} else {
		kcall(remove_migration_ptes)(from, from, 0);
	}
	if (atomic_dec_and_test(&remap->anon_vma->refcount))
		kcall(__put_anon_vma)(remap->anon_vma);
}

void farmem_remap_batch(struct farmem_remap *remaps, unsigned int nr)
{
	for (struct farmem_remap *pair = remaps; pair < remaps + nr; pair++) {
		pair->switched = false;
		pair->anon_vma = kcall(folio_get_anon_vma)(pair->mapped);
		if (pair->anon_vma)
			kcall(try_to_migrate)(pair->mapped, TTU_BATCH_FLUSH);
	}
	kcall(try_to_unmap_flush)();
	for (struct farmem_remap *pair = remaps; pair < remaps + nr; pair++)
		if (pair->anon_vma)
			switch_one(pair);
}

struct destination {
	int nid;
	gfp_t gfp;
};

/* Linux splits a huge page for which it gets no frame. */
static struct folio *new_frame(struct folio *from, unsigned long private)
{
	const struct destination *to = (const struct destination *)private;

	return folio_test_large(from) ? NULL : farmem_frame_alloc_on(to->nid, to->gfp);
}

/* Linux expects all but demoted pages to be in its count of isolated pages. */
unsigned int farmem_migrate(struct list_head *folios, int nid, gfp_t gfp, bool promoting)
{
	struct destination to = { nid, gfp };
	struct folio *folio, *next;
	unsigned int moved = 0;

	if (list_empty(folios))
		return 0;
	list_for_each_entry(folio, folios, lru)
		node_stat_mod_folio(folio, NR_ISOLATED_ANON + !folio_test_swapbacked(folio),
				    promoting);
	kcall(migrate_pages)(folios, new_frame, NULL, (unsigned long)&to, MIGRATE_ASYNC,
			     promoting ? MR_NUMA_MISPLACED : MR_DEMOTION, &moved);
	list_for_each_entry_safe(folio, next, folios, lru) {
		node_stat_mod_folio(folio, NR_ISOLATED_ANON + !folio_test_swapbacked(folio),
				    -promoting);
		list_del(&folio->lru);
		kcall(folio_putback_lru)(folio);
	}
	return moved;
}

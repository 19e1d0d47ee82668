// SPDX-License-Identifier: GPL-2.0
/* Linux's page migration, as it is and with the copy taken out of it. */
#include "mm/frames.h"
#include "mm/internal.h"
#include "mm/migrate.h"

char farmem_shadow_sign;

static bool is_plain_page(struct folio *folio)
{
	return !folio_test_large(folio) && !folio_test_ksm(folio) && folio_test_swapbacked(folio) &&
	       !folio_test_swapcache(folio) && !folio_test_unevictable(folio);
}

/* A shadow stack is told by its dirty bit, and a second MMU has its own right to write. */
static bool shows_writes(struct vm_area_struct *vma)
{
	return !(vma->vm_flags & (VM_SHADOW_STACK | VM_LOCKED)) && !mm_has_notifiers(vma->vm_mm);
}

/* With its PTE cleared, against lockless GUP. Any other reference may be a writer's. */
static bool try_to_share(struct folio *folio)
{
	return folio_mapcount(folio) == 1 && folio_ref_count(folio) == 2 &&
	       (!PageAnonExclusive(&folio->page) ||
		!folio_try_share_anon_rmap_pte(folio, &folio->page));
}

/*
 * For a locked page that the caller has isolated: starts to watch for writes,
 * unless someone else has the page too. The caller holds the PTE's lock until it
 * has flushed the TLB, and then makes the copy.
 */
bool farmem_shadow_begin(struct folio *folio, struct vm_area_struct *vma, unsigned long address,
			 pte_t *ptep)
{
	bool alone;
	pte_t pte;

	if (!is_plain_page(folio) || !shows_writes(vma))
		return false;
	pte = ptep_get_and_clear(vma->vm_mm, address, ptep);
	alone = try_to_share(folio);
	if (alone) {
		WRITE_ONCE(folio->private, &farmem_shadow_sign);
		pte = pte_wrprotect(pte);
	}
	set_pte_at(vma->vm_mm, address, ptep, pte);
	return alone;
}

/* The sign cannot have gone meanwhile, since that takes the page's lock. */
static bool may_switch(const struct farmem_remap *remap)
{
	struct folio *folio = remap->mapped;

	if (folio_mapped(folio) || !is_plain_page(folio) || folio_test_hwpoison(folio) ||
	    folio_test_hwpoison(remap->spare))
		return false;
	return !IS_ENABLED(CONFIG_DEBUG_VM) ||
	       !WARN_ON(memcmp(folio_address(folio), folio_address(remap->spare), PAGE_SIZE));
}

static void switch_one(struct farmem_remap *remap, bool keep_shadows)
{
	struct folio *from = remap->mapped, *to = remap->spare;

	remap->switched = may_switch(remap) && !folio_migrate_mapping(NULL, to, from, 0);
	if (remap->switched) {
		/* The cgroup's charge moves along, so no limit is met. */
		folio_migrate_flags(to, from);
		if (keep_shadows)
			WRITE_ONCE(to->private, &farmem_shadow_sign);
		folio_add_lru(to);
	}
	kcall(remove_migration_ptes)(from, remap->switched ? to : from, 0);
	if (atomic_dec_and_test(&remap->anon_vma->refcount))
		kcall(__put_anon_vma)(remap->anon_vma);
}

void farmem_remap_batch(struct farmem_remap *remaps, unsigned int nr, bool keep_shadows)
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
			switch_one(pair, keep_shadows);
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

// SPDX-License-Identifier: GPL-2.0
/* Linux's page migration, with the copy taken out of it. */
#include <linux/pagemap.h>

#include "hooks/twins.h"

char farmem_twin_sign;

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
bool farmem_twin_begin(struct folio *folio, struct vm_area_struct *vma, unsigned long address,
		       pte_t *ptep)
{
	bool alone;
	pte_t pte;

	if (!is_plain_page(folio) || !shows_writes(vma))
		return false;
	pte = ptep_get_and_clear(vma->vm_mm, address, ptep);
	alone = try_to_share(folio);
	if (alone) {
		WRITE_ONCE(folio->private, &farmem_twin_sign);
		pte = pte_wrprotect(pte);
	}
	set_pte_at(vma->vm_mm, address, ptep, pte);
	return alone;
}

/* The sign cannot have gone meanwhile, since that takes the page's lock. */
static bool may_switch(const struct farmem_twins *twins)
{
	struct folio *folio = twins->mapped;

	if (folio_mapped(folio) || !is_plain_page(folio) || folio_test_hwpoison(folio) ||
	    folio_test_hwpoison(twins->spare))
		return false;
	return !IS_ENABLED(CONFIG_DEBUG_VM) ||
	       !WARN_ON(memcmp(folio_address(folio), folio_address(twins->spare), PAGE_SIZE));
}

static void switch_one(struct farmem_twins *twins, bool stay_twinned)
{
	struct folio *from = twins->mapped, *to = twins->spare;

	twins->switched = may_switch(twins) && !folio_migrate_mapping(NULL, to, from, 0);
	if (twins->switched) {
		/* The cgroup's charge moves along, so no limit is met. */
		folio_migrate_flags(to, from);
		if (stay_twinned)
			WRITE_ONCE(to->private, &farmem_twin_sign);
		folio_add_lru(to);
	}
	kcall(remove_migration_ptes)(from, twins->switched ? to : from, 0);
	if (atomic_dec_and_test(&twins->anon_vma->refcount))
		kcall(__put_anon_vma)(twins->anon_vma);
}

/*
 * Maps each spare in the place of its twin, unless that has gone or is held, with
 * one shootdown for all. The caller keeps its locks and references; a spare that was
 * switched is on the LRU.
 */
void farmem_twins_switch(struct farmem_twins *twins, unsigned int nr, bool stay_twinned)
{
	for (struct farmem_twins *pair = twins; pair < twins + nr; pair++) {
		pair->switched = false;
		pair->anon_vma = kcall(folio_get_anon_vma)(pair->mapped);
		if (pair->anon_vma)
			kcall(try_to_migrate)(pair->mapped, TTU_BATCH_FLUSH);
	}
	kcall(try_to_unmap_flush)();
	for (struct farmem_twins *pair = twins; pair < twins + nr; pair++)
		if (pair->anon_vma)
			switch_one(pair, stay_twinned);
}

/* What freeing and allocating it would do, for an unlocked frame that only the caller holds. */
void farmem_frame_blank(struct folio *folio)
{
	folio->mapping = NULL;
	folio->private = NULL;
	page_cpupid_reset_last(&folio->page);
	/* Atomically, since memory_failure() can set its flag at any time. */
	set_mask_bits(&folio->flags, PAGE_FLAGS_CHECK_AT_PREP, 0);
}

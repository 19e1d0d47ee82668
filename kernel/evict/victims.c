// SPDX-License-Identifier: GPL-2.0
/*
 * From the bits that a policy set to pages off the LRU. This is where a
 * policy's wishes meet the rules: it cannot name another cgroup's page, nor one
 * that is locked, pinned or protected.
 */
#include <linux/pagemap.h>

#include "core/attachment.h"
#include "evict/reclaim.h"
#include "evict/victims.h"
#include "hooks/swap.h"

struct taker {
	struct farmem_pipeline *pipeline;
	struct farmem_look *look;
	unsigned int limit;
	bool force;
	struct folio *unsplittable;
	/* The last page's cgroup, and how many of its pages may be in the pipeline. */
	struct mem_cgroup *memcg;
	long allowed;
};

static bool cgroup_allows(struct taker *taker, struct mem_cgroup *memcg)
{
	struct farmem_pipeline *pipeline = taker->pipeline;
	struct mem_cgroup *target = pipeline->target;

	if (memcg != taker->memcg) {
		taker->memcg = memcg;
		taker->allowed = 0;
		if (memcg && farmem_attachment_covers(pipeline->att, memcg) &&
		    (!target || farmem_memcg_within(memcg, target)))
			taker->allowed = farmem_unprotected(memcg, target);
	}
	return farmem_pipeline_pages(pipeline) < taker->allowed;
}

static bool may_go(struct taker *taker, struct folio *folio)
{
	return !folio_is_zone_device(folio) && !folio_test_unevictable(folio) &&
	       !folio_test_mlocked(folio) && !folio_maybe_dma_pinned(folio) &&
	       cgroup_allows(taker, folio_memcg(folio));
}

/* A range to evict may take in pages on the node, which have gone as far as was asked. */
static bool is_far_enough(struct taker *taker, struct folio *folio, unsigned int index)
{
	return folio_nid(folio) == farmem_tier_nid(&taker->pipeline->att->tier) &&
	       !test_bit(index, (unsigned long *)taker->look->bitmaps.node);
}

static void take_page(struct taker *taker, struct folio *folio, unsigned int index)
{
	struct farmem_pipeline *pipeline = taker->pipeline;
	struct farmem_record *record = taker->look->record;

	/* It may still be in some CPU's batch, on its way to the LRU. */
	if (!kcall(folio_isolate_lru)(folio)) {
		pipeline->missed = true;
		return;
	}
	pipeline->victims[pipeline->nr_victims++] = folio;
	__clear_bit(index, record->local);
	record->settled = false;
	if (test_bit(index, record->prefetched) && test_and_clear_bit(index, record->prefetched))
		farmem_count(pipeline->att, prefetch_wasted, 1);
}

/* Both return a reference to a huge page that must be split first, or NULL. */
static struct folio *take_ptes(struct taker *taker, struct vm_area_struct *vma, unsigned int index,
			       unsigned int end)
{
	struct farmem_look *look = taker->look;
	struct folio *large = NULL;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(vma->vm_mm, look->pmd, look->extent.address, &ptl);

	if (!ptes) {
		bitmap_clear(look->victim_bits, index, end - index);
		return NULL;
	}
	for_each_set_bit_from(index, look->victim_bits, end) {
		pte_t pte = ptep_get(ptes + index);
		struct folio *folio = NULL;

		if (taker->pipeline->nr_victims >= taker->limit)
			break;
		if (pte_present(pte) && farmem_maps_anon(vma, pte) &&
		    (taker->force || !pte_young(pte)))
			folio = page_folio(pte_page(pte));
		if (folio && is_far_enough(taker, folio, index))
			folio = NULL;
		if (folio && (folio == taker->unsplittable || !may_go(taker, folio))) {
			__set_bit(index, look->record->stuck);
		} else if (folio && folio_test_large(folio)) {
			large = folio;
			folio_get(large);
			break;
		} else if (folio) {
			take_page(taker, folio, index);
		}
		__clear_bit(index, look->victim_bits);
	}
	pte_unmap_unlock(ptes, ptl);
	return large;
}

static struct folio *take_huge_pmd(struct taker *taker)
{
	struct farmem_look *look = taker->look;
	pmd_t pmd = pmdp_get(look->pmd);

	if (farmem_maps_huge_anon(pmd) && (taker->force || !pmd_young(pmd)) &&
	    !is_far_enough(taker, pmd_folio(pmd), 0)) {
		struct folio *folio = pmd_folio(pmd);

		if (folio != taker->unsplittable && may_go(taker, folio)) {
			folio_get(folio);
			return folio;
		}
		bitmap_fill(look->record->stuck, FARMEM_EXTENT_PAGES);
	}
	bitmap_zero(look->victim_bits, FARMEM_EXTENT_PAGES);
	return NULL;
}

/* Splitting would only cost the program its huge page. */
static bool has_nowhere_to_go(struct farmem_attachment *att, struct folio *folio)
{
	if (!folio_test_swapbacked(folio) || folio_test_swapcache(folio) ||
	    farmem_tier_room(att) > 0)
		return false;
	guard(rcu)();
	return !farmem_has_swap(att) || farmem_reclaim_free_slots(folio_memcg(folio)) <= 0;
}

static void split(struct taker *taker, struct folio *folio)
{
	struct farmem_attachment *att = taker->pipeline->att;

	if (has_nowhere_to_go(att, folio) || !farmem_split_huge_page(folio)) {
		taker->unsplittable = folio;
	} else {
		farmem_count(att, split_huge_pages, 1);
		farmem_count(att, shootdowns, 1);
	}
	folio_put(folio);
}

/* Deals with the victim at @index and, as a rule, the others in its VMA. */
static void take_from(struct taker *taker, unsigned int index)
{
	struct farmem_look *look = taker->look;
	unsigned long base = look->extent.address;
	struct vm_area_struct *vma = vma_lookup(look->space->mm, base + index * PAGE_SIZE);
	struct folio *large;
	spinlock_t *ptl;

	if (!vma || !farmem_may_hold_anon(vma) || (vma->vm_flags & VM_LOCKED)) {
		__clear_bit(index, look->victim_bits);
		return;
	}
	ptl = farmem_huge_pmd_lock(look->pmd, vma);
	if (ptl) {
		large = take_huge_pmd(taker);
		spin_unlock(ptl);
	} else {
		large = take_ptes(taker, vma, index, min(vma->vm_end - base, PMD_SIZE) / PAGE_SIZE);
	}
	if (large)
		split(taker, large);
}

/*
 * Moves victims from an open look into the pipeline until that has @limit. The
 * bits of those that did not fit stay set.
 */
void farmem_victims_take(struct farmem_pipeline *pipeline, struct farmem_look *look,
			 unsigned int limit, bool force)
{
	struct taker taker = { .pipeline = pipeline, .look = look, .limit = limit, .force = force };

	lockdep_assert_held(&pipeline->att->look_lock);
	while (pipeline->nr_victims < limit) {
		unsigned int index = find_first_bit(look->victim_bits, FARMEM_EXTENT_PAGES);

		if (index == FARMEM_EXTENT_PAGES)
			return;
		take_from(&taker, index);
	}
}

/* Takes all the victims of a look that was opened patiently, and leaves it. */
void farmem_victims_evict(struct farmem_pipeline *pipeline, struct farmem_look *look, bool force)
{
	struct farmem_attachment *att = pipeline->att;
	unsigned long address = look->extent.address;

	do {
		farmem_victims_take(pipeline, look, FARMEM_BATCH_PAGES, force);
		farmem_look_leave(att, look);
		if (pipeline->nr_victims == FARMEM_BATCH_PAGES)
			farmem_pipeline_push(pipeline);
	} while (!bitmap_empty(look->victim_bits, FARMEM_EXTENT_PAGES) &&
		 !farmem_look_open_patiently(att, look, look->space, &address, address + PMD_SIZE));
}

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
#include "hooks/huge.h"
#include "hooks/swap.h"

struct taker {
	struct farmem_pipeline *pipeline;
	struct farmem_look *look;
	unsigned int limit;
	bool force;
	struct farmem_placement placement;
	bool choosy; /* a page that the tiers do not want has nowhere else to go */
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

static bool swap_would_take(struct farmem_attachment *att, struct folio *folio)
{
	guard(rcu)();
	return folio_test_swapcache(folio) ||
	       (farmem_has_swap(att) && farmem_reclaim_free_slots(folio_memcg(folio)) > 0);
}

static bool is_shunned(struct taker *taker, struct folio *folio)
{
	if (!taker->choosy || folio_test_large(folio) || !folio_test_swapbacked(folio) ||
	    folio_test_swapcache(folio) || !farmem_place_shuns(&taker->placement, &folio->page))
		return false;
	taker->pipeline->shunned = true;
	return true;
}

static bool may_go(struct taker *taker, struct folio *folio)
{
	return !folio_is_zone_device(folio) && !folio_test_unevictable(folio) &&
	       !folio_test_mlocked(folio) && !folio_maybe_dma_pinned(folio) &&
	       !folio_contain_hwpoisoned_page(folio) && cgroup_allows(taker, folio_memcg(folio)) &&
	       !is_shunned(taker, folio) &&
	       (farmem_tier_may_move(folio) || swap_would_take(taker->pipeline->att, folio));
}

/* A range to evict may take in pages on the node, which have gone as far as was asked. */
static bool is_far_enough(struct taker *taker, struct folio *folio, unsigned int index)
{
	return folio_nid(folio) == farmem_tier_nid(&taker->pipeline->att->tier) &&
	       !test_bit(index, (unsigned long *)taker->look->bitmaps.node);
}

static bool has_room(const struct taker *taker)
{
	return farmem_pipeline_gathered(taker->pipeline) < taker->limit;
}

/* It may still be in some CPU's batch, on its way to the LRU. */
static bool isolate(struct taker *taker, struct folio *folio)
{
	bool isolated = kcall(folio_isolate_lru)(folio);

	taker->pipeline->missed |= !isolated;
	return isolated;
}

static void note_taken(struct taker *taker, unsigned int index)
{
	struct farmem_record *record = taker->look->record;

	__clear_bit(index, record->local);
	record->settled = false;
	if (test_bit(index, record->prefetched) && test_and_clear_bit(index, record->prefetched))
		farmem_count(taker->pipeline->att, prefetch_wasted, 1);
}

/* Deals with one victim, whose @folio may be NULL. Returns false for a large one that may go. */
static bool take_page(struct taker *taker, struct folio *folio, unsigned int index)
{
	struct farmem_pipeline *pipeline = taker->pipeline;

	if (folio && is_far_enough(taker, folio, index))
		folio = NULL;
	if (folio && (folio == taker->unsplittable || !may_go(taker, folio))) {
		__set_bit(index, taker->look->record->stuck);
	} else if (folio && folio_test_large(folio)) {
		return false;
	} else if (folio && isolate(taker, folio)) {
		pipeline->victims[pipeline->nr_victims++] = folio;
		note_taken(taker, index);
	}
	__clear_bit(index, taker->look->victim_bits);
	return true;
}

/* Since the look. */
static bool was_used(struct taker *taker, bool young, unsigned int index)
{
	struct farmem_look *look = taker->look;

	return !taker->force &&
	       (young ||
		farmem_young_elsewhere(look->space->mm, look->extent.address + index * PAGE_SIZE));
}

/* These three stop at a large page and return a reference to it, or else NULL. */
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

		if (!has_room(taker))
			break;
		if (pte_present(pte) && farmem_maps_anon(vma, pte) &&
		    !was_used(taker, pte_young(pte), index))
			folio = page_folio(pte_page(pte));
		if (!take_page(taker, folio, index)) {
			large = folio;
			folio_get(large);
			break;
		}
	}
	pte_unmap_unlock(ptes, ptl);
	return large;
}

static struct folio *take_shared(struct taker *taker, struct vm_area_struct *vma,
				 unsigned int index, unsigned int end)
{
	for_each_set_bit_from(index, taker->look->victim_bits, end) {
		unsigned long address = taker->look->extent.address + index * PAGE_SIZE;
		struct folio *folio;

		if (!has_room(taker))
			break;
		folio = filemap_get_folio(vma->vm_file->f_mapping, linear_page_index(vma, address));
		if (!take_page(taker, IS_ERR(folio) ? NULL : folio, index))
			return folio;
		if (!IS_ERR(folio))
			folio_put(folio);
	}
	return NULL;
}

static struct folio *take_huge_pmd(struct taker *taker)
{
	struct farmem_look *look = taker->look;
	pmd_t pmd = pmdp_get(look->pmd);

	if (farmem_maps_huge_anon(pmd) && !was_used(taker, pmd_young(pmd), 0) &&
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

/* A private page comes back whole only if it fills an extent of one process. */
static bool could_return_whole(struct folio *folio, struct vm_area_struct *vma, unsigned long base)
{
	if (!farmem_is_huge(folio) || !folio_test_swapbacked(folio))
		return false;
	return !folio_test_anon(folio) ||
	       (farmem_vma_suits_huge(vma, base) && folio->index == linear_page_index(vma, base) &&
		folio_mapcount(folio) == (folio_entire_mapcount(folio) ? 1 : FARMEM_HUGE_PAGES));
}

static bool has_slots_for_huge(struct folio *folio, enum farmem_passage passage)
{
	guard(rcu)();
	return folio_test_swapcache(folio) ||
	       (passage == FARMEM_WHOLE &&
		farmem_reclaim_free_slots(folio_memcg(folio)) >= FARMEM_HUGE_PAGES);
}

/* A range that a policy asked for by address takes no page outside it along. */
static bool may_go_whole(struct taker *taker, struct folio *folio, struct vm_area_struct *vma)
{
	struct farmem_look *look = taker->look;

	return farmem_goes_whole(look->att, look->record) &&
	       could_return_whole(folio, vma, look->extent.address) &&
	       (!taker->force || bitmap_full(look->victim_bits, FARMEM_EXTENT_PAGES)) &&
	       farmem_pipeline_pages(taker->pipeline) + FARMEM_HUGE_PAGES <= taker->allowed;
}

static void take_whole(struct taker *taker, struct folio *folio, struct vm_area_struct *vma)
{
	struct farmem_look *look = taker->look;
	/* A shared one may begin outside the extent, or outside the mapping. */
	long first = folio->index - vma->vm_pgoff +
		     ((long)(vma->vm_start - look->extent.address) >> PAGE_SHIFT);
	long end = min_t(long, first + FARMEM_HUGE_PAGES, FARMEM_EXTENT_PAGES);

	if (isolate(taker, folio))
		taker->pipeline->huge = folio;
	/* Should the unmapping fail, no PMD must map it in the swap cache; see join_in_vma(). */
	if (taker->pipeline->huge && folio_test_anon(folio)) {
		kcall(__split_huge_pmd)(vma, look->pmd, look->extent.address, false, NULL);
		look->record->evenness.opened = true;
	}
	for (long index = max(first, 0L); index < end; index++) {
		__clear_bit(index, look->victim_bits);
		if (taker->pipeline->huge)
			note_taken(taker, index);
	}
}

/* Splitting would only cost the program its huge page. */
static bool has_nowhere_to_go(struct taker *taker, struct folio *folio, enum farmem_passage passage)
{
	struct farmem_attachment *att = taker->pipeline->att;

	if (!folio_test_swapbacked(folio) || farmem_tier_room(att) > 0)
		return false;
	if (!swap_would_take(att, folio))
		return true;
	if (passage != FARMEM_NOWHERE || folio_test_swapcache(folio))
		return false;
	taker->pipeline->shunned = true;
	return true;
}

static void split(struct taker *taker, struct folio *folio, enum farmem_passage passage)
{
	struct farmem_attachment *att = taker->pipeline->att;
	bool fills_extent = farmem_is_huge(folio) && folio_test_anon(folio);

	if (has_nowhere_to_go(taker, folio, passage) || !farmem_split_huge_page(folio)) {
		taker->unsplittable = folio;
	} else {
		/* Linux drops the parts that are all zeros. The next scan sees how many are gone. */
		if (fills_extent)
			taker->look->record->dropped = FARMEM_EXTENT_PAGES;
		farmem_count(att, split_huge_pages, 1);
		farmem_count(att, shootdowns, 1);
	}
}

/* Deals with the victim at @index and, as a rule, the others in its VMA. */
static void take_from(struct taker *taker, unsigned int index)
{
	struct farmem_look *look = taker->look;
	unsigned long base = look->extent.address;
	struct vm_area_struct *vma = vma_lookup(look->space->mm, base + index * PAGE_SIZE);
	enum farmem_passage passage;
	struct folio *large;
	unsigned int end;
	spinlock_t *ptl;

	if (!vma || !farmem_may_be_far(vma) || (vma->vm_flags & VM_LOCKED)) {
		__clear_bit(index, look->victim_bits);
		return;
	}
	end = min(vma->vm_end - base, PMD_SIZE) / PAGE_SIZE;
	ptl = farmem_vma_is_shared(vma) ? NULL : farmem_huge_pmd_lock(look->pmd, vma);
	if (ptl) {
		large = take_huge_pmd(taker);
		spin_unlock(ptl);
	} else if (farmem_vma_is_shared(vma)) {
		large = take_shared(taker, vma, index, end);
	} else {
		large = take_ptes(taker, vma, index, end);
	}
	if (!large)
		return;
	passage = farmem_place_large(&taker->placement, large);
	if (may_go_whole(taker, large, vma) && has_slots_for_huge(large, passage))
		take_whole(taker, large, vma);
	else
		split(taker, large, passage);
	folio_put(large);
}

/*
 * Moves victims from an open look into the pipeline until that has @limit. The
 * bits of those that did not fit stay set.
 */
void farmem_victims_take(struct farmem_pipeline *pipeline, struct farmem_look *look,
			 unsigned int limit, bool force)
{
	struct taker taker = {
		.pipeline = pipeline,
		.look = look,
		.limit = limit,
		.force = force,
		.placement = farmem_pipeline_placement(pipeline),
	};

	lockdep_assert_held(&pipeline->att->look_lock);
	taker.choosy = farmem_place_is_choosy(&taker.placement) &&
		       (look->looker == FARMEM_NODE_HAND || pipeline->uncharge ||
			farmem_tier_room(pipeline->att) <= 0);
	while (has_room(&taker)) {
		unsigned int index = find_first_bit(look->victim_bits, FARMEM_EXTENT_PAGES);

		if (index == FARMEM_EXTENT_PAGES)
			return;
		take_from(&taker, index);
	}
}

/* For a folio of tmpfs that nobody maps, and a pipeline with room. A large one is only split. */
void farmem_victims_take_unmapped(struct farmem_pipeline *pipeline, struct folio *folio)
{
	struct taker taker = { .pipeline = pipeline,
			       .placement = farmem_pipeline_placement(pipeline) };
	bool may;

	taker.choosy = farmem_place_is_choosy(&taker.placement);
	scoped_guard(rcu)
		may = may_go(&taker, folio) && swap_would_take(pipeline->att, folio);
	if (may && folio_test_large(folio))
		split(&taker, folio, farmem_place_large(&taker.placement, folio));
	else if (may && isolate(&taker, folio))
		pipeline->victims[pipeline->nr_victims++] = folio;
}

/* Takes all the victims of a look that was opened patiently, and leaves it. */
void farmem_victims_evict(struct farmem_pipeline *pipeline, struct farmem_look *look, bool force)
{
	struct farmem_attachment *att = pipeline->att;
	unsigned long address = look->extent.address;

	do {
		farmem_victims_take(pipeline, look, FARMEM_BATCH_PAGES, force);
		farmem_look_leave(att, look);
		if (farmem_pipeline_gathered(pipeline) >= FARMEM_BATCH_PAGES)
			farmem_pipeline_push(pipeline);
	} while (!bitmap_empty(look->victim_bits, FARMEM_EXTENT_PAGES) &&
		 !farmem_look_open_patiently(att, look, look->space, &address, address + PMD_SIZE));
}

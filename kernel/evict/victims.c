// SPDX-License-Identifier: GPL-2.0
/*
 * Takes the pages that a policy chose off the LRU. The rules are enforced here: a policy cannot
 * evict another cgroup's page, nor one that is locked, pinned or protected.
 */
#include "evict/reclaim.h"
#include "evict/room.h"
#include "evict/victims.h"
#include "mm/lru.h"
#include "policy/policy.h"
#include "tier/tiers.h"

struct taker {
	struct farmem_isolator isolator;
	struct farmem_pipeline *pipeline;
	struct farmem_walk *walk;
	struct farmem_placement placement;
	bool followed; /* by the policy, so that victims need origins */
	bool tiers_are_choosy;
	bool node_has_room;
	bool barred; /* the cpuset or the memory policy keeps this VMA's pages off the node */
	struct folio *unsplittable;
	/* The last page's cgroup, and how many of its pages may be in the pipeline. */
	struct mem_cgroup *memcg;
	long allowed;
};

#define taker_of(isolator) container_of(isolator, struct taker, isolator)

static bool cgroup_allows(struct taker *taker, struct mem_cgroup *memcg)
{
	struct farmem_pipeline *pipeline = taker->pipeline;
	struct mem_cgroup *target = pipeline->target;

	if (memcg != taker->memcg) {
		taker->memcg = memcg;
		taker->allowed = 0;
		if (memcg && farmem_attachment_covers(pipeline->att, memcg) &&
		    (!target || farmem_memcg_within(memcg, target)))
			taker->allowed = farmem_unprotected(pipeline->att, memcg, target);
	}
	return farmem_pipeline_pages(pipeline) + taker->isolator.claimed < taker->allowed;
}

static bool swap_would_take(struct farmem_attachment *att, struct folio *folio)
{
	guard(rcu)();
	return farmem_folio_has_slot(folio) ||
	       (farmem_has_swap(att) &&
		farmem_reclaim_free_slots(farmem_memcg_of_folio(folio)) > 0);
}

static bool goes_to_node(struct taker *taker)
{
	return taker->node_has_room && !taker->barred && !taker->pipeline->uncharge &&
	       taker->walk->kind != FARMEM_WALK_SPILL;
}

/* A page that the tiers do not want, and that has nowhere else to go. */
static bool is_shunned(struct taker *taker, struct folio *folio)
{
	if (!taker->tiers_are_choosy || goes_to_node(taker) || folio_test_large(folio) ||
	    farmem_folio_is_lazyfree(folio) || farmem_folio_has_slot(folio) ||
	    !farmem_place_shuns(&taker->placement, &folio->page))
		return false;
	taker->pipeline->shunned = true;
	return true;
}

static bool may_go(struct taker *taker, struct folio *folio)
{
	guard(rcu)();
	return farmem_folio_is_movable(folio) && !folio_test_unevictable(folio) &&
	       !folio_test_mlocked(folio) && cgroup_allows(taker, farmem_memcg_of_folio(folio)) &&
	       !is_shunned(taker, folio) &&
	       ((farmem_may_migrate(folio) && !taker->barred) ||
		swap_would_take(taker->pipeline->att, folio));
}

static bool victim_wants_vma(struct farmem_isolator *isolator, struct vm_area_struct *vma)
{
	struct taker *taker = taker_of(isolator);
	int nid = farmem_node_of(taker->pipeline->att);
	unsigned long address = max(vma->vm_start, isolator->table->address);

	taker->barred =
		nid != NUMA_NO_NODE && !farmem_may_be_on_node(vma->vm_mm, vma, address, nid);
	return !(vma->vm_flags & VM_LOCKED);
}

static bool victim_wanted(struct farmem_isolator *isolator, struct folio *folio, unsigned int index,
			  unsigned int nr)
{
	struct taker *taker = taker_of(isolator);

	/* A range to evict may take in pages on the node, which have gone as far as was asked. */
	if (folio_nid(folio) == farmem_node_of(taker->pipeline->att) &&
	    !test_bit(index, (unsigned long *)taker->walk->bitmaps.node))
		return false;
	if (folio != taker->unsplittable && may_go(taker, folio))
		return true;
	bitmap_set(taker->walk->record->stuck, index, nr);
	return false;
}

static void note_taken(struct taker *taker, unsigned int index)
{
	struct farmem_record *record = taker->walk->record;

	__clear_bit(index, record->local);
	record->settled = false;
	if (test_bit(index, record->prefetched) && test_and_clear_bit(index, record->prefetched))
		farmem_count(taker->pipeline->att, prefetch_wasted, 1);
}

static void victim_take(struct farmem_isolator *isolator, struct folio *folio, unsigned int index)
{
	struct farmem_pipeline *pipeline = taker_of(isolator)->pipeline;

	__assign_bit(pipeline->nr_victims, pipeline->barred, taker_of(isolator)->barred);
	pipeline->victims[pipeline->nr_victims++] = folio;
	note_taken(taker_of(isolator), index);
}

static void note_origin(struct taker *taker, struct folio *folio, unsigned long address)
{
	struct farmem_pipeline *pipeline = taker->pipeline;
	bool on_node = folio_nid(folio) == farmem_node_of(pipeline->att);

	if (WARN_ON_ONCE(pipeline->nr_origins == ARRAY_SIZE(pipeline->origins)))
		return;
	pipeline->origins[pipeline->nr_origins++] = (struct farmem_origin){
		.victim = {
			.address = address,
			.pid = taker->walk->space->pid,
			.pages = folio_nr_pages(folio),
			.place = on_node ? FARMEM_PLACE_NODE : FARMEM_PLACE_LOCAL,
			.tier = on_node ? 0 : FARMEM_NO_TIER,
		},
		.folio = folio,
		.whole = folio == pipeline->thp,
		.barred = taker->barred,
	};
}

static void victim_take_followed(struct farmem_isolator *isolator, struct folio *folio,
				 unsigned int index)
{
	victim_take(isolator, folio, index);
	note_origin(taker_of(isolator), folio, isolator->table->address + index * PAGE_SIZE);
}

static bool has_slots_for_thp(struct folio *folio, enum farmem_passage passage)
{
	guard(rcu)();
	return farmem_folio_has_slot(folio) ||
	       (passage == FARMEM_WHOLE &&
		farmem_reclaim_free_slots(farmem_memcg_of_folio(folio)) >= FARMEM_THP_PAGES);
}

/* When a policy evicts a range by address, no page outside the range may go with it. */
static bool may_go_whole(struct taker *taker, struct folio *folio, struct vm_area_struct *vma)
{
	struct farmem_walk *walk = taker->walk;

	return farmem_goes_whole(walk->att, walk->record) &&
	       farmem_thp_can_return_whole(&walk->table, vma, folio) &&
	       (taker->isolator.spare_young ||
		bitmap_full(walk->victim_bits, FARMEM_EXTENT_PAGES)) &&
	       farmem_pipeline_pages(taker->pipeline) + FARMEM_THP_PAGES <= taker->allowed;
}

/*
 * A private huge page that goes whole fills the extent, and its index need not go by vm_pgoff. A
 * shared one may begin outside the extent, or outside the mapping.
 */
static long place_in_extent(struct farmem_walk *walk, struct folio *folio,
			    struct vm_area_struct *vma)
{
	if (folio_test_anon(folio))
		return 0;
	return folio->index - vma->vm_pgoff +
	       ((long)(vma->vm_start - walk->extent.address) >> PAGE_SHIFT);
}

static void take_whole(struct taker *taker, struct folio *folio, struct vm_area_struct *vma)
{
	struct farmem_walk *walk = taker->walk;
	long first = place_in_extent(walk, folio, vma);
	long end = min_t(long, first + FARMEM_THP_PAGES, FARMEM_EXTENT_PAGES);
	bool isolated = farmem_thp_isolate(&walk->table, vma, folio);

	taker->isolator.missed |= !isolated;
	if (isolated) {
		taker->pipeline->thp = folio;
		taker->isolator.room -= FARMEM_THP_PAGES;
		if (folio_test_anon(folio))
			farmem_utilisation_isolated(walk->record);
		if (taker->followed)
			note_origin(taker, folio,
				    max(walk->extent.address + first * PAGE_SIZE, vma->vm_start));
	}
	for (long index = max(first, 0L); index < end; index++) {
		__clear_bit(index, walk->victim_bits);
		if (isolated)
			note_taken(taker, index);
	}
}

/* Splitting would only cost the program its huge page. */
static bool has_nowhere_to_go(struct taker *taker, struct folio *folio, enum farmem_passage passage)
{
	struct farmem_attachment *att = taker->pipeline->att;

	if (farmem_folio_is_lazyfree(folio) || (!taker->barred && farmem_node_room(att) > 0))
		return false;
	if (!swap_would_take(att, folio))
		return true;
	if (passage != FARMEM_NOWHERE || farmem_folio_has_slot(folio))
		return false;
	taker->pipeline->shunned = true;
	return true;
}

static void victim_split(struct taker *taker, struct folio *folio, enum farmem_passage passage)
{
	struct farmem_attachment *att = taker->pipeline->att;
	bool fills_extent = farmem_is_thp(folio) && folio_test_anon(folio);

	if (has_nowhere_to_go(taker, folio, passage) || !farmem_folio_split(folio)) {
		taker->unsplittable = folio;
	} else {
		/* Linux drops the subpages that are all zeros. The next scan counts them. */
		if (fills_extent)
			taker->walk->record->dropped = FARMEM_EXTENT_PAGES;
		farmem_count(att, split_huge_pages, 1);
		farmem_count(att, shootdowns, 1);
	}
}

static void victim_large(struct farmem_isolator *isolator, struct folio *folio,
			 struct vm_area_struct *vma)
{
	struct taker *taker = taker_of(isolator);
	enum farmem_passage passage = farmem_place_large(&taker->placement, folio);

	if (may_go_whole(taker, folio, vma) && has_slots_for_thp(folio, passage))
		take_whole(taker, folio, vma);
	else
		victim_split(taker, folio, passage);
}

void farmem_victims_take(struct farmem_pipeline *pipeline, struct farmem_walk *walk,
			 unsigned int limit, bool force)
{
	bool followed = farmem_policy_follows_victims(pipeline->att) && !pipeline->moving;
	struct taker taker = {
		.isolator = {
			.table = &walk->table,
			.pages = walk->victim_bits,
			.room = limit - farmem_pipeline_gathered(pipeline),
			.spare_young = !force,
			.wants_vma = victim_wants_vma,
			.wants = victim_wanted,
			.take = followed ? victim_take_followed : victim_take,
			.large = victim_large,
		},
		.pipeline = pipeline,
		.walk = walk,
		.followed = followed,
		.placement = farmem_pipeline_placement(pipeline),
	};

	lockdep_assert_held(walk->lock);
	taker.tiers_are_choosy = farmem_place_is_choosy(&taker.placement);
	taker.node_has_room = taker.tiers_are_choosy && farmem_node_room(pipeline->att) > 0;
	taker.isolator.keep_exclusive = farmem_node_of(pipeline->att) != NUMA_NO_NODE &&
					!farmem_affords_shadows(pipeline->att, walk->space->mm);
	farmem_table_isolate(&taker.isolator);
	pipeline->missed |= taker.isolator.missed;
}

void farmem_victims_take_unmapped(struct farmem_pipeline *pipeline, struct folio *folio)
{
	struct taker taker = { .pipeline = pipeline,
			       .placement = farmem_pipeline_placement(pipeline) };
	bool may;

	taker.tiers_are_choosy = farmem_place_is_choosy(&taker.placement);
	may = may_go(&taker, folio) && swap_would_take(pipeline->att, folio);
	if (may && folio_test_large(folio))
		victim_split(&taker, folio, farmem_place_large(&taker.placement, folio));
	else if (may && farmem_folio_isolate(folio))
		pipeline->victims[pipeline->nr_victims++] = folio;
}

void farmem_victims_evict(struct farmem_pipeline *pipeline, struct farmem_walk *walk, bool force)
{
	struct farmem_attachment *att = pipeline->att;
	unsigned long address = walk->extent.address;

	do {
		farmem_victims_take(pipeline, walk, FARMEM_BATCH_PAGES, force);
		farmem_walk_end_and_unlock(att, walk);
		if (farmem_pipeline_gathered(pipeline) >= FARMEM_BATCH_PAGES)
			farmem_pipeline_push(pipeline);
	} while (!bitmap_empty(walk->victim_bits, FARMEM_EXTENT_PAGES) &&
		 !farmem_walk_lock_and_begin(att, walk, walk->space, &address, address + PMD_SIZE));
}

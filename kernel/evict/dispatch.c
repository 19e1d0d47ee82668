// SPDX-License-Identifier: GPL-2.0
/*
 * Deals a pipeline's victims out to the tiers, in the order that place.h gives. A batch goes to
 * one tier. The victims that this does not take are still mapped, and make a batch for the next.
 */
#include <linux/pagemap.h>
#include <linux/sched/mm.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "evict/pipeline.h"
#include "hooks/swap.h"

/* Not unmapped or truncated since it was taken. */
static bool is_in_use(struct folio *folio)
{
	return folio_test_anon(folio) ? folio_mapped(folio) : !!folio->mapping;
}

static bool lock_victim(struct folio *folio)
{
	if (!folio_trylock(folio)) {
		kcall(folio_putback_lru)(folio);
		return false;
	}
	if (is_in_use(folio) && !folio_test_writeback(folio) &&
	    !folio_contain_hwpoisoned_page(folio))
		return true;
	farmem_victim_keep(folio);
	return false;
}

static bool needs_slot(struct swap_info_struct *si, struct folio *folio)
{
	return !farmem_is_lazyfree(folio) && !farmem_has_slot_on(si, folio);
}

/* Leaves the victims that could be locked. Returns how many of them need a slot. */
static unsigned int lock_victims(struct farmem_pipeline *pipeline, struct swap_info_struct *si)
{
	unsigned int nr = 0, slots = 0;

	for (unsigned int i = 0; i < pipeline->nr_victims; i++) {
		struct folio *folio = pipeline->victims[i];

		if (!lock_victim(folio))
			continue;
		slots += needs_slot(si, folio);
		pipeline->victims[nr++] = folio;
	}
	pipeline->nr_victims = nr;
	return slots;
}

/* A slot on other swap, or on another tier, must stay while a forked process points at it. */
static bool is_tied_elsewhere(struct folio *folio)
{
	return folio_test_swapcache(folio) &&
	       farmem_slot_has_owner(kcall(swp_swap_info)(folio->swap), swp_offset(folio->swap));
}

static bool takes_in_slot(struct farmem_pipeline *pipeline,
			  const struct farmem_placement *placement, struct swap_info_struct *si,
			  struct folio *folio, swp_entry_t slot)
{
	if (is_tied_elsewhere(folio))
		return false;
	if (!farmem_place_offer(placement, si, folio, swp_offset(slot))) {
		pipeline->unwanted++;
		return false;
	}
	return !folio_test_swapcache(folio) || farmem_cache_free_slot(folio);
}

/*
 * Leaves the victims that the tier takes, locked, and a slot for each that needs one. The others
 * join @passed. Victims are in address order and slots ascend, so neighbours stay neighbours.
 */
static void choose_victims(struct farmem_pipeline *pipeline,
			   const struct farmem_placement *placement, struct swap_info_struct *si,
			   struct list_head *passed)
{
	bool open = farmem_place_is_open(placement, si);
	unsigned int wanted = lock_victims(pipeline, si), nr = 0, used = 0;
	unsigned int spare = farmem_place_alloc(placement, si, pipeline->victims[0],
						pipeline->spare_slots, wanted);
	long slot_pages = spare ? folio_nr_pages(pipeline->victims[0]) : 0;

	for (unsigned int i = 0; i < pipeline->nr_victims; i++) {
		struct folio *folio = pipeline->victims[i];
		bool taken = open;

		pipeline->slots[nr].val = 0;
		if (needs_slot(si, folio)) {
			taken = used < spare && takes_in_slot(pipeline, placement, si, folio,
							      pipeline->spare_slots[used]);
			if (taken)
				pipeline->slots[nr] = pipeline->spare_slots[used++];
		}
		if (taken) {
			pipeline->victims[nr++] = folio;
		} else {
			folio_unlock(folio);
			list_add_tail(&folio->lru, passed);
		}
	}
	pipeline->nr_victims = nr;
	while (used < spare)
		farmem_slots_free_run(pipeline->spare_slots[used++], slot_pages);
}

static void refuse_victims(struct farmem_pipeline *pipeline)
{
	farmem_count(pipeline->att, refused_pages, pipeline->nr_victims);
	while (pipeline->nr_victims)
		kcall(folio_putback_lru)(pipeline->victims[--pipeline->nr_victims]);
}

/* Leaves the victims that the tier does not take. */
static void push_to_tier(struct farmem_pipeline *pipeline, const struct farmem_placement *placement,
			 struct swap_info_struct *si)
{
	/* As for kswapd: zram and the network allocate in order to write. */
	unsigned int flags = memalloc_noreclaim_save();
	struct folio *folio, *next;
	LIST_HEAD(passed);

	choose_victims(pipeline, placement, si, &passed);
	if (pipeline->nr_victims)
		farmem_pipeline_send(pipeline, si);
	memalloc_noreclaim_restore(flags);
	list_for_each_entry_safe(folio, next, &passed, lru) {
		list_del(&folio->lru);
		pipeline->victims[pipeline->nr_victims++] = folio;
	}
	farmem_pipeline_make_room(pipeline);
}

static void push_to_tiers(struct farmem_pipeline *pipeline,
			  const struct farmem_placement *placement)
{
	farmem_for_each_tier(si, pipeline->att, pipeline->first_tier) {
		if (!pipeline->nr_victims)
			return;
		push_to_tier(pipeline, placement, si);
	}
}

/* With a slot that it has, Linux would send the page to the very tier that has just passed it on. */
static bool give_up_slot(struct folio *folio)
{
	bool free = !folio_test_swapcache(folio) || !farmem_entry_may_be_far(folio->swap);

	if (!free && folio_trylock(folio)) {
		free = farmem_cache_free_slot(folio);
		folio_unlock(folio);
	}
	return free;
}

/* Linux asks the hook on folio_alloc_swap() for each, and so comes to the same decision. */
static void push_to_other_swap(struct farmem_pipeline *pipeline)
{
	unsigned long freed;
	unsigned int left = 0;
	LIST_HEAD(folios);

	for (unsigned int i = 0; i < pipeline->nr_victims; i++) {
		if (give_up_slot(pipeline->victims[i]))
			list_add(&pipeline->victims[i]->lru, &folios);
		else
			pipeline->victims[left++] = pipeline->victims[i];
	}
	pipeline->nr_victims = left;
	freed = kcall(reclaim_pages)(&folios);
	if (freed)
		farmem_pipeline_credit(pipeline, pipeline->target, freed);
}

struct farmem_placement farmem_pipeline_placement(const struct farmem_pipeline *pipeline)
{
	bool at_limit = pipeline->target && farmem_is_at_limit(pipeline->att, pipeline->target);

	return (struct farmem_placement){
		.att = pipeline->att,
		.first_tier = pipeline->first_tier,
		.at_limit = at_limit,
		.pressing = at_limit,
	};
}

/* See place.h for the order. */
static void push_batch(struct farmem_pipeline *pipeline)
{
	struct farmem_placement placement;

	if (!pipeline->nr_victims)
		return;
	placement = farmem_pipeline_placement(pipeline);
	if (!farmem_place_has_only_last_resort(&placement)) {
		push_to_tiers(pipeline, &placement);
		if (pipeline->nr_victims && farmem_place_overflows(&placement))
			push_to_other_swap(pipeline);
	}
	farmem_place_turn_to_last_resort(&placement);
	push_to_tiers(pipeline, &placement);
	refuse_victims(pipeline);
}

/* Sends the victims on their way, and makes room for the next batch. */
void farmem_pipeline_push(struct farmem_pipeline *pipeline)
{
	if (!pipeline->uncharge && !pipeline->moving)
		farmem_demote(pipeline);
	push_batch(pipeline);
	if (!pipeline->huge)
		return;
	pipeline->victims[pipeline->nr_victims++] = pipeline->huge;
	push_batch(pipeline);
	pipeline->huge = NULL;
}

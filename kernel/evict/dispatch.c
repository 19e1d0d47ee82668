// SPDX-License-Identifier: GPL-2.0
/*
 * Distributes a pipeline's victims over the tiers, in the order that tier/place.h gives. A batch
 * goes to one tier. The victims that a tier does not take stay mapped, and form the batch for the
 * next.
 */
#include <linux/pagemap.h>

#include "core/budget.h"
#include "evict/pipeline.h"
#include "mm/lru.h"
#include "tier/tiers.h"

static void refuse_victims(struct farmem_pipeline *pipeline)
{
	farmem_count(pipeline->att, refused_pages, pipeline->nr_victims);
	while (pipeline->nr_victims)
		farmem_folio_putback(pipeline->victims[--pipeline->nr_victims]);
}

/* Leaves the victims that no tier takes. */
static void push_to_tiers(struct farmem_pipeline *pipeline,
			  const struct farmem_placement *placement)
{
	farmem_for_each_tier(dev, pipeline->att, pipeline->first_tier) {
		struct farmem_destination to;

		if (!pipeline->nr_victims)
			return;
		to = farmem_place_on(placement, dev);
		farmem_pipeline_send(pipeline, &to);
	}
}

/* If the page kept its slot, Linux would write it to the tier that has just declined it. */
static bool give_up_slot(struct folio *folio)
{
	bool free = !farmem_folio_has_far_slot(folio);

	if (!free && folio_trylock(folio)) {
		free = farmem_folio_free_slot(folio);
		folio_unlock(folio);
	}
	return free;
}

/* Linux asks farmem_reclaim_assign_slot() for each, and so comes to the same decision. */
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
	freed = farmem_folios_reclaim(&folios);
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

/* See tier/place.h for the order. */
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

static void push_in_order(struct farmem_pipeline *pipeline)
{
	if (!pipeline->uncharge && !pipeline->moving)
		farmem_demote(pipeline);
	push_batch(pipeline);
	if (!pipeline->thp)
		return;
	pipeline->victims[pipeline->nr_victims++] = pipeline->thp;
	push_batch(pipeline);
	pipeline->thp = NULL;
}

void farmem_pipeline_push(struct farmem_pipeline *pipeline)
{
	if (likely(!pipeline->nr_origins))
		return push_in_order(pipeline);
	farmem_origins_steer(pipeline);
	push_in_order(pipeline);
	/* Those that have gone to the node, or to the machine's own swap. */
	farmem_origins_report(pipeline);
	pipeline->nr_origins = 0;
}

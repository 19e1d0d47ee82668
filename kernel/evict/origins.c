// SPDX-License-Identifier: GPL-2.0
/*
 * The place and left hooks. A pipeline knows its victims as folios, and a policy knows them by
 * their addresses; an origin has both. A pipeline has none unless the policy has one of the hooks.
 */
#include "evict/pipeline.h"
#include "policy/policy.h"
#include "tier/tiers.h"

#define for_each_origin(origin, pipeline)                                                         \
	for (origin = (pipeline)->origins; origin < (pipeline)->origins + (pipeline)->nr_origins; \
	     origin++)

void farmem_origins_report(struct farmem_pipeline *pipeline)
{
	struct farmem_origin *origin;

	for_each_origin(origin, pipeline)
		if (!origin->reported)
			origin->reported = farmem_policy_left(pipeline->att, origin->victim);
}

/* Makes victims of the small pages that are bound for @tier, in the order in which they came. */
static void gather_small(struct farmem_pipeline *pipeline, unsigned int tier)
{
	struct farmem_origin *origin;

	pipeline->nr_victims = 0;
	for_each_origin(origin, pipeline) {
		if (origin->tier != tier || origin->whole)
			continue;
		__assign_bit(pipeline->nr_victims, pipeline->barred, origin->barred);
		pipeline->victims[pipeline->nr_victims++] = origin->folio;
	}
}

/* The tier checks its room, its health and the pages' contents, as it does for any victim. */
static void send_to(struct farmem_pipeline *pipeline, unsigned int tier)
{
	struct farmem_placement placement = farmem_pipeline_placement(pipeline);
	unsigned int first = tier - farmem_has_node(pipeline->att), next = first;
	struct farmem_swapdev *dev __free(farmem_swapdev) =
		farmem_tier_get_next(pipeline->att, &next, NULL);
	struct farmem_destination to;

	/* It has passed over a tier that is swapped off. */
	if (!pipeline->nr_victims || !dev || next != first + 1)
		return;
	to = farmem_place_on(&placement, dev);
	farmem_pipeline_send(pipeline, &to);
}

/* The victims that a tier has not taken go in the usual order instead. */
static void turn_back(struct farmem_pipeline *pipeline)
{
	struct farmem_origin *origin;

	for (unsigned int i = 0; i < pipeline->nr_victims; i++)
		for_each_origin(origin, pipeline)
			if (origin->folio == pipeline->victims[i])
				origin->tier = 0;
}

static void steer_thp(struct farmem_pipeline *pipeline, unsigned int tier)
{
	pipeline->victims[0] = pipeline->thp;
	pipeline->nr_victims = 1;
	send_to(pipeline, tier);
	if (!pipeline->nr_victims)
		pipeline->thp = NULL;
}

void farmem_origins_steer(struct farmem_pipeline *pipeline)
{
	unsigned int tier, thp_tier = 0;
	struct farmem_origin *origin;
	unsigned long chosen = 0;

	/* Some victims have none: nobody maps them, or they were taken under another policy. */
	if (pipeline->nr_origins != pipeline->nr_victims + !!pipeline->thp)
		return;
	for_each_origin(origin, pipeline) {
		origin->tier = farmem_policy_place(pipeline->att, &origin->victim);
		chosen |= BIT(origin->tier);
		if (origin->whole)
			thp_tier = origin->tier;
	}
	chosen &= ~BIT(0);
	if (!chosen)
		return;
	for_each_set_bit(tier, &chosen, BITS_PER_LONG) {
		gather_small(pipeline, tier);
		send_to(pipeline, tier);
		turn_back(pipeline);
	}
	if (thp_tier)
		steer_thp(pipeline, thp_tier);
	gather_small(pipeline, 0);
}

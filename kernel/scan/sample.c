// SPDX-License-Identifier: GPL-2.0
#include <linux/random.h>

#include "core/attachment.h"
#include "evict/place.h"
#include "scan/sample.h"

/* The estimate rests on so many pages. A scan tries them all only if eviction is stuck. */
#define KEPT_SAMPLES 64
#define USUAL_SAMPLES 8
/* Of each sample, so that fading loses little to rounding. */
#define WEIGHT 256

void farmem_sampler_begin(struct farmem_attachment *att, struct farmem_sampler *sampler)
{
	bool all =
		!att->scanner.sample.weight || READ_ONCE(att->least_budget) || farmem_room(att) < 0;
	unsigned int samples = all ? KEPT_SAMPLES : USUAL_SAMPLES;

	sampler->stride = max(farmem_near_usage(att) / samples, 1UL);
	sampler->skip = get_random_long() % sampler->stride;
	/* A scan also sees pages that are charged elsewhere, and those would have no end. */
	sampler->left = 2 * samples;
}

static void try_page(struct farmem_sampler *sampler, struct farmem_look *look, unsigned int index)
{
	struct page *page = farmem_look_get_page(look, index);
	int cost;

	if (!page)
		return;
	cost = farmem_place_cost(look->att, page);
	put_page(page);
	sampler->sample.weight += WEIGHT;
	if (cost < 0)
		sampler->sample.refused_weight += WEIGHT;
	else
		sampler->sample.weighted_bytes += WEIGHT * cost;
}

void farmem_sampler_look(struct farmem_sampler *sampler, struct farmem_look *look)
{
	const unsigned long *local = (const unsigned long *)look->local;
	unsigned int pages = bitmap_weight(local, FARMEM_EXTENT_PAGES);

	for (; sampler->skip < pages; sampler->skip += sampler->stride) {
		if (!sampler->left)
			continue;
		sampler->left--;
		try_page(sampler, look, find_nth_bit(local, FARMEM_EXTENT_PAGES, sampler->skip));
	}
	sampler->skip -= pages;
}

void farmem_sampler_end(const struct farmem_sampler *sampler, struct farmem_sample *total)
{
	const struct farmem_sample *new = &sampler->sample;
	u64 room = KEPT_SAMPLES * WEIGHT - min(new->weight, KEPT_SAMPLES * WEIGHT);
	u64 old = max(total->weight, 1), kept = min(total->weight, room);

	total->refused_weight = total->refused_weight * kept / old + new->refused_weight;
	total->weighted_bytes = total->weighted_bytes * kept / old + new->weighted_bytes;
	total->weight = kept + new->weight;
}

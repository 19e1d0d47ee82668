// SPDX-License-Identifier: GPL-2.0
#include <linux/random.h>

#include "backends/store.h"
#include "mm/lru.h"
#include "tier/place.h"
#include "tier/sample.h"

/* The number of samples that an estimate rests on. Only a thorough scan takes that many. */
#define KEPT_SAMPLES 64
#define USUAL_SAMPLES 8
/* The weight of a new sample: large, so that scaling old ones down loses little to rounding. */
#define WEIGHT 256

void farmem_sampler_begin(struct farmem_sampler *sampler, unsigned long pages, bool thorough)
{
	unsigned int samples = thorough ? KEPT_SAMPLES : USUAL_SAMPLES;

	sampler->stride = max(pages / samples, 1UL);
	sampler->skip = get_random_long() % sampler->stride;
	/*
	 * Cap the samples, since a scan also sees any number of pages that are charged elsewhere.
	 */
	sampler->left = 2 * samples;
}

static bool is_foreign(struct farmem_sampler *sampler, struct folio *folio)
{
	struct mem_cgroup *memcg;

	guard(rcu)();
	memcg = farmem_memcg_of_folio(folio);
	return sampler->memcg && !(memcg && farmem_memcg_within(memcg, sampler->memcg));
}

static void try_page(struct farmem_sampler *sampler, struct farmem_attachment *att,
		     struct page *page)
{
	struct folio *folio = page_folio(page);
	int cost = -E2BIG;

	if (farmem_folio_is_movable(folio) && !is_foreign(sampler, folio))
		cost = farmem_place_cost(att, page);
	else if (!sampler->memcg)
		return;
	sampler->sample.weight += WEIGHT;
	if (cost < 0)
		sampler->sample.refused_weight += WEIGHT;
	else
		sampler->sample.weighted_bytes += WEIGHT * cost;
	if (cost > 0 && sampler->to_time) {
		u64 ns = farmem_place_time_read(att, page);

		sampler->to_time--;
		if (ns)
			farmem_note_read_time(&sampler->read_ns, ns);
	}
}

/* Returns the place of the next sample among @pages, or -1 once they have been passed. */
static long next_sample(struct farmem_sampler *sampler, unsigned long pages)
{
	unsigned long place = sampler->skip;

	if (!sampler->left)
		return -1;
	if (place >= pages) {
		sampler->skip -= pages;
		return -1;
	}
	sampler->skip += sampler->stride;
	sampler->left--;
	return place;
}

void farmem_sampler_extent(struct farmem_sampler *sampler, struct farmem_attachment *att,
			   const struct farmem_page_table *table, const u64 *pages)
{
	const unsigned long *bits = (const unsigned long *)pages;
	unsigned int nr = bitmap_weight(bits, FARMEM_EXTENT_PAGES);

	mmap_assert_locked(table->mm);
	for (long place; (place = next_sample(sampler, nr)) >= 0;) {
		struct page *page = farmem_table_get_page(
			table, find_nth_bit(bits, FARMEM_EXTENT_PAGES, place));

		if (page) {
			try_page(sampler, att, page);
			put_page(page);
		}
	}
}

void farmem_sampler_folio(struct farmem_sampler *sampler, struct farmem_attachment *att,
			  struct folio *folio)
{
	for (long place; (place = next_sample(sampler, folio_nr_pages(folio))) >= 0;)
		try_page(sampler, att, folio_page(folio, place));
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

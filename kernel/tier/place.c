// SPDX-License-Identifier: GPL-2.0
#include "mm/thp.h"
#include "tier/kept.h"
#include "tier/place.h"
#include "tier/tiers.h"

/* The number of pages that are sampled to judge a large folio. */
#define LARGE_SAMPLES 8U

static struct farmem_store *store_of(struct farmem_swapdev *dev)
{
	return farmem_backend_of(dev)->store;
}

long farmem_other_free_slots(void)
{
	long slots = 0;

	farmem_for_each_swapdev(dev)
		if (!farmem_backend_of(dev))
			slots += farmem_swapdev_free_slots(dev);
	return slots;
}

/* Avoids an unwell tier: a page whose write fails is tied to it until the page is next used. */
static bool is_open(const struct farmem_placement *placement, struct farmem_swapdev *dev)
{
	struct farmem_backend *backend = farmem_backend_of(dev);

	if (farmem_health_is_unreadable(&backend->monitor))
		return false;
	return placement->none_well || !farmem_backend_is_unwell(backend);
}

long farmem_place_room(const struct farmem_placement *placement, struct farmem_swapdev *dev)
{
	if (!is_open(placement, dev))
		return 0;
	return clamp(farmem_wear_allowance(&farmem_backend_of(dev)->wear), 0,
		     farmem_swapdev_free_slots(dev));
}

long farmem_place_all_room(const struct farmem_placement *placement)
{
	long slots = 0;

	farmem_for_each_tier(dev, placement->att, placement->first_tier)
		slots += farmem_place_room(placement, dev);
	return slots;
}

void farmem_place_turn_to_last_resort(struct farmem_placement *placement)
{
	placement->none_well = !farmem_place_all_room(placement);
	placement->last_resort = true;
}

static bool may_overflow(const struct farmem_placement *placement)
{
	return READ_ONCE(placement->att->overflow) && !placement->first_tier &&
	       farmem_other_free_slots() > 0;
}

bool farmem_place_overflows(const struct farmem_placement *placement)
{
	return (placement->pressing || !farmem_place_all_room(placement)) &&
	       may_overflow(placement);
}

bool farmem_place_has_only_last_resort(const struct farmem_placement *placement)
{
	return farmem_nr_swap_tiers(placement->att) == 1 && !may_overflow(placement);
}

bool farmem_place_is_choosy(const struct farmem_placement *placement)
{
	farmem_for_each_tier(dev, placement->att, placement->first_tier)
		if (store_of(dev)->ops->has_refused)
			return !placement->at_limit;
	return false;
}

bool farmem_place_shuns(const struct farmem_placement *placement, struct page *page)
{
	bool refused = false;

	farmem_for_each_tier(dev, placement->att, placement->first_tier) {
		struct farmem_store *store = store_of(dev);

		if (!farmem_place_room(placement, dev))
			continue;
		if (!store->ops->has_refused || !store->ops->has_refused(store, page))
			return false;
		refused = true;
	}
	return refused;
}

/* The RAM that the store would take for the page, or a negative errno if it does not want it. */
static int offer_page(struct farmem_store *store, struct page *page, u32 slot)
{
	/* A page of tmpfs that was only allocated is zeroed as it leaves. */
	if (!store->ops->offer || !PageUptodate(page) || farmem_page_is_zero(page))
		return 0;
	return store->ops->offer(store, page, slot);
}

/* Judges the folio by whether the store wants none, some or all of the sampled pages. */
static enum farmem_passage offer_large(struct farmem_store *store, struct folio *folio)
{
	unsigned int samples = min(folio_nr_pages(folio), LARGE_SAMPLES), wanted = 0;

	for (unsigned int i = 0; i < samples; i++)
		wanted += offer_page(store, folio_page(folio, i * folio_nr_pages(folio) / samples),
				     0) >= 0;
	return wanted == samples ? FARMEM_WHOLE : wanted ? FARMEM_IN_PARTS : FARMEM_NOWHERE;
}

/*
 * Whether the tier takes the folio, which may still be mapped. The caller holds @slot, or passes
 * 0. It must afterwards write the folio to that slot, offer the slot another, or free it.
 */
static bool offer_folio(const struct farmem_placement *placement, struct farmem_swapdev *dev,
			struct folio *folio, u32 slot)
{
	int size;

	if (placement->last_resort && placement->at_limit)
		return true;
	if (folio_test_large(folio))
		return offer_large(store_of(dev), folio) == FARMEM_WHOLE;
	size = offer_page(store_of(dev), &folio->page, slot);
	if (size == -E2BIG)
		farmem_count(placement->att, incompressible_pages, 1);
	return size >= 0;
}

enum farmem_passage farmem_place_large(const struct farmem_placement *placement,
				       struct folio *folio)
{
	bool choosy = !placement->at_limit || !farmem_place_has_only_last_resort(placement);
	bool forced = false;

	farmem_for_each_tier(dev, placement->att, placement->first_tier) {
		long room = farmem_place_room(placement, dev);
		enum farmem_passage passage;

		if (!room)
			continue;
		passage = choosy ? offer_large(store_of(dev), folio) : FARMEM_WHOLE;
		if (passage == FARMEM_WHOLE && room >= FARMEM_THP_PAGES &&
		    farmem_swapdev_fits_thp(dev))
			return FARMEM_WHOLE;
		if (passage != FARMEM_NOWHERE)
			return FARMEM_IN_PARTS;
		forced = placement->at_limit;
	}
	return forced || farmem_place_overflows(placement) ? FARMEM_IN_PARTS : FARMEM_NOWHERE;
}

int farmem_place_cost(struct farmem_attachment *att, struct page *page)
{
	const struct farmem_placement placement = { .att = att };
	int cost = 0;

	if (att->survey)
		return att->survey->store ? offer_page(att->survey->store, page, 0) : 0;
	farmem_for_each_tier(dev, att, 0) {
		if (!farmem_place_room(&placement, dev))
			continue;
		cost = offer_page(store_of(dev), page, 0);
		if (cost >= 0)
			return cost;
	}
	return cost;
}

static u64 time_read(struct farmem_store *store, struct page *page)
{
	return store && store->ops->time_read ? store->ops->time_read(store, page) : 0;
}

u64 farmem_place_time_read(struct farmem_attachment *att, struct page *page)
{
	const struct farmem_placement placement = { .att = att };

	if (att->survey)
		return time_read(att->survey->store, page);
	if (farmem_node_room(att) > 0)
		return 0;
	farmem_for_each_tier(dev, att, 0)
		if (farmem_place_room(&placement, dev))
			return time_read(store_of(dev), page);
	return 0;
}

#define destination_of(out) container_of(out, struct farmem_destination, out)

/* A batch normally belongs to one cgroup, so its first folio stands for all. */
static long destination_make_room(struct farmem_swapout *out, struct folio *first,
				  unsigned int pages)
{
	const struct farmem_placement *placement = destination_of(out)->placement;
	struct mem_cgroup *memcg __free(mem_cgroup_put) = farmem_memcg_get_of_folio(first);

	farmem_kept_copies_make_way(placement->att, out->dev, memcg, pages);
	return farmem_place_room(placement, out->dev);
}

static bool destination_accepts(struct farmem_swapout *out, struct folio *folio, u32 slot)
{
	bool taken = offer_folio(destination_of(out)->placement, out->dev, folio, slot);

	destination_of(out)->unwanted += !taken;
	return taken;
}

struct farmem_destination farmem_place_on(const struct farmem_placement *placement,
					  struct farmem_swapdev *dev)
{
	return (struct farmem_destination){
		.out = {
			.dev = dev,
			.open = is_open(placement, dev),
			.dense = store_of(dev)->takes_ram,
			.make_room = destination_make_room,
			.accepts = destination_accepts,
		},
		.placement = placement,
	};
}

// SPDX-License-Identifier: GPL-2.0
/*
 * A far page's entry names its backend, so moving the page means changing its page table. The move
 * is a prefetch followed by an eviction, each with its usual checks. The process takes no fault,
 * and if it touches the page in between, the page stays local.
 */
#include "evict/victims.h"
#include "fault/prefetch.h"
#include "mm/lru.h"
#include "scan/descent.h"
#include "tier/tiers.h"

#define NEVER U16_MAX

/* A page leaves the first tier after --move-after, the second after twice that, and so on. */
static u16 idle_ticks_to_leave(struct farmem_attachment *att, unsigned int tier)
{
	u64 seconds = READ_ONCE(att->move_after_seconds);

	if (seconds == FARMEM_NEVER)
		return NEVER;
	return min(seconds * (tier + 1) * MSEC_PER_SEC / FARMEM_TICK_MS, FARMEM_MAX_IDLE_TICKS);
}

static struct farmem_route find_route(struct farmem_attachment *att, struct farmem_backend *backend)
{
	int tier = farmem_tier_of(att, backend);
	/* A backend that is not among the tiers any more gives all its pages to them. */
	struct farmem_route route = { .idle_ticks = 0, .first_tier = tier + 1 };

	if (tier >= 0)
		route.idle_ticks = idle_ticks_to_leave(att, tier);
	if (!farmem_backend_can_read(backend))
		route.idle_ticks = NEVER;
	route.unwritten = READ_ONCE(backend->monitor.write_failed);
	return route;
}

void farmem_descent_begin(struct farmem_attachment *att, struct farmem_descent *descent, long time)
{
	descent->time_left = time;
	descent->least_idle = NEVER;
	farmem_for_each_swapdev(dev) {
		struct farmem_route *route = &descent->routes[farmem_swapdev_type(dev)];

		if (!farmem_backend_of(dev) || farmem_swapdev_is_leaving(dev))
			continue;
		*route = find_route(att, farmem_backend_of(dev));
		if (route->first_tier >= farmem_nr_swap_tiers(att) ||
		    (route->idle_ticks == NEVER && !route->unwritten))
			continue;
		descent->types |= BIT(farmem_swapdev_type(dev));
		descent->least_idle =
			min(descent->least_idle, route->unwritten ? 0 : route->idle_ticks);
	}
}

/* Skips a slot shared with a forked process: it would stay in use, and the page would keep it. */
static bool is_due(struct farmem_attachment *att, const struct farmem_route *route,
		   const struct farmem_far_page *page, u16 idle)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_swapdev_get(page->type);
	struct farmem_slot_state state;

	if (!dev)
		return false;
	state = farmem_slot_state(dev, page->slot);
	return state.one_owner &&
	       (idle >= route->idle_ticks || (route->unwritten && state.cached)) &&
	       farmem_attachment_owns(att, dev, page->slot);
}

/* One route for each extent in a scan; pages that need another take it at a later one. */
void farmem_descent_choose(struct farmem_descent *descent, struct farmem_walk *walk)
{
	const struct farmem_history *history = walk->view.pages->history;
	unsigned int i;

	lockdep_assert_held(walk->lock);
	descent->route = NULL;
	if (!(walk->far_types & descent->types) || descent->time_left <= 0)
		return;
	bitmap_zero(descent->chosen, FARMEM_EXTENT_PAGES);
	farmem_for_each_bit(i, walk->bitmaps.far) {
		u16 idle = farmem_idle_ticks(&history[i], walk->extent.now);
		const struct farmem_route *route;
		struct farmem_far_page page;

		if (idle < descent->least_idle || !farmem_walk_find_far(walk, i, &page) ||
		    !(descent->types & BIT(page.type)))
			continue;
		route = &descent->routes[page.type];
		if ((descent->route && descent->route != route) ||
		    !is_due(walk->att, route, &page, idle))
			continue;
		descent->route = route;
		descent->last_used[i] = history[i].last_used;
		__set_bit(i, descent->chosen);
	}
}

/* Fetches the next chosen pages from @index on, and makes them the walk's victims. */
static int fetch_chosen(struct farmem_descent *descent, struct farmem_walk *walk,
			unsigned int *index)
{
	unsigned long addresses[FARMEM_FETCH_PAGES];
	struct farmem_fetch fetch = { .rest = addresses + 1, .moving = true };

	bitmap_zero(walk->victim_bits, FARMEM_EXTENT_PAGES);
	for_each_set_bit_from(*index, descent->chosen, FARMEM_EXTENT_PAGES) {
		if (fetch.pages == FARMEM_FETCH_PAGES)
			break;
		addresses[fetch.pages++] = walk->extent.address + *index * PAGE_SIZE;
		__set_bit(*index, walk->victim_bits);
	}
	if (!fetch.pages)
		return -ENOENT;
	fetch.address = addresses[0];
	/* A huge page that is far whole is read only by a dense run, and then all at once. */
	fetch.stride = bitmap_full(descent->chosen, FARMEM_EXTENT_PAGES);
	return farmem_prefetch_now(walk->att, walk->space, &fetch);
}

/* The fetch recorded the pages as just used and as prefetched. Undo both. */
static void restore_history(struct farmem_descent *descent, struct farmem_walk *walk)
{
	unsigned int i;

	guard(rcu)();
	for_each_set_bit(i, walk->victim_bits, FARMEM_EXTENT_PAGES) {
		farmem_record_touch(walk->record, i, descent->last_used[i]);
		clear_bit(i, walk->record->prefetched);
	}
}

static bool is_huge_page(struct farmem_walk *walk, unsigned int index)
{
	struct page *page = farmem_table_get_page(&walk->table, index);
	bool huge = page && farmem_is_thp(page_folio(page));

	if (page)
		put_page(page);
	return huge;
}

/* Returns false if the extent is done with, or gone. */
static bool evict_fetched(struct farmem_descent *descent, struct farmem_walk *walk)
{
	unsigned long extent = walk->extent.address, address = extent;
	bool whole;

	/* The new frames are still in this CPU's batch, where they cannot be taken. */
	farmem_lru_drain();
	if (farmem_walk_lock_and_begin(walk->att, walk, walk->space, &address, extent + PMD_SIZE))
		return false;
	whole = bitmap_full(descent->chosen, FARMEM_EXTENT_PAGES) &&
		is_huge_page(walk, find_first_bit(walk->victim_bits, FARMEM_EXTENT_PAGES));
	if (whole)
		bitmap_fill(walk->victim_bits, FARMEM_EXTENT_PAGES);
	restore_history(descent, walk);
	farmem_victims_evict(descent->pipeline, walk, false);
	farmem_pipeline_push(descent->pipeline);
	return !whole;
}

static bool has_room_below(struct farmem_descent *descent, struct farmem_attachment *att)
{
	const struct farmem_placement below = { att, descent->route->first_tier };

	return farmem_place_all_room(&below) >= bitmap_weight(descent->chosen, FARMEM_EXTENT_PAGES);
}

void farmem_descent_move(struct farmem_descent *descent, struct farmem_walk *walk)
{
	struct farmem_attachment *att = walk->att;
	unsigned long start = jiffies;
	unsigned int index = 0;

	if (!descent->route || !has_room_below(descent, att))
		return;
	descent->pipeline = descent->pipeline ?: farmem_pipeline_create(att);
	if (!descent->pipeline)
		return;
	descent->pipeline->first_tier = descent->route->first_tier;
	descent->pipeline->moving = true;
	while (!farmem_is_closing(att)) {
		int err = fetch_chosen(descent, walk, &index);

		/* Even after an error, some of the pages may have come in. */
		if (err == -ENOENT || !evict_fetched(descent, walk) || err)
			break;
	}
	descent->time_left -= jiffies - start;
}

bool farmem_descent_end(struct farmem_descent *descent)
{
	bool moved = descent->pipeline;

	farmem_pipeline_destroy(descent->pipeline);
	return moved;
}

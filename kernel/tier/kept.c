// SPDX-License-Identifier: GPL-2.0
/*
 * Linux frees kept copies once half of all swap, or half of a cgroup's swap quota, is in use.
 * farmem keeps them until the backend or the quota is nearly full. They must never fill either:
 * Linux does not reclaim anonymous memory from a cgroup that has no free slot, and would OOM-kill
 * instead.
 */
#include "backends/backend.h"
#include "core/attachment.h"
#include "core/switches.h"
#include "tier/kept.h"

#define RESERVED_SLOTS 256
/* After a search frees too little, the next waits SEARCH_REST times as long as that one took. */
#define SEARCH_REST 16

bool farmem_kept_copy_must_go(struct farmem_swapdev *dev, struct folio *folio)
{
	struct farmem_backend *backend = farmem_backend_of(dev);
	struct mem_cgroup *tightest;

	guard(rcu)();
	/* A page that keeps its slot is written to it again, whatever the write limit says. */
	return backend->store->takes_ram || !farmem_switches.shadows ||
	       farmem_health_is_unreadable(&backend->monitor) ||
	       farmem_wear_allowance(&backend->wear) <= 0 ||
	       farmem_swapdev_free_slots(dev) < RESERVED_SLOTS ||
	       farmem_memcg_swap_room(farmem_memcg_of_folio(folio), &tightest) < RESERVED_SLOTS;
}

static bool is_charged_within(struct farmem_swapdev *dev, u32 slot, struct mem_cgroup *root)
{
	struct mem_cgroup *owner;

	guard(rcu)();
	owner = farmem_slot_memcg(dev, slot);
	return owner && farmem_memcg_within(owner, root);
}

static struct farmem_attachment *attachment_of(struct folio *folio)
{
	guard(rcu)();
	return farmem_attachment_nearest(farmem_memcg_of_folio(folio));
}

static bool is_leaving(struct farmem_attachment *att, struct folio *folio)
{
	struct farmem_attachment *owner = attachment_of(folio);

	return !owner || owner == att;
}

/*
 * If @leaving is set, frees the copy only if the page is that attachment's or a stray. Returns the
 * number of slots freed.
 */
static long drop_copy(struct farmem_swapdev *dev, u32 slot, struct farmem_attachment *leaving)
{
	struct folio *folio = farmem_slot_get_kept(dev, slot);
	long freed = 0;

	if (!folio)
		return 0;
	if (folio_trylock(folio)) {
		if ((!leaving || is_leaving(leaving, folio)) && farmem_folio_free_slot(folio))
			freed = folio_nr_pages(folio);
		folio_unlock(folio);
	}
	folio_put(folio);
	return freed;
}

/*
 * Frees up to @wanted kept copies that are charged within @root, or to any cgroup if @root is NULL.
 * Resumes at the backend's cursor, and makes at most one pass. Returns the number freed.
 */
static long drop_copies(struct farmem_swapdev *dev, struct mem_cgroup *root, long wanted)
{
	struct farmem_backend *backend = farmem_backend_of(dev);
	u32 slot = READ_ONCE(backend->kept_cursor);
	long freed = 0;

	if (backend->store->takes_ram)
		return 0;
	for (long left = farmem_swapdev_used_slots(dev); left && freed < wanted; left--) {
		slot = farmem_slot_next_used(dev, slot) ?: farmem_slot_next_used(dev, 0);
		if (!slot)
			break;
		if (farmem_slot_state(dev, slot).cached &&
		    (!root || is_charged_within(dev, slot, root)))
			freed += drop_copy(dev, slot, NULL);
	}
	WRITE_ONCE(backend->kept_cursor, slot);
	return freed;
}

/*
 * Searches @only, or every backend if that is NULL. @next_search rate-limits the searches: it is
 * the earliest time for the next, in nanoseconds.
 */
static bool search_copies(struct farmem_swapdev *only, struct mem_cgroup *root, long wanted,
			  u64 *next_search)
{
	u64 start = ktime_get_ns();
	long freed = 0;

	if (start < READ_ONCE(*next_search))
		return false;
	farmem_for_each_swapdev(dev)
		if (only ? dev == only : !!farmem_backend_of(dev))
			freed += drop_copies(dev, root, wanted - freed);
	if (freed < wanted)
		WRITE_ONCE(*next_search, start + (ktime_get_ns() - start) * (SEARCH_REST + 1));
	return freed;
}

bool farmem_kept_copies_make_way(struct farmem_attachment *att, struct farmem_swapdev *dev,
				 struct mem_cgroup *memcg, unsigned int pages)
{
	long needed = pages + RESERVED_SLOTS;
	struct mem_cgroup *tightest;
	bool freed = false;

	if (farmem_swapdev_free_slots(dev) < needed)
		freed = search_copies(dev, NULL, needed, &farmem_backend_of(dev)->next_kept_search);
	if (farmem_memcg_swap_room(memcg, &tightest) < needed)
		freed |= search_copies(NULL, tightest, needed, &att->next_kept_search);
	return freed;
}

void farmem_kept_copies_drop(struct farmem_attachment *att)
{
	farmem_for_each_swapdev(dev) {
		if (!farmem_backend_of(dev))
			continue;
		farmem_for_each_used_slot(dev, slot)
			drop_copy(dev, slot, att);
	}
}

void farmem_kept_copy_settle(struct farmem_attachment *att, struct farmem_swapdev *dev,
			     struct folio *folio, bool stale)
{
	bool ours;

	scoped_guard(rcu)
		ours = farmem_memcg_of_folio(folio) == att->memcg;
	/* Whoever has unmapped the page meanwhile found it locked, and could not free the slot. */
	if (!folio_mapped(folio) || (stale && !farmem_backend_of(dev)->store->in_memory) ||
	    farmem_kept_copy_must_go(dev, folio) || (!ours && !attachment_of(folio)))
		farmem_folio_free_slot(folio);
	folio_unlock(folio);
}

void farmem_kept_copy_drop_if_stray(struct folio *folio)
{
	if (attachment_of(folio) || !folio_trylock(folio))
		return;
	if (folio_test_uptodate(folio))
		farmem_folio_free_slot(folio);
	folio_unlock(folio);
}

bool farmem_kept_copy_refuses_write(struct farmem_swapdev *dev, struct folio *folio)
{
	struct farmem_backend *backend = farmem_backend_of(dev);

	if (!backend || (attachment_of(folio) && !farmem_health_is_unreadable(&backend->monitor)))
		return false;
	farmem_folio_free_slot(folio);
	return true;
}

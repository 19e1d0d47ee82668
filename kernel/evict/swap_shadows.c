// SPDX-License-Identifier: GPL-2.0
/*
 * Linux gives shadows up once half of all swap, or half of a cgroup's swap quota, is in use. Ours
 * last until the backend or the quota is nearly full. They never take the last of either, since
 * Linux does not scan the memory of a cgroup that has no free slot, and would kill it instead.
 */
#include "backends/backend.h"
#include "core/attachment.h"
#include "core/switches.h"
#include "evict/swap_shadows.h"
#include "hooks/swap.h"

#define RESERVED_SLOTS 256
/* After a search comes up short, the next waits so many times as long as that one took. */
#define SEARCH_REST 16

/* The least room under memory.swap.max and memory.swap.high, from @memcg up, and whose it is. */
static long quota_room(struct mem_cgroup *memcg, struct mem_cgroup **tightest)
{
	long least = LONG_MAX;

	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		long room = min(READ_ONCE(memcg->swap.max), READ_ONCE(memcg->swap.high)) -
			    page_counter_read(&memcg->swap);

		if (room < least) {
			least = room;
			*tightest = memcg;
		}
	}
	return least;
}

bool farmem_swap_shadow_must_go(struct swap_info_struct *si, struct folio *folio)
{
	struct farmem_backend *backend = farmem_backend_of(si);
	struct mem_cgroup *tightest;

	/* A page that keeps its slot is written to it again, whatever the write limit says. */
	return backend->store->takes_ram || !farmem_switches.shadows ||
	       farmem_health_is_unreadable(&backend->monitor) ||
	       farmem_wear_allowance(&backend->wear) <= 0 ||
	       farmem_swap_free_slots(si) < RESERVED_SLOTS ||
	       quota_room(folio_memcg(folio), &tightest) < RESERVED_SLOTS;
}

static bool is_charged_within(struct swap_info_struct *si, pgoff_t offset, struct mem_cgroup *root)
{
	struct mem_cgroup *owner;

	guard(rcu)();
	owner = farmem_slot_owner(si, offset);
	return owner && farmem_memcg_within(owner, root);
}

/* Returns the number of slots that were freed. */
static long drop_shadow(struct swap_info_struct *si, pgoff_t offset)
{
	struct folio *folio = farmem_cache_get_shadow(si, offset);
	long freed = 0;

	if (!folio)
		return 0;
	if (folio_trylock(folio)) {
		freed = farmem_cache_free_slot(folio) ? folio_nr_pages(folio) : 0;
		folio_unlock(folio);
	}
	folio_put(folio);
	return freed;
}

/*
 * Goes on round the slots in use, for a lap at most, until it has freed @wanted that are charged
 * within @root, or to anybody if that is NULL. Returns how many it freed.
 */
static long drop_shadows(struct swap_info_struct *si, struct mem_cgroup *root, long wanted)
{
	struct farmem_backend *backend = farmem_backend_of(si);
	pgoff_t offset = READ_ONCE(backend->shadow_hand);
	long freed = 0;

	if (backend->store->takes_ram)
		return 0;
	for (long left = READ_ONCE(si->inuse_pages); left && freed < wanted; left--) {
		offset = farmem_slot_next_used(si, offset) ?: farmem_slot_next_used(si, 0);
		if (!offset)
			break;
		if (farmem_slot_is_cached(si, offset) &&
		    (!root || is_charged_within(si, offset, root)))
			freed += drop_shadow(si, offset);
	}
	WRITE_ONCE(backend->shadow_hand, offset);
	return freed;
}

/* On @only, or else on every backend. @next_search, in nanoseconds, is the caller's to keep. */
static bool search(struct swap_info_struct *only, struct mem_cgroup *root, long wanted,
		   u64 *next_search)
{
	u64 start = ktime_get_ns();
	long freed = 0;

	if (start < READ_ONCE(*next_search))
		return false;
	farmem_for_each_swap(si)
		if (only ? si == only : !!farmem_backend_of(si))
			freed += drop_shadows(si, root, wanted - freed);
	if (freed < wanted)
		WRITE_ONCE(*next_search, start + (ktime_get_ns() - start) * (SEARCH_REST + 1));
	return freed;
}

bool farmem_swap_shadows_make_way(struct farmem_attachment *att, struct swap_info_struct *si,
				  struct mem_cgroup *memcg, unsigned int pages)
{
	long needed = pages + RESERVED_SLOTS;
	struct mem_cgroup *tightest;
	bool freed = false;

	if (farmem_swap_free_slots(si) < needed)
		freed = search(si, NULL, needed, &farmem_backend_of(si)->next_shadow_search);
	if (quota_room(memcg, &tightest) < needed)
		freed |= search(NULL, tightest, needed, &att->next_shadow_search);
	return freed;
}

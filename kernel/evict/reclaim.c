// SPDX-License-Identifier: GPL-2.0
/* Where the evictors and Linux's own reclaim meet, in both directions. */
#include <linux/sched/signal.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "evict/place.h"
#include "evict/reclaim.h"
#include "hooks/huge.h"
#include "hooks/swap.h"

/* Callers that want more come again, and check for signals in between. */
#define MAX_DEMAND_PAGES 4096
/* Fewer may be only the reads in flight, and the error of the statistics. */
#define MIN_ORPHANS 256L
#define OUTAGE_PAUSE (HZ / 10)
#define BALANCE_INTERVAL (HZ / 20)

/* To Linux's reclaim, a cgroup with only a node is like one that is not attached. */
static bool takes_swap(struct farmem_attachment *att)
{
	return farmem_has_swap(att) && !READ_ONCE(att->closing);
}

static unsigned long unprotected_usage(struct farmem_attachment *att, struct mem_cgroup *target)
{
	long usage = farmem_usage(att);

	usage -= READ_ONCE(att->memcg->memory.low);
	return max(min(usage, farmem_unprotected(att->memcg, target)), 0L);
}

/*
 * The limit is an unattached ancestor's. Its largest attachment gives way, but
 * not if that would have a small one pay for its neighbours.
 */
static struct farmem_attachment *get_largest_below(struct mem_cgroup *memcg)
{
	unsigned long most = page_counter_read(&memcg->memory) / 8;
	struct farmem_attachment *att, *largest = NULL;
	unsigned long id;

	guard(rcu)();
	xa_for_each(&farmem_attachments, id, att) {
		if (farmem_has_swap(att) && farmem_memcg_within(att->memcg, memcg) &&
		    unprotected_usage(att, memcg) > most) {
			most = unprotected_usage(att, memcg);
			largest = att;
		}
	}
	return largest ? farmem_attachment_get(largest->memcg) : NULL;
}

/* Better to hold a thread at the limit through an outage than to have it killed. */
static bool sit_out_outage(struct farmem_attachment *att)
{
	bool may_return = false;

	farmem_for_each_tier(si, att, 0)
		may_return |= farmem_backend_may_return(farmem_backend_of(si));
	if (may_return)
		schedule_timeout_killable(OUTAGE_PAUSE);
	return may_return;
}

/* A thread has met @memcg's limit. Returns 0 to have it run Linux's reclaim. */
unsigned long farmem_reclaim(struct mem_cgroup *memcg, unsigned long pages, gfp_t gfp,
			     bool proactive)
{
	struct farmem_attachment *att __free(farmem_attachment) = NULL;
	unsigned long freed = 0;

	if (fatal_signal_pending(current))
		return 0;
	att = farmem_attachment_get(memcg) ?: get_largest_below(memcg);
	if (!att || !takes_swap(att))
		return 0;
	/* A thread inside a file system or a driver may hold what an evictor needs. */
	if (gfp_has_io_fs(current_gfp_context(gfp)) && !(current->flags & PF_MEMALLOC)) {
		if (!proactive)
			farmem_count(att, budget_waits, 1);
		freed = farmem_evictors_wait(att, memcg,
					     clamp(pages, SWAP_CLUSTER_MAX, MAX_DEMAND_PAGES),
					     proactive ? FARMEM_WISH_EXACT : FARMEM_WISH_CHARGE);
		/* The charge tries again as long as reclaim claims some progress. */
		if (!freed && !proactive && sit_out_outage(att))
			freed = 1;
	}
	if (!freed && !fatal_signal_pending(current))
		farmem_count(att, fallback_reclaims, 1);
	return freed;
}

static struct farmem_attachment *get_open_attachment(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att = farmem_attachment_get(memcg);

	if (att && !takes_swap(att)) {
		farmem_attachment_put(att);
		return NULL;
	}
	return att;
}

/* Linux may have taken slots from a new farmem device before we could hide it. */
static swp_entry_t other_slot(struct folio *folio)
{
	for (;;) {
		swp_entry_t slot = kcall(folio_alloc_swap)(folio);
		struct swap_info_struct *si = farmem_swap_get(slot);
		bool ours = si && farmem_backend_of(si);

		if (ours) {
			farmem_swap_claim(si);
			farmem_slot_put(folio, slot);
		}
		if (si)
			put_swap_device(si);
		if (!ours)
			return slot;
	}
}

/* Not charged yet. zswap may take the page after all, so no tier is to keep what it is offered. */
static swp_entry_t tier_slot(const struct farmem_placement *placement, struct folio *folio)
{
	swp_entry_t slot;

	farmem_for_each_tier(si, placement->att, 0) {
		if (!farmem_place_alloc(placement, si, folio, &slot, 1))
			continue;
		if (farmem_place_offer(placement, si, folio,
				       kcall(zswap_never_enabled)() ? swp_offset(slot) : 0))
			return slot;
		farmem_slots_free_run(slot, folio_nr_pages(folio));
	}
	return (swp_entry_t){};
}

static swp_entry_t overflow_slot(struct farmem_attachment *att, struct folio *folio)
{
	swp_entry_t slot = other_slot(folio);

	farmem_count(att, overflowed_pages, slot.val ? folio_nr_pages(folio) : 0);
	return slot;
}

static swp_entry_t own_slot(struct farmem_attachment *att, struct folio *folio)
{
	struct farmem_placement placement = { .att = att };
	swp_entry_t slot = {};

	/* Linux splits it and asks again. */
	if (folio_test_large(folio) && !(farmem_is_huge(folio) && farmem_goes_whole(att, NULL)))
		return slot;
	placement.at_limit = farmem_is_at_limit(att, folio_memcg(folio));
	placement.pressing = placement.at_limit || !(current->flags & PF_WQ_WORKER);
	if (!farmem_place_has_only_last_resort(&placement)) {
		slot = tier_slot(&placement, folio);
		if (!slot.val && farmem_place_overflows(&placement))
			return overflow_slot(att, folio);
	}
	farmem_place_turn_to_last_resort(&placement);
	if (!slot.val)
		slot = tier_slot(&placement, folio);
	if (farmem_slot_charge(folio, slot))
		return slot;
	farmem_count(att, refused_pages, 1);
	return (swp_entry_t){};
}

/* An attached cgroup's pages go to its tiers, and nobody else's do. */
swp_entry_t farmem_reclaim_slot(struct folio *folio)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		get_open_attachment(folio_memcg(folio));

	return att ? own_slot(att, folio) : other_slot(folio);
}

static bool is_stray(struct folio *folio)
{
	guard(rcu)();
	return !farmem_attachment_nearest(folio_memcg(folio));
}

/*
 * For a page that has just been mapped again. One that a detach left behind comes back
 * with its slot, and with that it could go neither here nor to other swap.
 */
void farmem_reclaim_release_stray(struct folio *folio)
{
	if (!is_stray(folio) || !folio_trylock(folio))
		return;
	if (folio_test_uptodate(folio))
		farmem_cache_free_slot(folio);
	folio_unlock(folio);
}

/*
 * For a locked page in the swap cache. Linux would write it to the slot that it still has, though
 * it is a stray, or the backend could not give it back.
 */
bool farmem_reclaim_refuses_write(struct folio *folio)
{
	struct farmem_backend *backend = farmem_backend_of(kcall(swp_swap_info)(folio->swap));

	if (!backend || !(is_stray(folio) || farmem_health_is_unreadable(&backend->monitor)))
		return false;
	farmem_cache_free_slot(folio);
	return true;
}

/*
 * fallocate() fails once reclaim has tried for its pages too often. A worker tries
 * for the sake of a budget that the program cannot know of, so that must not count.
 */
bool farmem_reclaim_spares_fallocation(struct folio *folio)
{
	guard(rcu)();
	return (current->flags & PF_WQ_WORKER) && farmem_attachment_nearest(folio_memcg(folio));
}

/* On a tier that is failing, Linux would try every page and log each error. */
static long own_free_slots(struct farmem_attachment *att)
{
	const struct farmem_placement placement = { .att = att };

	/* For a moment after a write fails, Linux would free clean pages that may not come back. */
	farmem_for_each_tier(si, att, 0)
		if (farmem_health_is_sweeping(&farmem_backend_of(si)->monitor))
			return 0;
	return farmem_place_all_room(&placement) +
	       (READ_ONCE(att->overflow) ? farmem_other_free_slots() : 0);
}

/* Otherwise Linux would scan, and split, the memory of cgroups that have nowhere to put it. */
long farmem_reclaim_free_slots(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att __free(farmem_attachment) = get_open_attachment(memcg);

	return min(att ? own_free_slots(att) : farmem_other_free_slots(),
		   kcall(mem_cgroup_get_nr_swap_pages)(memcg));
}

bool farmem_reclaim_by_kernel(struct farmem_attachment *att, struct mem_cgroup *target,
			      unsigned long pages, bool may_swap)
{
	unsigned long freed = kcall(try_to_free_mem_cgroup_pages)(
		target, pages, GFP_KERNEL, may_swap ? MEMCG_RECLAIM_MAY_SWAP : 0, NULL);

	farmem_count(att, kernel_reclaimed_pages, freed);
	farmem_evictors_credit(att, target, freed);
	return freed;
}

/*
 * The hand sees private pages, and the shared memory that some process maps. Page
 * cache goes first while there is a fair amount of it that is missed less than far
 * memory is. Linux also gets a turn when other tmpfs files outweigh what the hand
 * sees, and when the swap cache fills with pages that nobody maps, as it does
 * after a forked reader exits.
 */
static void decide(struct farmem_attachment *att, struct farmem_balance *balance,
		   struct mem_cgroup *memcg)
{
	unsigned long anon_refaults, file_refaults;
	long usage = page_counter_read(&memcg->memory);
	long reading = farmem_goes_whole(att, NULL) ? farmem_headroom(att) : 0;
	long mapped, seen, cache, anon, shared, orphans;

	kcall(mem_cgroup_flush_stats)(memcg);
	anon_refaults = kcall(memcg_page_state)(memcg, WORKINGSET_REFAULT_ANON);
	file_refaults = kcall(memcg_page_state)(memcg, WORKINGSET_REFAULT_FILE);
	mapped = kcall(memcg_page_state)(memcg, NR_FILE_MAPPED);
	/* A quarter is left for the programs' own text. */
	cache = farmem_cache_pages(memcg) - min(mapped, usage / 4);
	seen = max_t(long, READ_ONCE(att->evictors.hand.shared), mapped);
	anon = kcall(memcg_page_state)(memcg, NR_ANON_MAPPED);
	shared = kcall(memcg_page_state)(memcg, NR_SHMEM);
	orphans = farmem_swap_backed_pages(memcg) - anon - shared;

	if (cache > usage / 16 &&
	    file_refaults - balance->file_refaults <= anon_refaults - balance->anon_refaults)
		balance->take = FARMEM_TAKE_CACHE;
	else if (shared - seen > anon + seen || orphans - reading > max(usage / 16, MIN_ORPHANS))
		balance->take = FARMEM_TAKE_ANY;
	else
		balance->take = FARMEM_TAKE_ANON;
	balance->anon_refaults = anon_refaults;
	balance->file_refaults = file_refaults;
	balance->decided = jiffies;
}

/* Has Linux free @pages if it is its turn. */
bool farmem_reclaim_balance(struct farmem_attachment *att, struct farmem_balance *balance,
			    struct mem_cgroup *target, unsigned long pages)
{
	if (!time_in_range(jiffies, balance->decided, balance->decided + BALANCE_INTERVAL))
		decide(att, balance, target);
	if (balance->take == FARMEM_TAKE_ANON)
		return false;
	if (farmem_reclaim_by_kernel(att, target, pages,
				     balance->take == FARMEM_TAKE_ANY && farmem_has_swap(att)))
		return true;
	balance->take = FARMEM_TAKE_ANON;
	return false;
}

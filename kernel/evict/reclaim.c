// SPDX-License-Identifier: GPL-2.0
/* Where the evictors and Linux's own reclaim meet, in both directions. */
#include <linux/sched/signal.h>

#include "evict/evictor.h"
#include "evict/reclaim.h"
#include "mm/thp.h"
#include "tier/place.h"
#include "tier/tiers.h"

/* Callers that want more come again, and check for signals in between. */
#define MAX_DEMAND_PAGES 4096
/* Fewer unmapped swap-cache pages may be only reads in flight, or error in the statistics. */
#define MIN_ORPHANS 256L
#define OUTAGE_PAUSE (HZ / 10)
#define BALANCE_INTERVAL (HZ / 20)
/* Page cache does not count as missed while at most this share of what was taken comes back. */
#define STRAY_SHARE 64

/* To Linux's reclaim, a cgroup with only a node is like one that is not attached. */
static bool takes_swap(struct farmem_attachment *att)
{
	return farmem_has_swap(att) && !farmem_is_closing(att);
}

static long unprotected_usage(struct farmem_attachment *att, struct mem_cgroup *target)
{
	return max(min(farmem_usage(att), farmem_unprotected(att, att->memcg, target)), 0L);
}

bool farmem_reclaim_falls_to(struct farmem_attachment *att, struct mem_cgroup *target)
{
	return farmem_memcg_within(target, att->memcg) ||
	       unprotected_usage(att, target) > farmem_memcg_usage(target) / 8;
}

/* For a limit on an unattached ancestor. */
static struct farmem_attachment *get_largest_below(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att, *largest = NULL;
	unsigned long id;
	long most = 0;

	guard(rcu)();
	xa_for_each(&farmem_attachments, id, att) {
		if (farmem_has_swap(att) && farmem_memcg_within(att->memcg, memcg) &&
		    unprotected_usage(att, memcg) > most) {
			most = unprotected_usage(att, memcg);
			largest = att;
		}
	}
	if (!largest || !farmem_reclaim_falls_to(largest, memcg))
		return NULL;
	return farmem_attachment_get(largest->memcg);
}

/* A thread that meets a limit pays, as it would for Linux's reclaim. An operator does not. */
static struct mem_cgroup *get_payer(struct mem_cgroup *target, bool proactive)
{
	guard(rcu)();
	return farmem_memcg_tryget(proactive ? NULL : mem_cgroup_from_task(current)) ?:
		       farmem_memcg_tryget(target);
}

/* Better to hold a thread at the limit through an outage than to have it killed. */
static bool sit_out_outage(struct farmem_attachment *att)
{
	bool may_return = false;

	farmem_for_each_tier(dev, att, 0)
		may_return |= farmem_backend_may_return(farmem_backend_of(dev));
	if (may_return)
		schedule_timeout_killable(OUTAGE_PAUSE);
	return may_return;
}

bool farmem_may_wait_for_evictors(gfp_t gfp)
{
	return gfp_has_io_fs(current_gfp_context(gfp)) && !(current->flags & PF_MEMALLOC);
}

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
	if (farmem_may_wait_for_evictors(gfp)) {
		struct mem_cgroup *payer __free(mem_cgroup_put) = get_payer(memcg, proactive);

		if (!proactive)
			farmem_count(att, budget_waits, 1);
		freed = farmem_evictors_wait(att, memcg, payer,
					     clamp(pages, SWAP_CLUSTER_MAX, MAX_DEMAND_PAGES),
					     proactive ? FARMEM_WAIT_EXACT : FARMEM_WAIT_CHARGE);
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
	struct farmem_attachment *att __free(farmem_attachment) = farmem_attachment_get(memcg);

	return att && takes_swap(att) ? no_free_ptr(att) : NULL;
}

/* Returns 0, -ENOSPC if no tier takes the folio, or -EDQUOT. */
static int assign_on_tiers(const struct farmem_placement *placement,
			   struct farmem_slot_request *request)
{
	farmem_for_each_tier(dev, placement->att, 0) {
		struct farmem_destination to = farmem_place_on(placement, dev);
		int err = farmem_swapout_assign(&to.out, request);

		if (err != -ENOSPC)
			return err;
	}
	return -ENOSPC;
}

static void assign_own_slot(struct farmem_attachment *att, struct folio *folio,
			    struct farmem_slot_request *request)
{
	struct farmem_placement placement = { .att = att };
	int err = -ENOSPC;

	/* Linux splits it and asks again. */
	if (folio_test_large(folio) && !(farmem_is_thp(folio) && farmem_goes_whole(att, NULL)))
		return;
	scoped_guard(rcu)
		placement.at_limit = farmem_is_at_limit(att, farmem_memcg_of_folio(folio));
	placement.pressing = placement.at_limit || !(current->flags & PF_WQ_WORKER);
	if (!farmem_place_has_only_last_resort(&placement)) {
		err = assign_on_tiers(&placement, request);
		if (err == -ENOSPC && farmem_place_overflows(&placement)) {
			if (farmem_swapout_assign_other(request))
				farmem_count(att, overflowed_pages, folio_nr_pages(folio));
			return;
		}
	}
	if (err == -ENOSPC) {
		farmem_place_turn_to_last_resort(&placement);
		err = assign_on_tiers(&placement, request);
	}
	if (err == -ENOSPC)
		farmem_swapout_decline(request);
	if (err)
		farmem_count(att, refused_pages, 1);
}

void farmem_reclaim_assign_slot(struct folio *folio, struct farmem_slot_request *request)
{
	struct farmem_attachment *att __free(farmem_attachment) = NULL;

	scoped_guard(rcu)
		att = get_open_attachment(farmem_memcg_of_folio(folio));
	if (att)
		assign_own_slot(att, folio, request);
	else
		farmem_swapout_assign_other(request);
}

/*
 * fallocate() fails once reclaim has tried to write its pages too often. A worker reclaims for a
 * budget that the program cannot know of, so its tries must not count.
 */
bool farmem_reclaim_spares_fallocation(struct folio *folio)
{
	guard(rcu)();
	return (current->flags & PF_WQ_WORKER) &&
	       farmem_attachment_nearest(farmem_memcg_of_folio(folio));
}

/* On a tier that is failing, Linux would try every page and log each error. */
static long own_free_slots(struct farmem_attachment *att)
{
	const struct farmem_placement placement = { .att = att };

	/* For a moment after a write fails, Linux would free clean pages that may not come back. */
	farmem_for_each_tier(dev, att, 0)
		if (farmem_health_is_distrusting(&farmem_backend_of(dev)->monitor))
			return 0;
	return farmem_place_all_room(&placement) +
	       (READ_ONCE(att->overflow) ? farmem_other_free_slots() : 0);
}

/* Without this, Linux would scan and split the memory of cgroups that cannot swap it out. */
long farmem_reclaim_free_slots(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att __free(farmem_attachment) = get_open_attachment(memcg);

	return min(att ? own_free_slots(att) : farmem_other_free_slots(),
		   farmem_memcg_free_slots(memcg));
}

bool farmem_reclaim_by_kernel(struct farmem_attachment *att, struct mem_cgroup *target,
			      unsigned long pages, bool may_swap)
{
	unsigned long freed = farmem_memcg_reclaim(target, pages, may_swap);

	farmem_count(att, kernel_reclaimed_pages, freed);
	farmem_evictors_credit(att, target, freed);
	return freed;
}

/* Reclaim of page cache alone would override memory.low, though a sibling has other pages to give. */
static long protected_cache(void *unused, struct mem_cgroup *child)
{
	long protection = farmem_memcg_limits(child).protection;

	if (!protection)
		return 0;
	return max(farmem_memcg_stats(child).cache -
			   max(farmem_memcg_usage(child) - protection, 0L),
		   0L);
}

/*
 * The hand sees private pages, and the shared memory that some process maps. Page
 * cache goes first while there is a fair amount of it that is missed less than far
 * memory is. Linux also gets a turn when other tmpfs files outweigh what the hand
 * sees, and when the swap cache fills with pages that nobody maps, as it does
 * after a forked reader exits.
 */
static void decide_balance(struct farmem_attachment *att, struct farmem_balance *balance,
			   struct mem_cgroup *memcg)
{
	long usage = farmem_memcg_usage(memcg);
	/* Nobody maps the frames that are being read either. */
	long reading = atomic_long_read(&att->prefetching) +
		       (farmem_goes_whole(att, NULL) ? farmem_headroom(att) : 0);
	struct farmem_memcg_stats stats;
	unsigned long file_misses, anon_misses;
	long seen, cache, orphans;

	farmem_memcg_flush_stats(memcg, false);
	stats = farmem_memcg_stats(memcg);
	/* A quarter is left for the programs' own text. */
	cache = stats.cache - min(stats.file_mapped, usage / 4) -
		farmem_memcg_sum_children(memcg, protected_cache, NULL);
	seen = max_t(long, READ_ONCE(att->evictors->hand.shared), stats.file_mapped);
	orphans = stats.swap_backed - stats.anon - stats.shmem - stats.writeback;
	file_misses = stats.file_refaults - balance->file_refaults;
	anon_misses = stats.anon_refaults - balance->anon_refaults;

	if (cache > usage / 16 && file_misses <= anon_misses + balance->taken / STRAY_SHARE)
		balance->take = FARMEM_TAKE_CACHE;
	else if (stats.shmem - seen > stats.anon + seen ||
		 orphans - reading > max(usage / 16, MIN_ORPHANS))
		balance->take = FARMEM_TAKE_ANY;
	else
		balance->take = FARMEM_TAKE_ANON;
	balance->anon_refaults = stats.anon_refaults;
	balance->file_refaults = stats.file_refaults;
	balance->taken /= 2;
	balance->decided = jiffies;
}

bool farmem_reclaim_balance(struct farmem_attachment *att, struct farmem_balance *balance,
			    struct mem_cgroup *target, unsigned long pages)
{
	if (!time_in_range(jiffies, balance->decided, balance->decided + BALANCE_INTERVAL))
		decide_balance(att, balance, target);
	if (balance->take == FARMEM_TAKE_ANON)
		return false;
	if (farmem_reclaim_by_kernel(att, target, pages,
				     balance->take == FARMEM_TAKE_ANY && farmem_has_swap(att))) {
		balance->taken += pages;
		return true;
	}
	balance->take = FARMEM_TAKE_ANON;
	return false;
}

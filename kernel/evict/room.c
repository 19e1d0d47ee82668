// SPDX-License-Identifier: GPL-2.0
#include <linux/mm.h>
#include <linux/psi.h>

#include "evict/demand.h"
#include "evict/room.h"
#include "mm/thp.h"
#include "tier/tiers.h"

/* Another thread may take the room for a huge page before its waiter has woken. */
#define MAX_THP_TRIES 16
/* How far beyond the overdraft a crowd of threads can take a cgroup, at one page each. */
#define CROWD_PAGES 1024

/* By the attached cgroup's short id. Two attachments that share one only wait a little more. */
static struct farmem_claim claims[256];

long farmem_check_room(struct farmem_attachment *att, struct mm_struct *mm)
{
	guard(rcu)();
	return farmem_evictors_kick(att, farmem_charged(att, mm)).room;
}

bool farmem_affords_shadows(struct farmem_attachment *att, struct mm_struct *mm)
{
	guard(rcu)();
	return farmem_linux_room(farmem_charged(att, mm)) >= FARMEM_CHARGE_BATCH;
}

static bool wait_at(struct farmem_attachment *att, struct mem_cgroup *target,
		    struct mem_cgroup *payer, long pages, enum farmem_room_user user)
{
	bool stalls = user == FARMEM_ROOM_FAULT || user == FARMEM_ROOM_ALLOCATION;
	unsigned long psi_flags, freed;

	if (stalls) {
		farmem_count(att, budget_waits, 1);
		psi_memstall_enter(&psi_flags);
	}
	freed = farmem_evictors_wait(att, target, payer, pages, FARMEM_WAIT_ROOM);
	if (stalls)
		psi_memstall_leave(&psi_flags);
	return freed >= pages;
}

static struct farmem_margin margin_for(struct farmem_attachment *att, struct mem_cgroup *memcg,
				       enum farmem_room_user user)
{
	if (user == FARMEM_ROOM_ALLOCATION || user == FARMEM_ROOM_PROMOTION)
		return (struct farmem_margin){ farmem_near_room(att), att->memcg };
	return farmem_evictors_kick(att, memcg);
}

static bool await_room(struct farmem_attachment *att, struct mm_struct *mm, long pages,
		       enum farmem_room_user user)
{
	struct mem_cgroup *memcg __free(mem_cgroup_put) = farmem_get_charged(att, mm);
	long reserve = user == FARMEM_ROOM_PROMOTION ? farmem_headroom(att) / 2 : 0;
	struct farmem_margin margin = margin_for(att, memcg, user);
	long lacking = pages + reserve - margin.room;

	if (user != FARMEM_ROOM_PROMOTION)
		lacking = min(lacking, 2 * pages);
	else if (margin.room < -reserve)
		return false;
	return lacking <= 0 || wait_at(att, margin.tightest, memcg, lacking, user);
}

bool farmem_wait_for_room(struct farmem_attachment *att, struct mm_struct *mm, long pages,
			  enum farmem_room_user user)
{
	if (likely(user != FARMEM_ROOM_PROMOTION && farmem_check_room(att, mm) >= pages))
		return true;
	return await_room(att, mm, pages, user);
}

void farmem_claim_end(struct farmem_claim *claim)
{
	if (claim)
		atomic_long_sub(FARMEM_THP_PAGES, &claim->pages);
}

struct farmem_claim *farmem_claim_thp_room(struct farmem_attachment *att, struct mm_struct *mm,
					   enum farmem_room_user user, bool may_wait)
{
	struct farmem_claim *claim =
		&claims[farmem_memcg_short_id(att->memcg) % ARRAY_SIZE(claims)];
	struct mem_cgroup *memcg __free(mem_cgroup_put) = farmem_get_charged(att, mm);
	const long pages = FARMEM_THP_PAGES;
	bool paid_twice = false;

	for (int tries = 0; tries < MAX_THP_TRIES; tries++) {
		long claimed = atomic_long_add_return(pages, &claim->pages);
		struct farmem_margin margin = margin_for(att, memcg, user);

		if (claimed <= margin.room || paid_twice)
			return claim;
		farmem_claim_end(claim);
		if (!may_wait || (user == FARMEM_ROOM_PREFETCH && margin.room < 0) ||
		    !wait_at(att, margin.tightest, memcg, min(claimed - margin.room, 2 * pages),
			     user))
			break;
		paid_twice = margin.room <= -pages;
	}
	return NULL;
}

/* By how much @pages more would pass the overdraft, if it is any use to wait. */
static long overdrawn(struct farmem_attachment *att, long pages)
{
	long over = pages - farmem_near_room(att) - FARMEM_OVERDRAFT;

	return over > 0 && !farmem_evictors_are_stalled(att) ? over : 0;
}

bool farmem_note_charge(struct mem_cgroup *memcg, long pages)
{
	struct farmem_attachment *att = farmem_attachment_nearest(memcg);

	if (!att)
		return false;
	if (farmem_evictors_kick(att, memcg).target)
		farmem_tiers_collect_debt(att);
	return overdrawn(att, pages);
}

bool farmem_wait_after_charge(long pages, bool may_sleep)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_mm(current->mm);
	struct mem_cgroup *memcg __free(mem_cgroup_put) = NULL;
	long over = att ? overdrawn(att, 0) : 0;

	if (!over || !may_sleep)
		return !over;
	/*
	 * Each thread that ran on this CPU next would use up a batch before it came to wait. In a
	 * cgroup that is far over its budget, though, threads are to have a batch for each wait.
	 */
	if (over < CROWD_PAGES + FARMEM_CHARGE_BATCH * num_online_cpus())
		farmem_memcg_return_stock();
	memcg = farmem_get_charged(att, current->mm);
	wait_at(att, att->memcg, memcg, min(over, 2 * pages), FARMEM_ROOM_ALLOCATION);
	return true;
}

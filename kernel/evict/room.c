// SPDX-License-Identifier: GPL-2.0
#include <linux/mm.h>
#include <linux/psi.h>

#include "evict/demand.h"
#include "evict/room.h"
#include "mm/process.h"
#include "mm/thp.h"
#include "tier/tiers.h"

/* Another thread may take the room for a huge page before its waiter has woken. */
#define MAX_THP_TRIES 16
/* How far beyond the overdraft a crowd of threads can take a cgroup, at one page each. */
#define CROWD_PAGES 1024

long farmem_check_room(struct farmem_attachment *att, struct mm_struct *mm)
{
	guard(rcu)();
	return farmem_evictors_kick(att, farmem_charged(att, mm)).room;
}

static bool wait_at(struct farmem_attachment *att, struct mem_cgroup *target,
		    struct mem_cgroup *payer, long pages, bool stalls)
{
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

	for (int tries = 0; tries < MAX_THP_TRIES; tries++) {
		struct farmem_margin margin = margin_for(att, memcg, user);
		long lacking = pages + reserve - margin.room;

		if (lacking <= 0)
			return true;
		if (user < FARMEM_ROOM_THP_PREFETCH)
			lacking = min(lacking, 2 * pages);
		else if (margin.room < -reserve)
			return false;
		if (!wait_at(att, margin.tightest, memcg, lacking, user < FARMEM_ROOM_PREFETCH))
			return false;
		if (pages < FARMEM_THP_PAGES || lacking == 2 * pages)
			return true;
	}
	return false;
}

bool farmem_wait_for_room(struct farmem_attachment *att, struct mm_struct *mm, long pages,
			  enum farmem_room_user user)
{
	if (likely(user != FARMEM_ROOM_PROMOTION && farmem_check_room(att, mm) >= pages))
		return true;
	return await_room(att, mm, pages, user);
}

bool farmem_wait_in_fault(struct farmem_attachment *att, struct vm_fault *vmf, long pages,
			  enum farmem_room_user user)
{
	if (farmem_fault_blocks_writer(vmf))
		return farmem_check_room(att, vmf->vma->vm_mm) >= pages;
	return farmem_wait_for_room(att, vmf->vma->vm_mm, pages, user);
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
	wait_at(att, att->memcg, memcg, min(over, 2 * pages), true);
	return true;
}

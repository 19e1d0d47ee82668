// SPDX-License-Identifier: GPL-2.0
/* The cgroup's limits are read afresh each time, since Linux does not tell us of a change. */
#include "core/budget.h"
#include "mm/swapout.h"

#define MAX_HEADROOM_PAGES 8192

long farmem_above_protection(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	struct mem_cgroup *end = parent_mem_cgroup(att->memcg);
	long pages = farmem_memcg_usage(memcg);

	for (; memcg != end; memcg = parent_mem_cgroup(memcg)) {
		long protection = farmem_memcg_limits(memcg).protection;

		if (protection)
			pages = min(pages, farmem_memcg_usage(memcg) - protection);
	}
	return max(pages, 0L);
}

long farmem_policy_budget(const struct farmem_attachment *att)
{
	return max3(READ_ONCE(att->policy_budget), farmem_memcg_limits(att->memcg).protection,
		    (long)(FARMEM_MIN_LOCAL_BYTES >> PAGE_SHIFT));
}

/*
 * farmem's own limit: min(--local, the policy's budget), raised to fit the pages that cannot leave,
 * the nested attachments and memory.min. Linux's limits still override it.
 */
static long own_limit(const struct farmem_attachment *att)
{
	long limit = READ_ONCE(att->local_limit);

	if (unlikely(READ_ONCE(att->policy_budget) < limit))
		limit = min(limit, farmem_policy_budget(att));
	limit = max(limit, READ_ONCE(att->least_budget));
	return max(limit + READ_ONCE(att->nested_usage), farmem_memcg_limits(att->memcg).min);
}

static long linux_limit(const struct farmem_attachment *att)
{
	long limit = FARMEM_NO_BUDGET;

	for (struct mem_cgroup *memcg = att->memcg; memcg; memcg = parent_mem_cgroup(memcg))
		limit = min(limit, farmem_memcg_limits(memcg).limit);
	return limit;
}

long farmem_budget(const struct farmem_attachment *att)
{
	return min(own_limit(att), linux_limit(att));
}

/* Large enough for faults to go on while a batch is evicted, and small enough not to cost hits. */
long farmem_headroom(const struct farmem_attachment *att)
{
	unsigned long budget = farmem_budget(att);
	unsigned long most =
		clamp(FARMEM_BATCH_PAGES * num_online_cpus(), 1024U, MAX_HEADROOM_PAGES);
	unsigned long least = READ_ONCE(att->granularity) == FARMEM_GRANULARITY_2M ? 1024 : 128;

	return clamp(budget / 32, min(budget / 16, least), most);
}

long farmem_near_room(const struct farmem_attachment *att)
{
	return own_limit(att) - farmem_near_usage(att);
}

long farmem_linux_room(const struct farmem_attachment *att)
{
	return linux_limit(att) - farmem_usage(att);
}

long farmem_charge_room(const struct farmem_attachment *att)
{
	return farmem_has_swap(att) ? farmem_linux_room(att) : FARMEM_NO_BUDGET;
}

bool farmem_is_at_limit(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	long slack = 2 * farmem_headroom(att);

	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		long limit = farmem_memcg_limits(memcg).limit;

		if (limit - farmem_memcg_usage(memcg) <= min(slack, limit / 8))
			return true;
	}
	return false;
}

/*
 * Protection that a parent cannot back counts in full here. Linux works out the exact shares if
 * that leaves too little to evict.
 */
long farmem_unprotected(struct mem_cgroup *memcg, struct mem_cgroup *target)
{
	long pages = LONG_MAX;

	for (; memcg && memcg != target; memcg = parent_mem_cgroup(memcg)) {
		long min = farmem_memcg_limits(memcg).min;

		if (min)
			pages = min(pages, farmem_memcg_usage(memcg) - min);
	}
	return pages;
}

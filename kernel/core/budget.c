// SPDX-License-Identifier: GPL-2.0
/* The cgroup's limits are read afresh each time, since Linux does not tell us of a change. */
#include "common/paging/eviction.h"
#include "core/budget.h"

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

static long headroom_under(const struct farmem_attachment *att, unsigned long limit)
{
	return farmem_headroom_under(limit, num_online_cpus(),
				     READ_ONCE(att->granularity) == FARMEM_GRANULARITY_2M);
}

long farmem_headroom(const struct farmem_attachment *att)
{
	return headroom_under(att, farmem_budget(att));
}

long farmem_near_usage_of(const struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	int nid = farmem_node_of(att);
	long on_node = nid == NUMA_NO_NODE ? 0 : farmem_memcg_node_pages(memcg, nid);

	return max(farmem_memcg_usage(memcg) - on_node, 0L);
}

long farmem_near_room(const struct farmem_attachment *att)
{
	return own_limit(att) - farmem_near_usage(att);
}

long farmem_linux_room(struct mem_cgroup *memcg)
{
	long room = FARMEM_NO_BUDGET;

	for (; memcg; memcg = parent_mem_cgroup(memcg))
		room = min(room, farmem_memcg_limits(memcg).limit - farmem_memcg_usage(memcg));
	return room;
}

/* Returns whether @level lacks headroom under this limit, and no level below it does. */
static bool meet_limit(struct farmem_margin *margin, const struct farmem_attachment *att,
		       struct mem_cgroup *level, long limit, long usage)
{
	long lacking = headroom_under(att, limit) - (limit - usage);

	if (limit - usage < margin->room) {
		margin->room = limit - usage;
		margin->tightest = level;
	}
	if (lacking <= 0 || (margin->target && margin->target != level))
		return false;
	margin->target = level;
	margin->lacking = max(margin->lacking, lacking);
	return true;
}

struct farmem_margin farmem_margin(const struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	struct farmem_margin margin = { .room = FARMEM_NO_BUDGET, .tightest = att->memcg };
	bool swaps = farmem_has_swap(att);

	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		long limit = farmem_memcg_limits(memcg).limit;

		if (swaps && limit < FARMEM_NO_LIMIT)
			margin.uncharge |=
				meet_limit(&margin, att, memcg, limit, farmem_memcg_usage(memcg));
		if (memcg == att->memcg)
			meet_limit(&margin, att, memcg, own_limit(att), farmem_near_usage(att));
	}
	return margin;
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
 * that leaves too little to evict, and overrides memory.low if it must.
 */
long farmem_unprotected(struct farmem_attachment *att, struct mem_cgroup *memcg,
			struct mem_cgroup *target)
{
	long pages = LONG_MAX;
	bool heeds_low = true;

	for (; memcg && memcg != target; memcg = parent_mem_cgroup(memcg)) {
		struct farmem_limits limits = farmem_memcg_limits(memcg);
		long protection;

		heeds_low &= target || memcg != att->memcg;
		protection = heeds_low ? limits.protection : limits.min;
		if (protection)
			pages = min(pages, farmem_near_usage_of(att, memcg) - protection);
	}
	return pages;
}

// SPDX-License-Identifier: GPL-2.0
/* How much may stay local. The cgroup's files are read afresh each time. */
#include "core/attachment.h"

unsigned long farmem_protection(struct mem_cgroup *memcg)
{
	return max(READ_ONCE(memcg->memory.min), READ_ONCE(memcg->memory.low));
}

/* What a controller may take from @memcg, by its protection and that of its ancestors in @att. */
unsigned long farmem_above_protection(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	struct mem_cgroup *end = parent_mem_cgroup(att->memcg);
	long pages = page_counter_read(&memcg->memory);

	for (; memcg != end; memcg = parent_mem_cgroup(memcg))
		if (farmem_protection(memcg))
			pages = min_t(long, pages,
				      page_counter_read(&memcg->memory) - farmem_protection(memcg));
	return max(pages, 0L);
}

/* What a policy has asked for, as far as it may. */
unsigned long farmem_policy_budget(const struct farmem_attachment *att)
{
	return max3(READ_ONCE(att->policy_budget), farmem_protection(att->memcg),
		    (unsigned long)(FARMEM_MIN_LOCAL_BYTES >> PAGE_SHIFT));
}

/* The limits of Linux beat memory.min, and that and what cannot leave beat ours. */
static unsigned long own_limit(const struct farmem_attachment *att)
{
	unsigned long limit = READ_ONCE(att->local_limit);

	if (unlikely(READ_ONCE(att->policy_budget) < limit))
		limit = min(limit, farmem_policy_budget(att));
	limit = max(limit, READ_ONCE(att->least_budget));
	return max(limit + READ_ONCE(att->nested_usage), READ_ONCE(att->memcg->memory.min));
}

static unsigned long linux_limit(const struct farmem_attachment *att)
{
	unsigned long limit = FARMEM_NO_BUDGET;

	for (struct mem_cgroup *memcg = att->memcg; memcg; memcg = parent_mem_cgroup(memcg))
		limit = min3(limit, READ_ONCE(memcg->memory.max), READ_ONCE(memcg->memory.high));
	return limit;
}

/* A limit for near memory, or FARMEM_NO_BUDGET. */
unsigned long farmem_budget(const struct farmem_attachment *att)
{
	return min(own_limit(att), linux_limit(att));
}

/* Under --local, which pages on a node do not count against. */
long farmem_near_room(const struct farmem_attachment *att)
{
	return (long)own_limit(att) - (long)farmem_near_usage(att);
}

/* Under the limits of Linux, which they do count against. */
long farmem_linux_room(const struct farmem_attachment *att)
{
	return (long)linux_limit(att) - (long)farmem_usage(att);
}

/* The same, as far as it is the evictors' business: only swap can help. */
long farmem_charge_room(const struct farmem_attachment *att)
{
	return farmem_has_swap(att) ? farmem_linux_room(att) : FARMEM_NO_BUDGET;
}

/* Whether @memcg or an ancestor is as near to memory.high or memory.max as evictors keep it. */
bool farmem_is_at_limit(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	long slack = 2 * farmem_headroom(att);

	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		long limit = min(READ_ONCE(memcg->memory.max), READ_ONCE(memcg->memory.high));

		if (limit - (long)page_counter_read(&memcg->memory) <= min(slack, limit / 8))
			return true;
	}
	return false;
}

/*
 * Pages of @memcg that memory.min lets go for the sake of @target, which does
 * not protect itself. Protection that a parent cannot back counts in full here;
 * Linux works out the exact shares if that leaves too little to evict.
 */
long farmem_unprotected(struct mem_cgroup *memcg, struct mem_cgroup *target)
{
	long pages = LONG_MAX;

	for (; memcg && memcg != target; memcg = parent_mem_cgroup(memcg)) {
		long min = READ_ONCE(memcg->memory.min);

		if (min)
			pages = min(pages, (long)page_counter_read(&memcg->memory) - min);
	}
	return pages;
}

/* Whether @inner is below @outer, with no other attachment between them. */
bool farmem_is_nested(struct farmem_attachment *inner, struct farmem_attachment *outer)
{
	guard(rcu)();
	return farmem_attachment_nearest(parent_mem_cgroup(inner->memcg)) == outer;
}

unsigned long farmem_nested_usage(struct farmem_attachment *att)
{
	struct farmem_attachment *other;
	unsigned long usage = 0;
	unsigned long id;

	if (!READ_ONCE(att->memcg->css.cgroup->nr_descendants))
		return 0;
	guard(rcu)();
	xa_for_each(&farmem_attachments, id, other)
		if (farmem_is_nested(other, att))
			usage += farmem_usage(other);
	return usage;
}

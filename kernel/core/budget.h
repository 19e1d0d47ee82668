/* SPDX-License-Identifier: GPL-2.0 */
/* How much of an attachment may stay local, and how much room that leaves. Sizes are in pages. */
#ifndef FARMEM_BUDGET_H
#define FARMEM_BUDGET_H

#include "core/attachment.h"

#define FARMEM_NO_BUDGET FARMEM_NO_LIMIT

/*
 * What the limits leave for a charge to one cgroup. They are farmem's own limit, and memory.high
 * and memory.max at each level from that cgroup up. Linux's limits count only with a swap-like
 * tier, since demotion uncharges nothing.
 */
struct farmem_margin {
	long room; /* the least of limit - usage, which may be negative */
	struct mem_cgroup *tightest; /* the level that has so little */
	/* The lowest level that lacks headroom, or NULL. Pages that leave it leave those above. */
	struct mem_cgroup *target;
	long lacking; /* of its headroom */
	bool uncharge; /* it lacks that under a limit of Linux's */
};

/**
 * farmem_margin() - measure the room for a charge to a cgroup
 * @att: the attachment
 * @memcg: the cgroup, which keeps the levels in the result alive
 *
 * Context: Any context.
 * Return: The margin.
 */
struct farmem_margin farmem_margin(const struct farmem_attachment *att, struct mem_cgroup *memcg);

/**
 * farmem_budget() - the most memory that an attachment may keep local
 * @att: the attachment
 *
 * Context: Any context.
 * Return: min(farmem's own limit, memory.high and memory.max of the cgroup and its ancestors). With
 * no limit at all, FARMEM_NO_BUDGET.
 */
long farmem_budget(const struct farmem_attachment *att);

/**
 * farmem_policy_budget() - the budget that a BPF program has set, raised to its floor
 * @att: the attachment
 *
 * Context: Any context.
 * Return: max(that budget, memory.min, memory.low, FARMEM_MIN_LOCAL_BYTES in pages).
 */
long farmem_policy_budget(const struct farmem_attachment *att);

/**
 * farmem_headroom() - the room that evictors try to keep free under the budget
 * @att: the attachment
 *
 * Context: Any context.
 * Return: budget / 32, within bounds that depend on the granularity and the number of CPUs.
 */
long farmem_headroom(const struct farmem_attachment *att);

/**
 * farmem_near_room() - the room under farmem's own limit, which pages on a node do not use
 * @att: the attachment
 *
 * Context: Any context.
 * Return: That limit - farmem_near_usage(), which may be negative.
 */
long farmem_near_room(const struct farmem_attachment *att);

/**
 * farmem_linux_room() - the room under memory.high and memory.max, which pages on a node do use
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: The least of limit - usage at each level from @memcg up, which may be negative.
 */
long farmem_linux_room(struct mem_cgroup *memcg);

/**
 * farmem_is_at_limit() - test whether a cgroup is close to memory.high or memory.max
 * @att: the attachment whose headroom applies
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: True if, for @memcg or an ancestor, limit - usage <= min(2 * headroom, limit / 8).
 */
bool farmem_is_at_limit(struct farmem_attachment *att, struct mem_cgroup *memcg);

/**
 * farmem_unprotected() - count the pages that memory.min and memory.low let leave a cgroup
 * @att: the attachment
 * @memcg: a cgroup in it
 * @target: the ancestor that needs the memory, whose own protection does not apply; or NULL if the
 *	policy evicts unprompted, against which memory.low protects only the cgroups below @att's
 *
 * Context: Any context.
 * Return: The least local usage - protection of the protected cgroups from @memcg up to @target, which
 * may be negative, or LONG_MAX if none is protected.
 */
long farmem_unprotected(struct farmem_attachment *att, struct mem_cgroup *memcg,
			struct mem_cgroup *target);

/**
 * farmem_above_protection() - count the pages that a controller may take from a cgroup
 * @att: the attachment
 * @memcg: @att's cgroup, or one below it
 *
 * Context: Any context.
 * Return: The usage of @memcg, capped by usage - max(memory.min, memory.low) of each protected
 * cgroup from there up to and including @att's. Never negative.
 */
long farmem_above_protection(struct farmem_attachment *att, struct mem_cgroup *memcg);

/**
 * farmem_usage() - read an attachment's memory.current
 * @att: the attachment
 *
 * Context: Any context.
 * Return: The pages charged, including those on a node and those of nested attachments.
 */
static inline long farmem_usage(const struct farmem_attachment *att)
{
	return farmem_memcg_usage(att->memcg);
}

/**
 * farmem_near_usage() - count an attachment's local pages
 * @att: the attachment
 *
 * Context: Any context.
 * Return: max(farmem_usage() - its pages on the node as last counted, 0).
 */
static inline long farmem_near_usage(const struct farmem_attachment *att)
{
	return max_t(long, farmem_usage(att) - READ_ONCE(att->node.usage), 0);
}

/**
 * farmem_near_usage_of() - count any cgroup's pages that are not on an attachment's node
 * @att: the attachment
 * @memcg: the cgroup, with its descendants
 *
 * Context: Any context.
 * Return: The count, going by the last flush of Linux's statistics.
 */
long farmem_near_usage_of(const struct farmem_attachment *att, struct mem_cgroup *memcg);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* How much of an attachment may stay local, and how much room that leaves. Sizes are in pages. */
#ifndef FARMEM_BUDGET_H
#define FARMEM_BUDGET_H

#include "core/attachment.h"

#define FARMEM_NO_BUDGET FARMEM_NO_LIMIT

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
 * @att: the attachment
 *
 * Context: Any context.
 * Return: The lowest such limit from the cgroup up - farmem_usage(), which may be negative.
 */
long farmem_linux_room(const struct farmem_attachment *att);

/**
 * farmem_charge_room() - the room under Linux's limits, if evictors can make more of it
 * @att: the attachment
 *
 * Context: Any context.
 * Return: farmem_linux_room(), or FARMEM_NO_BUDGET without a swap-like tier, since demotion
 * uncharges nothing.
 */
long farmem_charge_room(const struct farmem_attachment *att);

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
 * farmem_unprotected() - count the pages that memory.min allows to be evicted from a cgroup
 * @memcg: the cgroup
 * @target: the ancestor that needs the memory, whose own memory.min does not apply
 *
 * Context: Any context.
 * Return: The least usage - memory.min of the protected cgroups from @memcg up to @target, which
 * may be negative, or LONG_MAX if none is protected.
 */
long farmem_unprotected(struct mem_cgroup *memcg, struct mem_cgroup *target);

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
 * farmem_room() - the room under the tightest limit that evictors enforce
 * @att: the attachment
 *
 * Context: Any context.
 * Return: min(farmem_near_room(), farmem_charge_room()), which may be negative.
 */
static inline long farmem_room(const struct farmem_attachment *att)
{
	return min(farmem_near_room(att), farmem_charge_room(att));
}

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* How much of an attachment may stay local, and how much room that leaves. Sizes are in pages. */
#ifndef FARMEM_BUDGET_H
#define FARMEM_BUDGET_H

#include "core/attachment.h"

#define FARMEM_NO_BUDGET FARMEM_NO_LIMIT

long farmem_budget(const struct farmem_attachment *att);
long farmem_policy_budget(const struct farmem_attachment *att);
long farmem_headroom(const struct farmem_attachment *att);
long farmem_near_room(const struct farmem_attachment *att);
long farmem_linux_room(const struct farmem_attachment *att);
long farmem_charge_room(const struct farmem_attachment *att);
bool farmem_is_at_limit(struct farmem_attachment *att, struct mem_cgroup *memcg);
long farmem_unprotected(struct mem_cgroup *memcg, struct mem_cgroup *target);
long farmem_above_protection(struct farmem_attachment *att, struct mem_cgroup *memcg);

static inline long farmem_usage(const struct farmem_attachment *att)
{
	return farmem_memcg_usage(att->memcg);
}

static inline long farmem_near_usage(const struct farmem_attachment *att)
{
	return max_t(long, farmem_usage(att) - READ_ONCE(att->node.usage), 0);
}

static inline long farmem_room(const struct farmem_attachment *att)
{
	return min(farmem_near_room(att), farmem_charge_room(att));
}

#endif

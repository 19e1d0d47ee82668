// SPDX-License-Identifier: GPL-2.0
#include "backends/backend.h"
#include "core/attachment.h"
#include "core/counters.h"
#include "hooks/swap.h"

static u64 bytes(unsigned long pages)
{
	return pages >= FARMEM_NO_BUDGET ? FARMEM_UNLIMITED : (u64)pages << PAGE_SHIFT;
}

/* A page in the swap cache has a slot but is local. */
unsigned long farmem_far_pages(struct mem_cgroup *memcg)
{
	long slots = page_counter_read(&memcg->swap);

	kcall(mem_cgroup_flush_stats)(memcg);
	return max(slots - (long)kcall(memcg_page_state)(memcg, NR_SWAPCACHE), 0L);
}

static void describe_memory(struct farmem_attachment *att, struct farmem_status *status)
{
	status->local_limit_bytes = bytes(READ_ONCE(att->local_limit));
	status->budget_bytes = bytes(farmem_budget(att));
	/* Or the figures could lag by 64 pages for each CPU. */
	kcall(cgroup_rstat_flush)(att->memcg->css.cgroup);
	farmem_tier_count(att, true);
	status->node_bytes = bytes(READ_ONCE(att->tier.usage));
	status->local_bytes = bytes(farmem_near_usage(att));
	status->swapped_bytes = bytes(farmem_far_pages(att->memcg));
	status->far_bytes = status->node_bytes + status->swapped_bytes;
	status->shadow_bytes = bytes(kcall(memcg_page_state)(att->memcg, NR_SWAPCACHE));
}

static void describe_backends(struct farmem_attachment *att, struct farmem_status *status)
{
	struct farmem_backend *node, *swap;

	guard(rcu)();
	node = rcu_dereference(att->tier.backend);
	swap = rcu_dereference(att->backend);
	snprintf(status->backend, sizeof(status->backend), "%s%s%s", node ? node->name : "",
		 node && swap ? "," : "", swap ? swap->name : "");
}

static void describe_spaces(struct farmem_attachment *att, struct farmem_status *status)
{
	struct farmem_space *space;
	unsigned long pid;

	status->metadata_bytes =
		sizeof(*att) + sizeof(*att->look_pages) + farmem_evictors_bytes(att);
	farmem_for_each_space(space, att, pid) {
		status->processes++;
		status->metadata_bytes += sizeof(*space) + READ_ONCE(space->records.bytes);
	}
}

static void describe(struct farmem_attachment *att, struct farmem_status *status)
{
	memset(status, 0, sizeof(*status));
	status->cgroup_id = cgroup_id(att->memcg->css.cgroup);
	cgroup_path(att->memcg->css.cgroup, status->path, sizeof(status->path));
	describe_backends(att, status);
	status->granularity = READ_ONCE(att->granularity);
	status->evictors = hweight_long(READ_ONCE(att->evictors.running));
	describe_memory(att, status);
	describe_spaces(att, status);
	farmem_policy_describe(att, status);
	farmem_scanner_describe(att, status);
	farmem_sum_percpu(&status->counters, &att->stats->counters, sizeof(status->counters));
}

int farmem_status(struct farmem_status *status)
{
	struct farmem_attachment *att __free(farmem_attachment) = NULL;
	unsigned long id = status->cgroup_id;

	if (status->flags & ~(FARMEM_STATUS_NEXT | FARMEM_STATUS_SCAN | FARMEM_STATUS_IDLE))
		return -EINVAL;
	att = status->flags & FARMEM_STATUS_NEXT ? farmem_attachment_get_next(&id) :
						   farmem_attachment_get_id(id);
	if (!att)
		return -ENOENT;
	if (status->flags & FARMEM_STATUS_SCAN && farmem_scanner_refresh(att))
		return -EINTR;
	if (status->flags & FARMEM_STATUS_IDLE && !farmem_attachment_is_idle(att))
		return -EBUSY;
	describe(att, status);
	return 0;
}

// SPDX-License-Identifier: GPL-2.0
#include "control/life.h"
#include "core/counters.h"
#include "evict/pipeline.h"
#include "fault/prefetch.h"
#include "mm/frames.h"
#include "tier/census.h"
#include "tier/tiers.h"

static u64 bytes(unsigned long pages)
{
	return pages >= FARMEM_NO_BUDGET ? FARMEM_UNLIMITED : (u64)pages << PAGE_SHIFT;
}

static void describe_memory(struct farmem_attachment *att, struct farmem_status *status)
{
	status->local_limit_bytes = bytes(READ_ONCE(att->local_limit));
	status->budget_bytes = bytes(farmem_budget(att));
	status->chosen_budget_bytes = bytes(farmem_policy_budget(att));
	/* Without a flush, the figures could lag by 64 pages for each CPU. */
	farmem_memcg_flush_stats(att->memcg, true);
	farmem_node_recount(att, true);
	status->node_bytes = bytes(READ_ONCE(att->node.usage));
	status->local_bytes = bytes(farmem_near_usage(att));
	status->swapped_bytes = bytes(farmem_memcg_far_pages(att->memcg));
	status->far_bytes = status->node_bytes + status->swapped_bytes;
	status->shadow_bytes = bytes(farmem_memcg_stats(att->memcg).swapcache);
}

static void describe_counters(struct farmem_attachment *att, struct farmem_status *status)
{
	const void __percpu *counters = &att->stats->counters;

	farmem_sum_percpu(&status->counters, counters, sizeof(status->counters));
	farmem_sum_percpu(&status->v2_counters, counters + sizeof(status->counters),
			  sizeof(status->v2_counters));
	farmem_sum_percpu(&status->worker_cpu_ns, &att->stats->worker_cpu_ns, sizeof(u64));
}

static void describe_spaces(struct farmem_attachment *att, struct farmem_status *status)
{
	struct farmem_space *space;
	unsigned long pid;

	status->metadata_bytes =
		sizeof(*att->life) + farmem_evictors_bytes(att) + farmem_prefetcher_bytes(att);
	farmem_for_each_space(space, att, pid) {
		status->processes++;
		status->metadata_bytes += sizeof(*space) + READ_ONCE(space->records.bytes);
	}
}

static void describe_policies(struct farmem_attachment *att, struct farmem_status *status)
{
	struct farmem_role policy = {};

	status->policy_cpu_ns = farmem_policy_describe(att->policy, &policy);
	strscpy(status->policy, policy.name);
	strscpy(status->ejected_policy, policy.ejected_name);
	strscpy(status->ejected_reason, policy.ejected_reason);
	status->controller_cpu_ns = farmem_policy_describe(att->controller, &status->controller);
}

/* What serves all attachments: the module itself, its reserves, and the frames that it keeps. */
static u64 common_bytes(void)
{
	u64 sum = THIS_MODULE->btf_data_size + farmem_pipelines_reserved_bytes() +
		  farmem_walks_reserved_bytes();

	for_class_mod_mem_type(type, core)
		sum += THIS_MODULE->mem[type].size;
	return sum + bytes(farmem_frames_cached()) + farmem_sweep_bytes();
}

/* All but the shares, which come last. */
static void describe_attachment(struct farmem_attachment *att, struct farmem_status *status)
{
	memset(status, 0, offsetof(struct farmem_status, shares));
	status->cgroup_id = farmem_memcg_id(att->memcg);
	farmem_memcg_path(att->memcg, status->path, sizeof(status->path));
	farmem_tiers_describe(att, status->backend, sizeof(status->backend));
	status->granularity = READ_ONCE(att->granularity);
	status->overflow = READ_ONCE(att->overflow) ? FARMEM_OVERFLOW_ON : FARMEM_OVERFLOW_OFF;
	status->move_after_seconds = READ_ONCE(att->move_after_seconds);
	status->evictors = hweight_long(READ_ONCE(att->evictors->running));
	describe_memory(att, status);
	describe_spaces(att, status);
	describe_policies(att, status);
	farmem_services_describe(att, status);
	farmem_scanner_describe(att, status);
	status->overhead_bytes += common_bytes() / max(farmem_nr_attachments(), 1U);
	farmem_sweep_read(att, status->cache_pages);
	describe_counters(att, status);
}

int farmem_status(struct farmem_status *status)
{
	struct farmem_attachment *att __free(farmem_attachment) = NULL;
	bool idle = status->flags & FARMEM_STATUS_IDLE;
	unsigned long id = status->cgroup_id;
	int err;

	if (status->flags & ~(FARMEM_STATUS_NEXT | FARMEM_STATUS_SCAN | FARMEM_STATUS_IDLE))
		return -EINVAL;
	att = status->flags & FARMEM_STATUS_NEXT ? farmem_attachment_get_next(&id) :
						   farmem_attachment_get_id(id);
	if (!att)
		return -ENOENT;
	if (status->flags & FARMEM_STATUS_SCAN && farmem_scanner_refresh(att))
		return -EINTR;
	if (idle && !farmem_attachment_is_idle(att))
		return -EBUSY;
	err = farmem_census_read(att, status->shares, idle);
	if (!err)
		describe_attachment(att, status);
	return err;
}

static void count_places(struct farmem_walk *walk, struct farmem_places *places)
{
	for (unsigned int i = 0; i < FARMEM_EXTENT_PAGES; i++) {
		struct farmem_far_page page;
		struct farmem_swapdev *dev __free(farmem_swapdev) =
			farmem_walk_find_far(walk, i, &page) ? farmem_backend_get_type(page.type) :
							       NULL;

		if (dev)
			places->pages[farmem_backend_of(dev)->index]++;
	}
}

int farmem_places(struct farmem_places *places)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_id(places->cgroup_id);
	struct farmem_walk *walk __free(kfree) = kzalloc(sizeof(*walk), GFP_KERNEL);
	unsigned long address = places->extent.address;
	struct farmem_space *space;

	if (!IS_ALIGNED(address, PMD_SIZE) || address >= TASK_SIZE_MAX || places->extent.zero)
		return -EINVAL;
	if (!att || !walk)
		return att ? -ENOMEM : -ENOENT;
	memset(places->pages, 0, sizeof(places->pages));
	space = farmem_space_get(att, places->extent.pid);
	if (!space)
		return 0;
	if (!farmem_walk_lock_and_begin(att, walk, space, &address, address + PMD_SIZE)) {
		count_places(walk, places);
		farmem_walk_end_and_unlock(att, walk);
	}
	farmem_space_put(space);
	return 0;
}

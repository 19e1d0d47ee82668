// SPDX-License-Identifier: GPL-2.0
#include <linux/module.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "core/census.h"
#include "core/counters.h"
#include "evict/pipeline.h"
#include "fault/frames.h"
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
	status->chosen_budget_bytes = bytes(farmem_policy_budget(att));
	/* Or the figures could lag by 64 pages for each CPU. */
	kcall(cgroup_rstat_flush)(att->memcg->css.cgroup);
	farmem_tier_count(att, true);
	status->node_bytes = bytes(READ_ONCE(att->tier.usage));
	status->local_bytes = bytes(farmem_near_usage(att));
	status->swapped_bytes = bytes(farmem_far_pages(att->memcg));
	status->far_bytes = status->node_bytes + status->swapped_bytes;
	status->shadow_bytes = bytes(kcall(memcg_page_state)(att->memcg, NR_SWAPCACHE));
}

static void describe_settings(struct farmem_attachment *att, struct farmem_status *status)
{
	farmem_tiers_describe(att, status->backend, sizeof(status->backend));
	status->granularity = READ_ONCE(att->granularity);
	status->overflow = READ_ONCE(att->overflow) ? FARMEM_OVERFLOW_ON : FARMEM_OVERFLOW_OFF;
	status->move_after_seconds = READ_ONCE(att->move_after_seconds);
}

static void describe_counters(struct farmem_attachment *att, struct farmem_status *status)
{
	const void __percpu *counters = &att->stats->counters;

	farmem_sum_percpu(&status->counters, counters, sizeof(status->counters));
	farmem_sum_percpu(&status->v2_counters, counters + sizeof(status->counters),
			  sizeof(status->v2_counters));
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

static void describe_policies(struct farmem_attachment *att, struct farmem_status *status)
{
	struct farmem_role policy = {};

	farmem_policy_describe(&att->policy, &policy);
	strscpy(status->policy, policy.name);
	strscpy(status->ejected_policy, policy.ejected_name);
	strscpy(status->ejected_reason, policy.ejected_reason);
	farmem_policy_describe(&att->controller, &status->controller);
}

/* What serves all attachments: the module itself, its reserves, and the frames that it keeps. */
static u64 common_bytes(void)
{
	u64 sum = THIS_MODULE->btf_data_size + farmem_pipelines_reserved_bytes();

	for_class_mod_mem_type(type, core)
		sum += THIS_MODULE->mem[type].size;
	return sum + bytes(farmem_frames_cached()) + farmem_cache_ages_bytes();
}

/* All but the shares, which come last. */
static void describe(struct farmem_attachment *att, struct farmem_status *status)
{
	memset(status, 0, offsetof(struct farmem_status, shares));
	status->cgroup_id = cgroup_id(att->memcg->css.cgroup);
	cgroup_path(att->memcg->css.cgroup, status->path, sizeof(status->path));
	describe_settings(att, status);
	status->evictors = hweight_long(READ_ONCE(att->evictors.running));
	describe_memory(att, status);
	describe_spaces(att, status);
	describe_policies(att, status);
	farmem_services_describe(att, status);
	farmem_scanner_describe(att, status);
	status->overhead_bytes += common_bytes() / max(farmem_nr_attachments(), 1U);
	farmem_cache_ages_read(att, status->cache_pages);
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
		describe(att, status);
	return err;
}

static void count_places(struct farmem_look *look, struct farmem_places *places)
{
	for (unsigned int i = 0; i < FARMEM_EXTENT_PAGES; i++) {
		swp_entry_t entry = farmem_look_far_entry(look, i);
		struct swap_info_struct *si __free(farmem_swap) =
			entry.val ? farmem_swap_get(entry) : NULL;

		if (si && farmem_backend_of(si))
			places->pages[farmem_backend_of(si)->index]++;
	}
}

/* A process or an extent that has gone has no pages anywhere. */
int farmem_places(struct farmem_places *places)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_id(places->cgroup_id);
	struct farmem_look *look __free(kfree) = kzalloc(sizeof(*look), GFP_KERNEL);
	unsigned long address = places->extent.address;
	struct farmem_space *space;

	if (!IS_ALIGNED(address, PMD_SIZE) || address >= TASK_SIZE_MAX || places->extent.zero)
		return -EINVAL;
	if (!att || !look)
		return att ? -ENOMEM : -ENOENT;
	memset(places->pages, 0, sizeof(places->pages));
	space = farmem_space_get(att, places->extent.pid);
	if (!space)
		return 0;
	if (!farmem_look_open_patiently(att, look, space, &address, address + PMD_SIZE)) {
		count_places(look, places);
		farmem_look_leave(att, look);
	}
	farmem_space_put(space);
	return 0;
}

// SPDX-License-Identifier: GPL-2.0
#include "service/services.h"

struct farmem_tracker *farmem_tracker_of(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	lockdep_assert_in_rcu_read_lock();
	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		struct farmem_tracker *tracker =
			xa_load(&att->services->trackers, farmem_memcg_id(memcg));

		if (tracker)
			return tracker;
	}
	return NULL;
}

struct farmem_tracker *farmem_tracker_of_mm(struct farmem_attachment *att, struct mm_struct *mm)
{
	lockdep_assert_in_rcu_read_lock();
	if (!farmem_services_are_tracked(att))
		return NULL;
	return farmem_tracker_of(att, farmem_memcg_of_mm(mm));
}

struct farmem_tracker *farmem_tracker_tryget(struct farmem_tracker *tracker)
{
	lockdep_assert_in_rcu_read_lock();
	return tracker && refcount_inc_not_zero(&tracker->refs) ? tracker : NULL;
}

struct farmem_tracker *farmem_tracker_get_next(struct farmem_attachment *att,
					       unsigned long *cgroup_id)
{
	struct farmem_tracker *tracker;

	guard(rcu)();
	xa_for_each_start(&att->services->trackers, *cgroup_id, tracker, *cgroup_id)
		if (farmem_tracker_tryget(tracker))
			return tracker;
	return NULL;
}

/* Under RCU. Linux counts a stall for the thread's cgroup, wherever the page is charged. */
static struct farmem_tracker *current_tracker(void)
{
	struct mem_cgroup *memcg = mem_cgroup_from_task(current);
	struct farmem_attachment *att = farmem_attachment_nearest(memcg);

	return att ? farmem_tracker_of(att, memcg) : NULL;
}

u64 farmem_miss_begin(void)
{
	guard(rcu)();
	return current_tracker() ? ktime_get_ns() : 0;
}

void farmem_miss_end(u64 began, enum farmem_kind kind, unsigned long pages)
{
	struct farmem_tracker *tracker;

	if (!began)
		return;
	guard(rcu)();
	tracker = current_tracker();
	if (tracker)
		farmem_tracker_missed(tracker, kind, pages, ktime_get_ns() - began);
}

/* Reports the worst service's pressure, since an average would hide one that suffers. */
void farmem_services_describe(struct farmem_attachment *att, struct farmem_status *status)
{
	bool controlled = farmem_is_controlled(att);
	unsigned long id, budget = READ_ONCE(att->nested_usage);
	struct farmem_tracker *tracker;
	u32 worst = 0;

	farmem_for_each_tracker(tracker, att, id) {
		if (!farmem_memcg_has_children(tracker->memcg))
			worst = max(worst, READ_ONCE(tracker->stalls.pressure_ppm));
		budget += farmem_tracker_budget(tracker);
		status->evicted_cache_bytes += farmem_tracker_evicted_cache(tracker) << PAGE_SHIFT;
		status->metadata_bytes += farmem_tracker_bytes(tracker);
		status->services++;
	}
	controlled &= !!status->services;
	status->pressure_ppm = controlled ? worst : READ_ONCE(att->outlook.stalls.pressure_ppm);
	status->pressure_target_ppm = READ_ONCE(att->pressure_target_ppm);
	status->stall_us = READ_ONCE(att->outlook.stalls.memory_ns) / NSEC_PER_USEC;
	if (controlled)
		status->chosen_budget_bytes =
			min_t(u64, status->chosen_budget_bytes,
			      max(budget, (unsigned long)farmem_memcg_limits(att->memcg).protection)
				      << PAGE_SHIFT);
}

static struct farmem_attachment *get_observer(void)
{
	guard(rcu)();
	return farmem_attachment_tryget(rcu_dereference(farmem_observer));
}

int farmem_service_info(struct farmem_service_info *info)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		info->attachment_id ? farmem_attachment_get_id(info->attachment_id) :
				      get_observer();
	unsigned long id = info->service.cgroup_id;
	struct farmem_tracker *tracker __free(farmem_tracker) =
		att ? farmem_tracker_get_next(att, &id) : NULL;

	if (!tracker)
		return -ENOENT;
	info->service = data_race(tracker->service);
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		farmem_tracker_read(tracker, kind, &info->memory[kind]);
	info->budget_bytes = farmem_tracker_budget(tracker) << PAGE_SHIFT;
	info->pressure_ppm = READ_ONCE(tracker->stalls.pressure_ppm);
	info->has_children = farmem_memcg_has_children(tracker->memcg);
	farmem_memcg_path(tracker->memcg, info->path, sizeof(info->path));
	return 0;
}

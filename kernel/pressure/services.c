// SPDX-License-Identifier: GPL-2.0
#include "backends/backend.h"
#include "core/attachment.h"
#include "evict/place.h"
#include "hooks/swap.h"
#include "pressure/survey.h"
#include "scan/cache.h"

#define ROUND_INTERVAL (HZ / 2)

struct farmem_tracker *farmem_tracker_of(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		struct farmem_tracker *tracker =
			xa_load(&att->services.trackers, cgroup_id(memcg->css.cgroup));

		if (tracker)
			return tracker;
	}
	return NULL;
}

struct farmem_tracker *farmem_tracker_of_mm(struct farmem_attachment *att, struct mm_struct *mm)
{
	if (!farmem_services_are_tracked(&att->services))
		return NULL;
	return farmem_tracker_of(att, mem_cgroup_from_task(rcu_dereference(mm->owner)));
}

struct farmem_tracker *farmem_tracker_tryget(struct farmem_tracker *tracker)
{
	return tracker && refcount_inc_not_zero(&tracker->refs) ? tracker : NULL;
}

struct farmem_tracker *farmem_tracker_get_next(struct farmem_attachment *att,
					       unsigned long *cgroup_id)
{
	struct farmem_tracker *tracker;

	guard(rcu)();
	xa_for_each_start(&att->services.trackers, *cgroup_id, tracker, *cgroup_id)
		if (farmem_tracker_tryget(tracker))
			return tracker;
	return NULL;
}

/* Under RCU. Linux counts a stall for the cgroup of the thread, whoever owns the page. */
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

static bool is_service(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	guard(rcu)();
	return mem_cgroup_online(memcg) && farmem_scanned_by(memcg) == att;
}

/* Best effort: the pages of a cgroup without a tracker count for its parent. */
static void add_service(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	struct farmem_services *services = &att->services;
	unsigned long id = cgroup_id(memcg->css.cgroup);
	struct farmem_tracker *tracker;

	if (services->nr == FARMEM_MAX_SERVICES || xa_load(&services->trackers, id) ||
	    !is_service(att, memcg))
		return;
	tracker = farmem_tracker_create(att, memcg);
	if (tracker && xa_insert(&services->trackers, id, tracker, GFP_KERNEL | __GFP_NOWARN))
		farmem_tracker_put(tracker);
	else if (tracker)
		WRITE_ONCE(services->nr, services->nr + 1);
}

static void remove_services(struct farmem_attachment *att, bool all)
{
	struct farmem_services *services = &att->services;
	struct farmem_tracker *tracker;
	unsigned long id;

	if (!services->nr)
		return;
	xa_for_each(&services->trackers, id, tracker) {
		if (!all && is_service(att, tracker->memcg))
			continue;
		xa_erase(&services->trackers, id);
		WRITE_ONCE(services->nr, services->nr - 1);
		/* A trim may be at it. */
		for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
			farmem_tracker_set_budget(tracker, kind, FARMEM_NO_BUDGET);
		farmem_tracker_settle(tracker);
		farmem_tracker_put(tracker);
	}
	if (!services->nr)
		farmem_cache_ages_relax();
}

/* Nothing tells us of new cgroups, so each round looks. */
static void refresh_services(struct farmem_attachment *att)
{
	struct mem_cgroup *memcg = NULL;

	if (!att->services.nr)
		WRITE_ONCE(att->services.began, jiffies);
	remove_services(att, false);
	while ((memcg = kcall(mem_cgroup_iter)(att->memcg, memcg, NULL)))
		add_service(att, memcg);
}

/* A store that has never been read is probed, to learn how long that takes. */
static u64 read_time_of(struct farmem_backend *backend, bool needed)
{
	u64 ns = READ_ONCE(backend->store->read_ns);

	if (!ns && needed)
		farmem_health_probe(backend);
	return ns;
}

static void look_at_tiers(struct farmem_attachment *att, bool tracked)
{
	const struct farmem_placement placement = { .att = att };
	unsigned long room = max(farmem_tier_room(att), 0L);
	u64 read_ns = room ? FARMEM_NODE_MISS_NS : 0;

	farmem_for_each_tier(si, att, 0) {
		struct farmem_backend *backend = farmem_backend_of(si);

		if (!room)
			read_ns = read_time_of(backend, tracked);
		if (!farmem_backend_is_degraded(backend))
			room += farmem_place_room(&placement, si);
	}
	if (att->survey)
		read_ns = att->survey->backend ? read_time_of(att->survey->backend, true) :
						 att->survey->store->read_ns;
	WRITE_ONCE(att->outlook.read_ns, read_ns);
	WRITE_ONCE(att->outlook.room, room);
}

static void control_services(struct farmem_attachment *att)
{
	struct farmem_tracker *tracker;
	unsigned long id;
	bool due = false;

	kcall(mem_cgroup_flush_stats)(att->memcg);
	xa_for_each(&att->services.trackers, id, tracker) {
		farmem_tracker_update(tracker);
		farmem_controller_control(att, tracker);
		due |= farmem_tracker_settle(tracker) || !llist_empty(&tracker->picked);
		cond_resched();
	}
	if (due)
		queue_work(farmem_wq, &att->services.trim);
}

unsigned long farmem_services_tend(struct farmem_attachment *att)
{
	struct farmem_services *services = &att->services;
	bool tracked = farmem_is_controlled(att) || farmem_survey_covers(att->memcg);
	long wait = services->next_round - jiffies;

	if (!tracked)
		remove_services(att, true);
	if (wait <= 0) {
		wait = ROUND_INTERVAL;
		services->next_round = jiffies + wait;
		farmem_stalls_update(&att->outlook.stalls, att->memcg->css.cgroup);
		look_at_tiers(att, tracked);
		if (tracked) {
			refresh_services(att);
			control_services(att);
		}
	}
	return tracked ? wait : MAX_JIFFY_OFFSET;
}

/* One service that suffers is not to be hidden by the others, so the worst pressure is given. */
void farmem_services_describe(struct farmem_attachment *att, struct farmem_status *status)
{
	bool controlled = farmem_is_controlled(att);
	unsigned long id, budget = READ_ONCE(att->nested_usage);
	struct farmem_tracker *tracker;
	u32 worst = 0;

	farmem_for_each_tracker(tracker, att, id) {
		if (!READ_ONCE(tracker->memcg->css.nr_descendants))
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
			      max(budget, farmem_protection(att->memcg)) << PAGE_SHIFT);
}

int farmem_service_info(struct farmem_service_info *info)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		info->attachment_id ? farmem_attachment_get_id(info->attachment_id) :
				      farmem_observer_get();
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
	info->has_children = READ_ONCE(tracker->memcg->css.nr_descendants);
	cgroup_path(tracker->memcg->css.cgroup, info->path, sizeof(info->path));
	return 0;
}

int farmem_services_init(struct farmem_attachment *att)
{
	struct farmem_services *services = &att->services;

	xa_init(&services->trackers);
	INIT_WORK(&services->trim, farmem_trim_work);
	services->hand.looker = FARMEM_TRIM_HAND;
	services->next_round = jiffies;
	return farmem_stalls_init(&att->outlook.stalls);
}

void farmem_services_stop(struct farmem_attachment *att)
{
	disable_work_sync(&att->services.trim);
	remove_services(att, true);
}

void farmem_services_destroy(struct farmem_attachment *att)
{
	xa_destroy(&att->services.trackers);
	farmem_stalls_destroy(&att->outlook.stalls);
}

// SPDX-License-Identifier: GPL-2.0
#include "policy/policy.h"
#include "pressure/round.h"
#include "scan/scanner.h"
#include "service/services.h"
#include "tier/place.h"
#include "tier/tiers.h"

#define ROUND_INTERVAL (HZ / 2)

static bool is_service(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	guard(rcu)();
	return mem_cgroup_online(memcg) && farmem_scanned_by(memcg) == att;
}

/* Best effort: the pages of a cgroup without a tracker count for its parent. */
static void add_service(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	struct farmem_services *services = att->services;
	unsigned long id = farmem_memcg_id(memcg);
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
	struct farmem_services *services = att->services;
	struct farmem_tracker *tracker;
	unsigned long id;

	if (!services->nr)
		return;
	xa_for_each(&services->trackers, id, tracker) {
		if (!all && is_service(att, tracker->memcg))
			continue;
		xa_erase(&services->trackers, id);
		WRITE_ONCE(services->nr, services->nr - 1);
		/* Lift the budgets, to stop a trim that is working on this service. */
		for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
			farmem_tracker_set_budget(tracker, kind, FARMEM_NO_BUDGET);
		farmem_tracker_settle(tracker);
		farmem_tracker_put(tracker);
	}
	if (!services->nr)
		farmem_sweep_relax();
}

/* Linux does not notify us of new cgroups, so each round searches for them. */
static void refresh_services(struct farmem_attachment *att)
{
	if (!att->services->nr)
		WRITE_ONCE(att->services->began, jiffies);
	remove_services(att, false);
	farmem_for_each_memcg(memcg, att->memcg)
		add_service(att, memcg);
}

/* A store that has never been read is probed, to learn how long that takes. */
static u64 read_time_of(struct farmem_backend *backend, bool needed)
{
	u64 ns = backend->store ? READ_ONCE(backend->store->read_ns) : FARMEM_NODE_MISS_NS;

	if (!ns && needed)
		farmem_health_probe(backend);
	return ns;
}

static void update_outlook(struct farmem_attachment *att, bool tracked)
{
	const struct farmem_placement placement = { .att = att };
	unsigned long room = max(farmem_node_room(att), 0L);
	u64 read_ns = room ? FARMEM_NODE_MISS_NS : 0;

	farmem_for_each_tier(dev, att, 0) {
		struct farmem_backend *backend = farmem_backend_of(dev);

		if (!room)
			read_ns = read_time_of(backend, tracked);
		if (!farmem_backend_is_degraded(backend))
			room += farmem_place_room(&placement, dev);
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

	farmem_memcg_flush_stats(att->memcg, false);
	xa_for_each(&att->services->trackers, id, tracker) {
		farmem_tracker_update(tracker);
		farmem_controller_control(att, tracker);
		due |= farmem_tracker_settle(tracker) || !llist_empty(&tracker->picked);
		cond_resched();
	}
	if (due)
		queue_work(farmem_wq, &att->rounds->trim);
}

unsigned long farmem_round_if_due(struct farmem_attachment *att)
{
	bool tracked = farmem_is_controlled(att) || farmem_survey_covers(att->memcg);
	long wait = att->rounds->next - jiffies;

	if (!tracked)
		remove_services(att, true);
	if (wait <= 0) {
		wait = ROUND_INTERVAL;
		att->rounds->next = jiffies + wait;
		farmem_stalls_update(&att->outlook.stalls, att->memcg);
		update_outlook(att, tracked);
		if (tracked) {
			refresh_services(att);
			control_services(att);
		}
	}
	return tracked ? wait : MAX_JIFFY_OFFSET;
}

int farmem_rounds_init(struct farmem_attachment *att)
{
	struct farmem_rounds *rounds = att->rounds;

	xa_init(&att->services->trackers);
	rounds->att = att;
	INIT_WORK(&rounds->trim, farmem_trim_work);
	farmem_hand_init(&rounds->hand, FARMEM_WALK_TRIM);
	rounds->next = jiffies;
	return farmem_stalls_init(&att->outlook.stalls);
}

void farmem_rounds_stop(struct farmem_attachment *att)
{
	disable_work_sync(&att->rounds->trim);
	remove_services(att, true);
}

void farmem_rounds_destroy(struct farmem_attachment *att)
{
	xa_destroy(&att->services->trackers);
	farmem_stalls_destroy(&att->outlook.stalls);
}

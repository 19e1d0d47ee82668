// SPDX-License-Identifier: GPL-2.0
/*
 * When eviction runs, and how hard. Evictors keep a little room under the
 * budget, and serve the threads that wait because they met some limit anyway.
 */
#include <linux/mm.h>
#include <linux/psi.h>
#include <linux/sched/signal.h>

#include "core/switches.h"
#include "evict/evictor.h"
#include "evict/pipeline.h"
#include "evict/reclaim.h"
#include "tier/kept.h"
#include "tier/tiers.h"

#define MIN_BATCH_PAGES 32
#define MAX_FRUITLESS_BATCHES 4
#define LEARNING_LAPS 3
#define MIN_STALL (HZ / 50)
#define MAX_STALL HZ
/* A waiter may hold a lock that the evictors need, so it waits only while they make progress. */
#define PATIENCE HZ
/* PATIENCE is split into naps, so that a paused virtual machine is not taken for a hung backend. */
#define NAPS 10

/* A thread that sleeps until @pages have left @target. */
struct demand {
	struct list_head node;
	struct task_struct *task;
	struct mem_cgroup *target;
	unsigned long pages;
	unsigned long freed;
	enum farmem_wait_reason reason;
};

struct need {
	struct mem_cgroup *target; /* a reference */
	long pages;
	unsigned int batch;
	bool awaited;
	bool uncharge;
};

static bool is_stalled(struct farmem_attachment *att)
{
	struct farmem_evictors *evictors = att->evictors;

	if (farmem_is_closing(att))
		return true;
	return READ_ONCE(evictors->stall) &&
	       time_before(jiffies, READ_ONCE(evictors->stalled_until));
}

static void begin_stall(struct farmem_evictors *evictors)
{
	unsigned long time = clamp(READ_ONCE(evictors->stall) * 2, MIN_STALL, MAX_STALL);

	WRITE_ONCE(evictors->stalled_until, jiffies + time);
	WRITE_ONCE(evictors->stall, time);
}

static void end_stalls(struct farmem_evictors *evictors)
{
	if (READ_ONCE(evictors->stall))
		WRITE_ONCE(evictors->stall, 0);
}

static void start_evictor(struct farmem_evictors *evictors, unsigned int index)
{
	if (!test_bit(index, &evictors->running) && !test_and_set_bit(index, &evictors->running))
		queue_work(farmem_evict_wq, &evictors->evictor[index].work);
}

long farmem_evictors_kick(struct farmem_attachment *att)
{
	long room = farmem_room(att);

	if (room < farmem_headroom(att) && !is_stalled(att))
		start_evictor(att->evictors, 0);
	return room;
}

static void release_demand(struct demand *demand)
{
	list_del_init(&demand->node);
	wake_up_process(demand->task);
}

/* Each waiter gets the full credit, since all of them can use the room that it makes. */
void farmem_evictors_credit(struct farmem_attachment *att, struct mem_cgroup *target,
			    unsigned long pages)
{
	struct farmem_evictors *evictors = att->evictors;
	struct demand *demand, *next;

	if (list_empty(&evictors->demands))
		return;
	guard(spinlock)(&evictors->demands_lock);
	list_for_each_entry_safe(demand, next, &evictors->demands, node) {
		/* Pages freed for an ancestor's sake are still ours. */
		if (!farmem_memcg_within(att->memcg, demand->target) &&
		    !(target && farmem_memcg_within(target, demand->target)))
			continue;
		demand->freed += pages;
		if (demand->freed >= demand->pages)
			release_demand(demand);
	}
}

void farmem_evictors_credit_room(struct farmem_attachment *att, unsigned long pages)
{
	struct demand *demand, *next;

	guard(spinlock)(&att->evictors->demands_lock);
	list_for_each_entry_safe(demand, next, &att->evictors->demands, node) {
		demand->freed += demand->reason == FARMEM_WAIT_ROOM ? pages : 0;
		if (demand->freed >= demand->pages)
			release_demand(demand);
	}
}

static void release_waiters(struct farmem_evictors *evictors, struct mem_cgroup *target)
{
	struct demand *demand, *next;

	guard(spinlock)(&evictors->demands_lock);
	list_for_each_entry_safe(demand, next, &evictors->demands, node)
		if (!target || demand->target == target)
			release_demand(demand);
}

void farmem_evictors_release_waiters(struct farmem_attachment *att)
{
	release_waiters(att->evictors, NULL);
}

unsigned long farmem_evictors_wait(struct farmem_attachment *att, struct mem_cgroup *target,
				   unsigned long pages, enum farmem_wait_reason reason)
{
	struct demand demand = {
		.task = current, .target = target, .pages = pages, .reason = reason
	};
	struct farmem_evictors *evictors = att->evictors;
	int naps = NAPS;

	might_sleep();
	guard(spinlock)(&evictors->demands_lock);
	/* Under the lock, so that a stall which begins now finds us on the list. */
	if (is_stalled(att))
		return 0;
	list_add_tail(&demand.node, &evictors->demands);
	start_evictor(evictors, 0);
	while (!list_empty(&demand.node) && naps && !fatal_signal_pending(current)) {
		set_current_state(TASK_KILLABLE);
		spin_unlock(&evictors->demands_lock);
		naps -= !schedule_timeout(PATIENCE / NAPS);
		spin_lock(&evictors->demands_lock);
	}
	list_del(&demand.node);
	/* The backend may be hung. Spare the next thread the same wait. */
	if (!naps && !demand.freed)
		begin_stall(evictors);
	return demand.freed;
}

static unsigned long stall_for_room(struct farmem_attachment *att, long pages)
{
	unsigned long psi_flags, freed;

	farmem_count(att, budget_waits, 1);
	psi_memstall_enter(&psi_flags);
	freed = farmem_evictors_wait(att, att->memcg, max_t(long, pages, SWAP_CLUSTER_MAX),
				     FARMEM_WAIT_ROOM);
	psi_memstall_leave(&psi_flags);
	return freed;
}

bool farmem_wait_for_room(struct farmem_attachment *att, long pages, enum farmem_room_user user)
{
	bool promotion = user == FARMEM_ROOM_PROMOTION;
	long reserve = promotion ? farmem_headroom(att) / 2 : 0;
	long room = promotion ? farmem_near_room(att) : farmem_evictors_kick(att);
	long lacking = pages + reserve - room;

	if (likely(lacking <= 0))
		return true;
	if (user == FARMEM_ROOM_FAULT || user == FARMEM_ROOM_PREFETCH)
		lacking = min(lacking, pages);
	else if (room < -reserve)
		return false;
	if (user == FARMEM_ROOM_FAULT)
		return stall_for_room(att, lacking) >= lacking;
	return farmem_evictors_wait(att, att->memcg, lacking, FARMEM_WAIT_ROOM) >= lacking;
}

static long in_flight(struct farmem_evictors *evictors)
{
	long pages = 0;

	lockdep_assert_held(&evictors->demands_lock);
	for (int i = 0; i < FARMEM_MAX_EVICTORS; i++) {
		struct farmem_pipeline *pipeline = evictors->evictor[i].pipeline;

		pages += pipeline ? farmem_pipeline_pages(pipeline) : 0;
	}
	return pages;
}

static unsigned int batch_size(struct mem_cgroup *target)
{
	if (!farmem_switches.batching)
		return MIN_BATCH_PAGES;
	return clamp(farmem_memcg_usage(target) / 16, MIN_BATCH_PAGES, FARMEM_BATCH_PAGES);
}

/* What is still to be freed beyond the batches under way. Waiters come first. */
static bool find_need(struct farmem_attachment *att, struct need *need)
{
	struct farmem_evictors *evictors = att->evictors;
	long headroom = farmem_headroom(att);
	struct demand *demand;

	guard(spinlock)(&evictors->demands_lock);
	if (is_stalled(att))
		return false;
	*need = (struct need){
		.target = att->memcg,
		.pages = headroom - farmem_room(att),
		.uncharge = farmem_charge_room(att) < headroom,
	};
	demand = list_first_entry_or_null(&evictors->demands, struct demand, node);
	if (demand) {
		need->awaited = true;
		need->uncharge |= demand->reason != FARMEM_WAIT_ROOM;
		need->target = demand->target;
		need->pages = max_t(long, need->pages, demand->pages - demand->freed);
	}
	need->pages -= in_flight(evictors);
	if (need->pages <= 0)
		return false;
	if (demand && demand->reason == FARMEM_WAIT_EXACT)
		need->batch = min_t(long, FARMEM_BATCH_PAGES, need->pages);
	else
		need->batch = batch_size(need->target);
	farmem_memcg_hold(need->target);
	return true;
}

/*
 * Nothing can be freed, so the waiters go to Linux and perhaps its OOM killer.
 * Trouble with another cgroup's limit does not stop the work on our own.
 */
static void give_up(struct farmem_attachment *att, struct mem_cgroup *target)
{
	struct farmem_evictors *evictors = att->evictors;

	if (target != att->memcg)
		return release_waiters(evictors, target);
	begin_stall(evictors);
	release_waiters(evictors, NULL);
}

/* The node's coldest pages go to swap when it is full, or close to a limit of Linux's. */
static bool must_spill(struct farmem_attachment *att, const struct need *need)
{
	return farmem_has_swap(att) && READ_ONCE(att->node.usage) >= need->batch &&
	       READ_ONCE(att->evictors->spill_from) <= READ_ONCE(att->walker->scans) &&
	       (need->uncharge || farmem_node_room(att) < need->batch);
}

/* Returns whether any page left the node. */
static bool spill_node(struct farmem_pipeline *pipeline, const struct need *need)
{
	struct farmem_attachment *att = pipeline->att;
	struct farmem_hand *hand = &att->evictors->node_hand;
	unsigned long before = pipeline->freed;

	while (farmem_hand_gather(hand, pipeline, need->batch, need->pages) &&
	       !farmem_pipeline_gathered(pipeline))
		cond_resched();
	farmem_pipeline_drain(pipeline);
	farmem_node_recount(att, true);
	if (pipeline->freed != before)
		return true;
	WRITE_ONCE(att->evictors->spill_from, READ_ONCE(att->walker->scans) + 1);
	return false;
}

/*
 * A page that a tier refuses is not offered again, so a refused batch counts as progress. That
 * holds for LEARNING_LAPS only, since a program may rewrite its pages as fast as they are refused.
 */
static bool is_learning(struct farmem_evictor *evictor, unsigned long unwanted_before)
{
	return evictor->pipeline->unwanted != unwanted_before &&
	       READ_ONCE(evictor->att->evictors->hand.laps) - evictor->fruitful_lap < LEARNING_LAPS;
}

/* Returns false if the hands have nothing more to give. */
static bool evict_batch(struct farmem_evictor *evictor, const struct need *need)
{
	struct farmem_pipeline *pipeline = evictor->pipeline;
	struct farmem_attachment *att = evictor->att;
	unsigned long unwanted = pipeline->unwanted;
	unsigned int gathered;
	bool more;

	pipeline->target = need->target;
	pipeline->uncharge = need->uncharge;
	if (must_spill(att, need) && spill_node(pipeline, need) && need->uncharge)
		return true;
	more = farmem_hand_gather(&att->evictors->hand, pipeline, need->batch, need->pages);
	gathered = farmem_pipeline_gathered(pipeline);
	farmem_pipeline_push(pipeline);
	evictor->fruitless += gathered && !is_learning(evictor, unwanted);
	/*
	 * Use Linux's reclaim, which needs no mmap lock. Otherwise the few pages of other processes
	 * would count as progress.
	 */
	if (gathered < need->batch && farmem_hand_is_shut_out(&att->evictors->hand))
		farmem_reclaim_by_kernel(att, need->target, need->batch - gathered,
					 farmem_has_swap(att));
	return more && evictor->fruitless < MAX_FRUITLESS_BATCHES;
}

/* Linux would find the same pages unwanted, and would split huge ones and drop text meanwhile. */
static bool linux_may_do_better(struct farmem_pipeline *pipeline)
{
	return !(pipeline->shunned || pipeline->unwanted) ||
	       farmem_pipeline_placement(pipeline).at_limit;
}

/* With no free slot, the hand takes no huge page, so nothing else would drop kept copies. */
static bool free_slots(struct farmem_attachment *att, const struct need *need)
{
	bool freed = false;

	farmem_for_each_tier(dev, att, 0)
		freed |= farmem_kept_copies_make_way(att, dev, need->target, need->batch);
	return freed;
}

static void serve_need(struct farmem_evictor *evictor, const struct need *need)
{
	struct farmem_attachment *att = evictor->att;
	struct farmem_pipeline *pipeline = evictor->pipeline;
	unsigned long before = pipeline->freed;
	bool freed = farmem_reclaim_balance(att, &evictor->balance, need->target, need->batch);

	if (!freed && !evict_batch(evictor, need)) {
		farmem_pipeline_drain(pipeline);
		evictor->fruitless = 0;
		freed = pipeline->freed != before ||
			(linux_may_do_better(pipeline) &&
			 farmem_reclaim_by_kernel(att, need->target, need->batch,
						  farmem_has_swap(att)));
		if (!freed && !free_slots(att, need))
			give_up(att, need->target);
	}
	if (!freed && pipeline->freed == before)
		return;
	evictor->fruitless = 0;
	evictor->fruitful_lap = READ_ONCE(att->evictors->hand.laps);
	/* At memory.swap.max each fault frees one slot, which is too little to end the backoff. */
	if (pipeline->freed >= FARMEM_BATCH_PAGES)
		end_stalls(att->evictors);
}

/* Another evictor joins when threads are waiting and more than one batch is owed. */
static void call_for_help(struct farmem_evictor *evictor, const struct need *need)
{
	struct farmem_evictors *evictors = evictor->att->evictors;
	unsigned int next = evictor - evictors->evictor + 1;

	if (need->awaited && need->pages > need->batch &&
	    next < min(num_online_cpus() / 2 + 1, FARMEM_MAX_EVICTORS))
		start_evictor(evictors, next);
}

static void evict_while_needed(struct farmem_evictor *evictor)
{
	struct farmem_pipeline *pipeline = evictor->pipeline;
	struct need need;

	evictor->fruitful_lap = READ_ONCE(evictor->att->evictors->hand.laps);
	for (;;) {
		if (find_need(evictor->att, &need)) {
			call_for_help(evictor, &need);
			serve_need(evictor, &need);
			mem_cgroup_put(need.target);
		} else if (pipeline->nr_batches) {
			unsigned long before = pipeline->freed;

			farmem_pipeline_retire(pipeline);
			if (pipeline->freed != before)
				evictor->fruitless = 0;
		} else {
			break;
		}
		cond_resched();
	}
	if (!is_stalled(evictor->att))
		end_stalls(evictor->att->evictors);
}

static void set_pipeline(struct farmem_evictor *evictor, struct farmem_pipeline *pipeline)
{
	guard(spinlock)(&evictor->att->evictors->demands_lock);
	WRITE_ONCE(evictor->pipeline, pipeline);
}

static void evictor_work(struct work_struct *work)
{
	struct farmem_evictor *evictor = container_of(work, struct farmem_evictor, work);
	struct farmem_attachment *att = evictor->att;
	struct farmem_evictors *evictors = att->evictors;
	struct farmem_pipeline *pipeline =
		__farmem_pipeline_create(att, evictor == evictors->evictor);
	struct need need;

	if (pipeline) {
		set_pipeline(evictor, pipeline);
		evict_while_needed(evictor);
		set_pipeline(evictor, NULL);
		farmem_pipeline_destroy(pipeline);
	}
	clear_bit(evictor - evictors->evictor, &evictors->running);
	/* A new waiter may have seen our bit still set. The lock in find_need() orders the two. */
	if (find_need(att, &need)) {
		mem_cgroup_put(need.target);
		start_evictor(evictors, 0);
	}
}

void farmem_evictors_init(struct farmem_attachment *att)
{
	struct farmem_evictors *evictors = att->evictors;

	spin_lock_init(&evictors->demands_lock);
	INIT_LIST_HEAD(&evictors->demands);
	evictors->hand.kind = FARMEM_WALK_EVICT;
	evictors->node_hand.kind = FARMEM_WALK_SPILL;
	for (int i = 0; i < FARMEM_MAX_EVICTORS; i++) {
		evictors->evictor[i].att = att;
		INIT_WORK(&evictors->evictor[i].work, evictor_work);
	}
}

void farmem_evictors_stop(struct farmem_attachment *att)
{
	for (int i = 0; i < FARMEM_MAX_EVICTORS; i++)
		disable_work_sync(&att->evictors->evictor[i].work);
}

size_t farmem_evictors_bytes(struct farmem_attachment *att)
{
	size_t bytes = 0;

	for (int i = 0; i < FARMEM_MAX_EVICTORS; i++)
		if (READ_ONCE(att->evictors->evictor[i].pipeline))
			bytes += kmalloc_size_roundup(sizeof(struct farmem_pipeline));
	return bytes;
}

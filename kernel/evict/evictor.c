// SPDX-License-Identifier: GPL-2.0
/* The workers that serve the needs of demand.c, a batch at a time. */
#include <linux/mm.h>

#include "core/meter.h"
#include "core/switches.h"
#include "evict/demand.h"
#include "evict/pipeline.h"
#include "evict/reclaim.h"
#include "mm/compat/preempt.h"
#include "tier/kept.h"
#include "tier/tiers.h"

#define MAX_FRUITLESS_BATCHES 4
#define LEARNING_LAPS 3
#define SIBLING_WAIT (HZ / 10)

static_assert(FARMEM_MAX_BATCH_PAGES == FARMEM_BATCH_PAGES);

void farmem_evictor_start(struct farmem_evictors *evictors, unsigned int index)
{
	if (!test_bit(index, &evictors->running) && !test_and_set_bit(index, &evictors->running))
		queue_work_node(READ_ONCE(evictors->nid), farmem_evict_wq,
				&evictors->evictor[index].work);
}

long farmem_evictors_in_flight(struct farmem_evictors *evictors)
{
	unsigned long running = READ_ONCE(evictors->running);
	long pages = 0;
	unsigned int i;

	lockdep_assert_held(&evictors->demands_lock);
	for_each_set_bit(i, &running, FARMEM_MAX_EVICTORS) {
		struct farmem_pipeline *pipeline = evictors->evictor[i].pipeline;

		if (pipeline)
			pages += max_t(long, farmem_pipeline_pages(pipeline),
				       data_race(pipeline->writing) +
					       READ_ONCE(evictors->evictor[i].promised));
	}
	return pages;
}

/* A payer with part of a CPU gets small batches, since a batch is billed only once it is done. */
static unsigned int batch_size(const struct farmem_need *need, unsigned int cpu_limit)
{
	long most = FARMEM_BATCH_PAGES * min(cpu_limit, FARMEM_ONE_CPU) / FARMEM_ONE_CPU;

	most = max(most, FARMEM_MIN_BATCH_PAGES);
	if (need->exact)
		return min(most, need->pages);
	if (!farmem_switches.batching)
		return FARMEM_MIN_BATCH_PAGES;
	return farmem_batch_pages(farmem_memcg_usage(need->target), most);
}

/* The node's coldest pages go to swap when it is full, or close to a limit of Linux's. */
static bool must_spill(struct farmem_attachment *att, const struct farmem_need *need)
{
	return farmem_has_swap(att) && READ_ONCE(att->node.usage) >= need->batch &&
	       READ_ONCE(att->evictors->spill_from) <= READ_ONCE(att->walker->scans) &&
	       (need->uncharge || farmem_node_room(att) < need->batch);
}

/* Returns whether any page left the node. */
static bool spill_node(struct farmem_pipeline *pipeline, const struct farmem_need *need)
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
static bool evict_batch(struct farmem_evictor *evictor, const struct farmem_need *need)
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
	WRITE_ONCE(evictor->promised, 0);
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
static bool free_slots(struct farmem_attachment *att, const struct farmem_need *need)
{
	bool freed = false;

	farmem_for_each_tier(dev, att, 0)
		freed |= farmem_kept_copies_make_way(att, dev, need->target, need->batch);
	return freed;
}

static bool any_pipeline_has_pages(struct farmem_evictors *evictors)
{
	guard(spinlock)(&evictors->demands_lock);
	for (int i = 0; i < FARMEM_MAX_EVICTORS; i++)
		if (evictors->evictor[i].pipeline &&
		    farmem_pipeline_pages(evictors->evictor[i].pipeline))
			return true;
	return false;
}

/*
 * The other evictors may have isolated all the pages that can leave. To give up would then release
 * the waiters just before those pages are freed. Returns whether there were any, and they are done.
 */
static bool await_siblings(struct farmem_evictors *evictors)
{
	long waited;

	for (waited = 0; any_pipeline_has_pages(evictors); waited++) {
		if (waited == SIBLING_WAIT)
			return false;
		schedule_timeout_idle(1);
	}
	return waited;
}

static void serve_need(struct farmem_evictor *evictor, const struct farmem_need *need)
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
		if (!freed && !free_slots(att, need) && !await_siblings(att->evictors))
			farmem_evictors_give_up(att, need->target);
	}
	if (!freed && pipeline->freed == before)
		return;
	evictor->fruitless = 0;
	evictor->fruitful_lap = READ_ONCE(att->evictors->hand.laps);
	/* At memory.swap.max each fault frees one slot, which is too little to end the backoff. */
	if (pipeline->freed >= FARMEM_BATCH_PAGES)
		farmem_evictors_end_stalls(att->evictors);
}

static void serve_neighbours(struct farmem_attachment *att, const struct farmem_need *need)
{
	if (!farmem_reclaim_by_kernel(att, need->target, need->batch, true))
		farmem_evictors_give_up(att, need->target);
}

static void take_on(struct farmem_evictor *evictor, struct farmem_need *need)
{
	struct farmem_attachment *att = evictor->att;
	unsigned int next = evictor - att->evictors->evictor + 1;
	unsigned int cpu_limit = farmem_cpu_limit(need->payer);

	if (need->answered)
		WRITE_ONCE(*need->answered, 0);
	need->batch = batch_size(need, cpu_limit);
	/* Or else all the evictors would start, and each would gather the same missing batch. */
	WRITE_ONCE(evictor->promised, need->batch);
	/* Another evictor joins when the need is urgent and more than one batch is owed. */
	if (need->urgent && need->pages > need->batch && cpu_limit / FARMEM_ONE_CPU >= next &&
	    next < min(num_online_cpus() / 2 + 1, FARMEM_MAX_EVICTORS))
		farmem_evictor_start(att->evictors, next);
	if (farmem_reclaim_falls_to(att, need->target))
		serve_need(evictor, need);
	else
		serve_neighbours(att, need);
	WRITE_ONCE(evictor->promised, 0);
}

static void evict_while_needed(struct farmem_evictor *evictor, struct farmem_meter *meter)
{
	struct farmem_pipeline *pipeline = evictor->pipeline;
	struct farmem_need need;

	evictor->fruitful_lap = READ_ONCE(evictor->att->evictors->hand.laps);
	for (;;) {
		if (farmem_need_find(evictor->att, &need)) {
			if (farmem_work_for(meter, need.payer))
				take_on(evictor, &need);
			farmem_need_put(&need);
		} else if (pipeline->nr_batches) {
			unsigned long before = pipeline->freed;

			farmem_pipeline_retire(pipeline);
			if (pipeline->freed != before)
				evictor->fruitless = 0;
		} else {
			break;
		}
		farmem_cond_resched();
	}
	if (!farmem_evictors_are_stalled(evictor->att))
		farmem_evictors_end_stalls(evictor->att->evictors);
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
	CLASS(farmem_meter, meter)(att);
	struct farmem_pipeline *pipeline =
		__farmem_pipeline_create(att, evictor == evictors->evictor);
	struct farmem_need need;

	if (pipeline) {
		set_pipeline(evictor, pipeline);
		evict_while_needed(evictor, &meter);
		set_pipeline(evictor, NULL);
		farmem_pipeline_destroy(pipeline);
	}
	clear_bit(evictor - evictors->evictor, &evictors->running);
	/* A new waiter or asker may have seen our bit still set. Pairs with ask() in demand.c. */
	smp_mb__after_atomic();
	if (farmem_need_find(att, &need)) {
		farmem_need_put(&need);
		farmem_evictor_start(evictors, 0);
	}
}

void farmem_evictors_init(struct farmem_attachment *att)
{
	struct farmem_evictors *evictors = att->evictors;

	spin_lock_init(&evictors->demands_lock);
	INIT_LIST_HEAD(&evictors->demands);
	evictors->nid = NUMA_NO_NODE;
	farmem_hand_init(&evictors->hand, FARMEM_WALK_EVICT);
	farmem_hand_init(&evictors->node_hand, FARMEM_WALK_SPILL);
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

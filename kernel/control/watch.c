// SPDX-License-Identifier: GPL-2.0
/* The watch polls for changes that Linux does not report, and starts an attachment's workers. */
#include "control/life.h"
#include "core/meter.h"
#include "tier/tiers.h"

/* Linux does not call us when a limit changes, or when one cgroup charges memory to another. */
#define WATCH_GROWING (HZ / 100) /* while a nested attachment grows, which --local leaves out */
#define WATCH_STEADY (HZ / 5)
#define WATCH_UNLIMITED HZ

static bool is_running(struct work_struct *work)
{
	return work_busy(work) & WORK_BUSY_RUNNING;
}

/* Checks in ascending order, since each evictor can start the next. */
static bool has_busy_evictor(struct farmem_attachment *att)
{
	for (int i = 0; i < FARMEM_MAX_EVICTORS; i++)
		if (work_busy(&att->evictors->evictor[i].work))
			return true;
	return false;
}

/*
 * Tells the workers to stop, and returns whether they have, with no page left in a pipeline.
 * One that starts afterwards does nothing.
 */
bool farmem_attachment_quiesce(struct farmem_attachment *att)
{
	cmpxchg(&att->state, FARMEM_ACTIVE, FARMEM_DRAINING);
	farmem_evictors_release_waiters(att);
	/* The scanner is always pending, on its timer, and faults go on queueing prefetches. */
	return !has_busy_evictor(att) && !is_running(&att->scanner->work.work) &&
	       !work_busy(&att->requests->work.work) && !is_running(&att->prefetcher->work) &&
	       !farmem_prefetcher_is_reading(att) && !is_running(&att->rounds->trim);
}

static long usage_of(void *unused, struct mem_cgroup *memcg)
{
	return farmem_memcg_usage(memcg);
}

/* Linux does not report changes in these, so read them again before the evictors decide. */
static void recount_usage(struct farmem_attachment *att)
{
	WRITE_ONCE(att->nested_usage, farmem_sum_nested(att, usage_of, NULL));
	farmem_node_recount(att, false);
}

/*
 * Whether no page is on its way in or out, and none is due to leave. Evictors that rest because
 * they can free nothing count as idle. Each worker is checked before those that it can start.
 */
bool farmem_attachment_is_idle(struct farmem_attachment *att)
{
	if (is_running(&att->scanner->work.work) || work_busy(&att->requests->work.work) ||
	    READ_ONCE(att->prefetcher->used) || work_busy(&att->prefetcher->work) ||
	    work_busy(&att->rounds->trim))
		return false;
	recount_usage(att);
	return !farmem_evictors_tend(att, true) && !has_busy_evictor(att);
}

void farmem_watch_work(struct work_struct *work)
{
	struct farmem_attachment *att = container_of(work, struct farmem_attachment, watch.work);
	CLASS(farmem_meter, meter)(att);
	long nested_usage = READ_ONCE(att->nested_usage), budget;
	unsigned long next_round;

	if (farmem_memcg_is_gone(att->memcg))
		farmem_attachments_reap();
	recount_usage(att);
	farmem_policy_tend(att);
	budget = farmem_budget(att);
	/* A policy would fetch what the controller has sent away. */
	if (budget != att->life->watched_budget && !farmem_is_controlled(att))
		farmem_policy_budget_changed(att, att->life->watched_budget);
	next_round = farmem_round_if_due(att);
	farmem_evictors_tend(att, false);

	if (budget == FARMEM_NO_BUDGET)
		att->life->watch_delay = WATCH_UNLIMITED;
	else if (READ_ONCE(att->nested_usage) > nested_usage)
		att->life->watch_delay = WATCH_GROWING;
	else
		att->life->watch_delay =
			clamp(att->life->watch_delay * 2, WATCH_GROWING, WATCH_STEADY);
	att->life->watched_budget = budget;
	queue_delayed_work(farmem_wq, &att->watch, min(att->life->watch_delay, next_round));
}

// SPDX-License-Identifier: GPL-2.0
/*
 * What is wanted of the evictors, and who pays for it. A thread that must have room waits with a
 * demand. A cgroup that has only eaten into the headroom becomes an asker, and goes on.
 */
#include <linux/sched/signal.h>

#include "core/meter.h"
#include "evict/demand.h"
#include "mm/swapout.h"

#define MIN_STALL (HZ / 50)
#define MAX_STALL HZ
/* A waiter may hold a lock that the evictors need, so it waits only while they make progress. */
#define PATIENCE HZ
/* PATIENCE is split into naps, so that a paused virtual machine is not taken for a hung backend. */
#define NAPS 10
#define NAP (PATIENCE / NAPS)
/* The longest that a waiter sits out its payer's debt. It then goes on, at its own expense. */
#define MAX_RESTED (5 * HZ)
#define CHILDREN_INTERVAL (HZ / 2)

/* A thread that sleeps until @pages have left @target. */
struct demand {
	struct list_head node;
	struct task_struct *task;
	struct mem_cgroup *target;
	struct mem_cgroup *payer;
	unsigned long pages;
	unsigned long freed;
	int naps; /* left */
	long may_rest; /* left, in jiffies */
	enum farmem_wait_reason reason;
};

bool farmem_evictors_are_stalled(struct farmem_attachment *att)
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

void farmem_evictors_end_stalls(struct farmem_evictors *evictors)
{
	if (READ_ONCE(evictors->stall))
		WRITE_ONCE(evictors->stall, 0);
}

static unsigned int place_of(struct mem_cgroup *memcg)
{
	return farmem_memcg_short_id(memcg) % FARMEM_MAX_ASKERS;
}

/* Whether the evictors have lately given up on a limit of another cgroup than the attached one. */
static bool is_hopeless(struct farmem_evictors *evictors, struct mem_cgroup *target)
{
	struct farmem_hopeless *hopeless = &evictors->hopeless[place_of(target)];

	return READ_ONCE(hopeless->id) == farmem_memcg_short_id(target) &&
	       jiffies - READ_ONCE(hopeless->since) < MAX_STALL;
}

/*
 * The cgroup's pages and page tables are most likely on the nodes where its threads run. So is an
 * evictor then, even if the watch or another evictor starts it.
 */
static void note_node(struct farmem_evictors *evictors)
{
	if (!(current->flags & PF_KTHREAD) && READ_ONCE(evictors->nid) != numa_node_id())
		WRITE_ONCE(evictors->nid, numa_node_id());
}

static void ask(struct farmem_attachment *att, struct mem_cgroup *memcg,
		const struct farmem_margin *margin)
{
	unsigned short *asker = &att->evictors->askers[place_of(memcg)];

	if (!margin->target || farmem_evictors_are_stalled(att) ||
	    is_hopeless(att->evictors, margin->target))
		return;
	/* The barrier pairs with the one in evictor_work(): it sees us, or we see that it has ended. */
	if (READ_ONCE(*asker) != farmem_memcg_short_id(memcg))
		smp_store_mb(*asker, farmem_memcg_short_id(memcg));
	if (test_bit(0, &att->evictors->running) || farmem_payer_rest(memcg))
		return;
	note_node(att->evictors);
	farmem_evictor_start(att->evictors, 0);
}

struct farmem_margin farmem_evictors_kick(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	struct farmem_margin margin = farmem_margin(att, memcg);

	ask(att, memcg, &margin);
	return margin;
}

static bool has_askers(struct farmem_evictors *evictors, const unsigned short *except)
{
	for (int i = 0; i < FARMEM_MAX_ASKERS; i++)
		if (&evictors->askers[i] != except && READ_ONCE(evictors->askers[i]))
			return true;
	return false;
}

/* A child may have come to its limit before the attachment began, or have been given a lower one. */
static void tend_children(struct farmem_attachment *att)
{
	farmem_for_each_memcg(memcg, att->memcg) {
		struct farmem_margin margin;

		if (memcg == att->memcg || farmem_memcg_limits(memcg).limit == FARMEM_NO_LIMIT ||
		    farmem_memcg_is_gone(memcg) || !farmem_attachment_covers(att, memcg))
			continue;
		margin = farmem_margin(att, memcg);
		if (margin.target == memcg)
			ask(att, memcg, &margin);
	}
}

bool farmem_evictors_tend(struct farmem_attachment *att, bool thoroughly)
{
	struct farmem_evictors *evictors = att->evictors;
	struct farmem_margin margin = farmem_margin(att, att->memcg);
	struct farmem_need need;

	/* Or else a child that is over its cpu.max would have its work done for nothing. */
	if (!has_askers(evictors, NULL) || margin.room < -2 * FARMEM_OVERDRAFT)
		ask(att, att->memcg, &margin);
	if (thoroughly || jiffies - READ_ONCE(evictors->children_tended) >= CHILDREN_INTERVAL) {
		WRITE_ONCE(evictors->children_tended, jiffies);
		tend_children(att);
	}
	if (!has_askers(evictors, NULL) || farmem_evictors_are_stalled(att))
		return false;
	if (farmem_need_find(att, &need)) {
		farmem_need_put(&need);
		farmem_evictor_start(evictors, 0);
	}
	return has_askers(evictors, NULL);
}

static void release_demand(struct demand *demand)
{
	list_del_init(&demand->node);
	wake_up_process(demand->task);
}

/*
 * Room goes first come, first served, or one freed huge page would admit one for each thread. Linux
 * checks its own limits again, so each thread that waits at one of those gets the full credit.
 */
static void credit_demand(struct demand *demand, unsigned long pages, unsigned long *room)
{
	if (demand->reason == FARMEM_WAIT_ROOM) {
		pages = min(*room, demand->pages - demand->freed);
		*room -= pages;
		demand->naps = NAPS;
	}
	demand->freed += pages;
	if (demand->freed >= demand->pages)
		release_demand(demand);
}

void farmem_evictors_credit(struct farmem_attachment *att, struct mem_cgroup *source,
			    unsigned long pages)
{
	struct farmem_evictors *evictors = att->evictors;
	struct demand *demand, *next;
	unsigned long room = pages;

	if (!pages || list_empty(&evictors->demands))
		return;
	guard(spinlock)(&evictors->demands_lock);
	list_for_each_entry_safe(demand, next, &evictors->demands, node)
		if (farmem_memcg_within(source, demand->target))
			credit_demand(demand, pages, &room);
}

void farmem_evictors_credit_room(struct farmem_attachment *att, unsigned long pages)
{
	struct demand *demand, *next;
	unsigned long room = pages;

	guard(spinlock)(&att->evictors->demands_lock);
	list_for_each_entry_safe(demand, next, &att->evictors->demands, node)
		if (pages && demand->reason == FARMEM_WAIT_ROOM && demand->target == att->memcg)
			credit_demand(demand, pages, &room);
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

/* Trouble with another cgroup's limit does not stop the work on our own. */
void farmem_evictors_give_up(struct farmem_attachment *att, struct mem_cgroup *target)
{
	struct farmem_hopeless *hopeless = &att->evictors->hopeless[place_of(target)];

	if (target == att->memcg) {
		begin_stall(att->evictors);
		return release_waiters(att->evictors, NULL);
	}
	WRITE_ONCE(hopeless->since, jiffies);
	WRITE_ONCE(hopeless->id, farmem_memcg_short_id(target));
	release_waiters(att->evictors, target);
}

/*
 * Returns whether to go on waiting. While the payer is over its cpu.max the evictors do nothing for
 * it, which is no sign of a hang.
 */
static bool nap(struct farmem_evictors *evictors, struct demand *demand)
{
	long rest = farmem_payer_rest(demand->payer), unslept;

	lockdep_assert_held(&evictors->demands_lock);
	if (rest > demand->may_rest || fatal_signal_pending(current))
		return false;
	if (!rest)
		farmem_evictor_start(evictors, 0);
	set_current_state(TASK_KILLABLE);
	spin_unlock(&evictors->demands_lock);
	unslept = schedule_timeout(rest ?: NAP);
	spin_lock(&evictors->demands_lock);
	if (rest)
		demand->may_rest -= rest;
	else if (!unslept)
		demand->naps--;
	return demand->naps && !list_empty(&demand->node);
}

unsigned long farmem_evictors_wait(struct farmem_attachment *att, struct mem_cgroup *target,
				   struct mem_cgroup *payer, unsigned long pages,
				   enum farmem_wait_reason reason)
{
	struct farmem_evictors *evictors = att->evictors;
	struct demand demand = {
		.task = current,
		.target = target,
		.payer = payer,
		.pages = pages,
		.naps = NAPS,
		/* A worker has other payers to serve. */
		.may_rest = current->flags & PF_WQ_WORKER ? 0 : MAX_RESTED,
		.reason = reason,
	};

	might_sleep();
	guard(spinlock)(&evictors->demands_lock);
	/* Under the lock, so that a stall which begins now finds us on the list. */
	if (farmem_evictors_are_stalled(att) ||
	    (reason == FARMEM_WAIT_ROOM && is_hopeless(evictors, target)))
		return 0;
	note_node(evictors);
	list_add_tail(&demand.node, &evictors->demands);
	while (nap(evictors, &demand))
		;
	list_del(&demand.node);
	/* The backend may be hung. Spare the next thread the same wait. */
	if (!demand.naps && !demand.freed)
		begin_stall(evictors);
	return demand.freed;
}

/* What the demands from @first on still lack at its target. */
static long owed_at_target(struct farmem_evictors *evictors, struct demand *first)
{
	struct demand *demand = first;
	long pages = first->pages - first->freed;

	if (first->reason != FARMEM_WAIT_ROOM)
		return pages;
	list_for_each_entry_continue(demand, &evictors->demands, node)
		if (demand->reason == FARMEM_WAIT_ROOM && demand->target == first->target &&
		    !farmem_payer_rest(demand->payer))
			pages += demand->pages - demand->freed;
	return pages;
}

static bool find_demanded(struct farmem_attachment *att, struct farmem_need *need, long in_flight)
{
	struct demand *demand;

	list_for_each_entry(demand, &att->evictors->demands, node) {
		struct farmem_margin margin;
		long lacking;

		if (farmem_payer_rest(demand->payer)) {
			demand->naps = NAPS;
			continue;
		}
		margin = farmem_margin(att, demand->target);
		lacking = margin.target == demand->target ? margin.lacking : 0;
		*need = (struct farmem_need){
			.target = demand->target,
			.payer = demand->payer,
			.pages = max(lacking, owed_at_target(att->evictors, demand)) - in_flight,
			.urgent = true,
			.exact = demand->reason == FARMEM_WAIT_EXACT,
			.uncharge = demand->reason != FARMEM_WAIT_ROOM ||
				    demand->target != att->memcg || (lacking && margin.uncharge),
		};
		farmem_memcg_hold(need->payer);
		return true;
	}
	return false;
}

/*
 * An asker pays until its own limit has its headroom. Under a limit that it shares, it pays for a
 * batch each time that it asks, unless that limit is within the attachment and nobody else asks.
 */
static bool pays_for_all(struct farmem_attachment *att, const struct farmem_need *need,
			 const unsigned short *asker)
{
	return need->target == need->payer ||
	       (farmem_memcg_within(need->target, att->memcg) && !has_askers(att->evictors, asker));
}

/*
 * Whether over half of the headroom is gone, and it could hold another evictor's batch. Waiters are
 * too late a sign: each batch wakes them all, just before its evictor looks for the next need.
 */
static bool is_falling_behind(const struct farmem_margin *margin, long in_flight)
{
	long headroom = margin->lacking + margin->room;

	return margin->lacking > headroom / 2 && headroom - in_flight > FARMEM_BATCH_PAGES;
}

static bool find_asked(struct farmem_attachment *att, struct farmem_need *need,
		       unsigned short *asker, long in_flight)
{
	unsigned short id = READ_ONCE(*asker);
	struct mem_cgroup *payer = id ? farmem_memcg_find(id) : NULL;
	struct farmem_margin margin = {};

	if (payer && farmem_attachment_covers(att, payer))
		margin = farmem_margin(att, payer);
	if (!margin.target || is_hopeless(att->evictors, margin.target)) {
		if (id)
			cmpxchg(asker, id, 0);
		return false;
	}
	if (margin.lacking <= in_flight || farmem_payer_rest(payer) || !farmem_memcg_tryget(payer))
		return false;
	*need = (struct farmem_need){
		.target = margin.target,
		.payer = payer,
		.pages = margin.lacking - in_flight,
		.urgent = is_falling_behind(&margin, in_flight),
		.uncharge = margin.uncharge,
	};
	need->answered = pays_for_all(att, need, asker) ? NULL : asker;
	return true;
}

/* Waiters come first, and then the askers in turn. */
bool farmem_need_find(struct farmem_attachment *att, struct farmem_need *need)
{
	struct farmem_evictors *evictors = att->evictors;
	long in_flight;
	bool found;

	guard(spinlock)(&evictors->demands_lock);
	guard(rcu)();
	if (farmem_evictors_are_stalled(att))
		return false;
	in_flight = farmem_evictors_in_flight(evictors);
	found = find_demanded(att, need, in_flight);
	if (found && need->pages <= 0) {
		mem_cgroup_put(need->payer);
		found = false;
	}
	for (int i = 0; !found && i < FARMEM_MAX_ASKERS; i++) {
		evictors->last_asker = (evictors->last_asker + 1) % FARMEM_MAX_ASKERS;
		found = find_asked(att, need, &evictors->askers[evictors->last_asker], in_flight);
	}
	if (found)
		farmem_memcg_hold(need->target);
	return found;
}

void farmem_need_put(struct farmem_need *need)
{
	mem_cgroup_put(need->target);
	mem_cgroup_put(need->payer);
}

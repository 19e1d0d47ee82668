// SPDX-License-Identifier: GPL-2.0
/* Calling the hooks, and checking what they chose. */
#include <linux/random.h>
#include <linux/sched/clock.h>

#include "common/paging/eviction.h"
#include "core/counters.h"
#include "extent/lookup.h"
#include "extent/walk.h"
#include "policy/policy.h"
#include "tier/tiers.h"

/* One slow call may be a paused VM or a preempted CPU. Several in a row are the policy's fault. */
#define SLOW_CALL (HZ / 20)
#define MAX_SLOW_CALLS 8
/* Of the calls for single pages, one in up to so many is timed. The clock costs as much as some do. */
#define MAX_UNTIMED_CALLS 64

/* Under RCU. A policy that failed gets no more calls, even before it is taken out. */
static struct farmem_policy *running(struct farmem_policy_slot *slot)
{
	struct farmem_policy *policy = rcu_dereference(slot->running);

	return policy && !READ_ONCE(policy->failed) ? policy : NULL;
}

/* running(), with the RCU read lock held to the end of the scope. */
DEFINE_CLASS(running_rcu, struct farmem_policy *, ((void)_T, rcu_read_unlock()),
	     (rcu_read_lock(), running(slot)), struct farmem_policy_slot *slot)

static bool is_concurrent(const struct farmem_policy *policy)
{
	return !policy || (policy->ops->flags & FARMEM_CONCURRENT);
}

struct turn {
	struct farmem_policy *policy;
	struct mutex *held;
};

/* The policy is looked up again after the wait, since only RCU keeps it. */
static struct turn begin_turn(struct farmem_policy_slot *slot)
{
	struct farmem_policy *policy;

	rcu_read_lock();
	policy = running(slot);
	if (is_concurrent(policy))
		return (struct turn){ policy };
	rcu_read_unlock();
	mutex_lock(&slot->turn);
	rcu_read_lock();
	return (struct turn){ running(slot), &slot->turn };
}

static void end_turn(struct turn turn)
{
	rcu_read_unlock();
	if (turn.held)
		mutex_unlock(turn.held);
}

/* As running_rcu, for the hooks that must take turns unless the policy is concurrent. */
DEFINE_CLASS(turn, struct turn, end_turn(_T), begin_turn(slot), struct farmem_policy_slot *slot)

static noinline void note_slow_call(struct farmem_policy *policy, u8 *count)
{
	static const char reason[] = "its hooks kept taking more than 50 ms";
	u8 slow_calls = READ_ONCE(*count);

	WRITE_ONCE(*count, slow_calls + 1);
	if (slow_calls + 1 >= MAX_SLOW_CALLS)
		farmem_policy_fail(policy, reason, sizeof(reason));
}

static void check_time(struct farmem_policy *policy, u8 *count, unsigned long start)
{
	if (unlikely(time_after(jiffies, start + SLOW_CALL)))
		note_slow_call(policy, count);
	else if (unlikely(READ_ONCE(*count)))
		WRITE_ONCE(*count, 0);
}

/* The clock is the CPU's own, and the thread may have moved to another. */
static noinline void add_time(struct farmem_policy *policy, u64 began, unsigned int calls)
{
	s64 ns = local_clock() - began;

	this_cpu_add(policy->time->ns, max(ns, 0) * calls);
}

/* Returns the calls that this one stands for. At random, so that no pattern of calls can hide. */
static noinline unsigned int begin_sample(struct farmem_policy *policy)
{
	unsigned int skip = get_random_u8() % MAX_UNTIMED_CALLS;

	this_cpu_write(policy->time->skip, skip);
	return skip + 1;
}

/* Runs @statement, which calls @hook, and adds its time @calls times to the policy's. */
#define run_hook(policy, hook, calls, statement)                       \
	do {                                                           \
		unsigned long start = jiffies;                         \
		unsigned int weight = (calls);                         \
		u64 began = weight ? local_clock() : 0;                \
                                                                       \
		statement;                                             \
		if (weight)                                            \
			add_time(policy, began, weight);               \
		check_time(policy, &(policy)->slow_calls.hook, start); \
	} while (0)

static __always_inline unsigned int sample(struct farmem_policy *policy)
{
	return unlikely(this_cpu_dec_return(policy->time->skip) < 0) ? begin_sample(policy) : 0;
}

#define call(policy, hook, args...) \
	run_hook(policy, hook, 1, (policy)->ops->hook(&(policy)->group, ##args))
#define call_for_page(policy, hook, args...) \
	run_hook(policy, hook, sample(policy), (policy)->ops->hook(&(policy)->group, ##args))

static unsigned int nr_tiers(struct farmem_attachment *att)
{
	return farmem_has_node(att) + farmem_nr_swap_tiers(att);
}

void farmem_policy_update_group(struct farmem_policy *policy)
{
	struct farmem_attachment *att = policy->att;
	struct farmem_group *group = &policy->group;
	unsigned long budget = farmem_budget(att);
	struct farmem_counters counters;

	/* Two updates at once could make a count go backwards. */
	guard(spinlock)(&policy->update_lock);
	farmem_sum_percpu(&counters, &att->stats->counters, sizeof(counters));
	WRITE_ONCE(group->usage, farmem_near_usage(att));
	WRITE_ONCE(group->node_usage, READ_ONCE(att->node.usage));
	WRITE_ONCE(group->promoted, counters.promoted_pages);
	WRITE_ONCE(group->budget, budget == FARMEM_NO_BUDGET ? U64_MAX : budget);
	WRITE_ONCE(group->faults, counters.faults);
	WRITE_ONCE(group->evicted, counters.evicted_pages);
	WRITE_ONCE(group->prefetched, counters.prefetched_pages);
	WRITE_ONCE(group->prefetch_hits, counters.prefetch_hits);
	WRITE_ONCE(group->prefetch_wasted, counters.prefetch_wasted);
	WRITE_ONCE(group->scans, counters.scans);
	WRITE_ONCE(group->laps, READ_ONCE(att->laps));
	WRITE_ONCE(group->stall_ns, READ_ONCE(att->outlook.stalls.memory_ns));
	WRITE_ONCE(group->backend_read_ns, READ_ONCE(att->outlook.read_ns));
	WRITE_ONCE(group->backend_room, READ_ONCE(att->outlook.room));
	WRITE_ONCE(group->nr_tiers, nr_tiers(att));
}

void farmem_policy_update(struct farmem_attachment *att)
{
	CLASS(running_rcu, policy)(att->policy);

	/* One update serves all the evictors that come meanwhile. */
	if (policy && !spin_is_locked(&policy->update_lock))
		farmem_policy_update_group(policy);
}

bool farmem_policy_is_concurrent(struct farmem_attachment *att)
{
	CLASS(running_rcu, policy)(att->policy);

	return is_concurrent(policy);
}

void farmem_policy_fault(struct farmem_attachment *att, struct farmem_fault *fault,
			 struct farmem_record *record, u32 *state)
{
	struct farmem_policy *policy = running(att->policy);

	lockdep_assert_in_rcu_read_lock();
	if (!policy || !policy->ops->fault)
		return;
	if (state) {
		farmem_record_adopt(record, policy->generation);
		fault->state = READ_ONCE(*state);
	}
	call_for_page(policy, fault, fault);
	if (state)
		WRITE_ONCE(*state, fault->state);
}

void farmem_policy_arrived(struct farmem_attachment *att, struct mm_struct *mm,
			   unsigned long address, struct page *page, u32 flags)
{
	CLASS(running_rcu, policy)(att->policy);
	struct farmem_space *space = farmem_space_of(att, mm);
	struct farmem_arrived_page arrived = { { .address = address, .flags = flags }, page };

	if (!policy || !policy->ops->arrived || !space || PageHWPoison(page))
		return;
	arrived.arrival.pid = space->pid;
	call_for_page(policy, arrived, &arrived.arrival);
}

unsigned int farmem_policy_place(struct farmem_attachment *att, struct farmem_victim *victim)
{
	CLASS(running_rcu, policy)(att->policy);
	u32 tier;

	if (!policy || !policy->ops->place)
		return 0;
	run_hook(policy, place, sample(policy), tier = policy->ops->place(&policy->group, victim));
	if (tier < nr_tiers(att))
		return tier;
	farmem_count(att, dropped_requests, 1);
	return 0;
}

bool farmem_policy_left(struct farmem_attachment *att, struct farmem_victim victim)
{
	CLASS(running_rcu, policy)(att->policy);
	struct farmem_page_info page;

	if (!policy || !policy->ops->left)
		return true;
	if (farmem_lookup_page(att, victim.pid, victim.address, policy->generation, &page) ||
	    page.place == victim.place || page.place == FARMEM_PLACE_LOCAL)
		return false;
	victim.place = page.place;
	victim.tier = page.tier;
	call_for_page(policy, left, &victim);
	return true;
}

static void confine(struct farmem_attachment *att, u64 *chosen, u64 allowed)
{
	if (unlikely(*chosen & ~allowed)) {
		farmem_count(att, dropped_requests, hweight64(*chosen & ~allowed));
		*chosen &= allowed;
	}
}

static void check_victims(struct farmem_attachment *att, struct farmem_walk *walk)
{
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		confine(att, &walk->victims[i], walk->bitmaps.present[i]);
		confine(att, &walk->promotions[i], 0);
	}
}

static void check_promotions(struct farmem_attachment *att, struct farmem_walk *walk)
{
	const struct farmem_bitmaps *bits = &walk->bitmaps;

	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		confine(att, &walk->promotions[i], bits->node[i]);
		confine(att, &walk->victims[i], bits->present[i] | bits->node[i]);
		/* A policy need not know whether there is a tier below the node. */
		walk->victims[i] &= ~(farmem_has_swap(att) ? walk->promotions[i] : bits->node[i]);
	}
}

void farmem_policy_scan(struct farmem_attachment *att, struct farmem_walk *walk)
{
	CLASS(turn, turn)(att->policy);
	struct farmem_policy *policy = turn.policy;

	lockdep_assert_held(walk->lock);
	if (!policy || !policy->ops->scan)
		return;
	farmem_view_adopt(&walk->view, walk->record, policy->generation);
	call(policy, scan, &walk->extent);
	check_victims(att, walk);
}

bool farmem_policy_promote(struct farmem_attachment *att, struct farmem_walk *walk)
{
	CLASS(turn, turn)(att->policy);
	struct farmem_policy *policy = turn.policy;

	lockdep_assert_held(walk->lock);
	if (!policy || !policy->ops->promote)
		return false;
	farmem_view_adopt(&walk->view, walk->record, policy->generation);
	call(policy, promote, &walk->extent);
	check_promotions(att, walk);
	return true;
}

u32 farmem_policy_evict(struct farmem_attachment *att, struct farmem_walk *walk)
{
	CLASS(turn, turn)(att->policy);
	struct farmem_policy *policy = turn.policy;

	lockdep_assert_held(walk->lock);
	if (!policy || !policy->ops->evict) {
		farmem_builtin_clock(&walk->bitmaps, walk->extent.urgency, walk->victims);
		return 0;
	}
	farmem_view_adopt(&walk->view, walk->record, policy->generation);
	call(policy, evict, &walk->extent);
	check_victims(att, walk);
	return policy->generation;
}

void farmem_policy_scan_end(struct farmem_attachment *att)
{
	CLASS(running_rcu, policy)(att->policy);

	if (policy && policy->ops->scan_end) {
		farmem_policy_update_group(policy);
		call(policy, scan_end);
	}
}

void farmem_policy_lap_end(struct farmem_attachment *att)
{
	/* Even for a concurrent policy: a trim's lap may end together with the evictors'. */
	guard(mutex)(&att->policy->turn);
	CLASS(running_rcu, policy)(att->policy);

	if (!policy)
		return;
	farmem_policy_update_group(policy);
	if (policy->ops->lap_end)
		call(policy, lap_end);
}

void farmem_policy_marked(struct farmem_attachment *att, struct farmem_marking *marking)
{
	struct farmem_policy *policy = running(att->policy);

	lockdep_assert_in_rcu_read_lock();
	if (policy && policy->ops->marked) {
		farmem_policy_update_group(policy);
		call(policy, marked, marking);
	}
}

void farmem_policy_blame(struct farmem_attachment *att, u32 generation)
{
	static const char reason[] = FARMEM_NO_VICTIM_REASON;
	CLASS(running_rcu, policy)(att->policy);

	if (policy && policy->generation == generation)
		farmem_policy_fail(policy, reason, sizeof(reason));
}

static u32 scan_interval(struct farmem_policy_slot *slot)
{
	CLASS(running_rcu, policy)(slot);

	return policy ? READ_ONCE(policy->scan_interval_ms) : 0;
}

u32 farmem_policy_scan_interval(struct farmem_attachment *att)
{
	return min_not_zero(scan_interval(att->policy), scan_interval(att->controller));
}

bool farmem_policy_evicts_early(struct farmem_attachment *att)
{
	CLASS(running_rcu, policy)(att->policy);

	return policy && (policy->ops->flags & FARMEM_EVICTS_EARLY);
}

void farmem_policy_budget_changed(struct farmem_attachment *att, unsigned long old_budget)
{
	guard(mutex)(&att->policy->lock);
	CLASS(running_rcu, policy)(att->policy);

	if (policy && policy->ops->budget_changed) {
		farmem_policy_update_group(policy);
		call(policy, budget_changed, old_budget == FARMEM_NO_BUDGET ? U64_MAX : old_budget);
	}
}

/*
 * Resets a service's budgets and state when its controller changes; @generation is 0 for none.
 * Returns false if the service needed a state and has none.
 */
static bool hand_over(struct farmem_tracker *tracker, u32 generation)
{
	if (tracker->generation == generation)
		return true;
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		farmem_tracker_set_budget(tracker, kind, FARMEM_NO_BUDGET);
	if (tracker->state)
		memset(tracker->state, 0, FARMEM_SERVICE_STATE_BYTES);
	else if (generation)
		WRITE_ONCE(tracker->state,
			   kzalloc(FARMEM_SERVICE_STATE_BYTES, GFP_KERNEL | __GFP_NOWARN));
	/* Publishes the state; pairs with farmem_controller_missed(). */
	smp_store_release(&tracker->generation, tracker->state ? generation : 0);
	return tracker->state;
}

void farmem_controller_control(struct farmem_attachment *att, struct farmem_tracker *tracker)
{
	struct farmem_policy *controller;

	/* Keeps @controller alive outside RCU, and waits out the hooks of the one before. */
	guard(mutex)(&att->controller->lock);
	scoped_guard(rcu)
		controller = running(att->controller);
	if (!hand_over(tracker, controller ? controller->generation : 0) || !controller)
		return;
	guard(rcu)();
	farmem_policy_update_group(controller);
	call(controller, control, &tracker->service);
}

void farmem_controller_missed(struct farmem_attachment *att, struct farmem_tracker *tracker,
			      struct farmem_fault *fault)
{
	struct farmem_policy *controller = running(att->controller);

	lockdep_assert_in_rcu_read_lock();
	/* Pairs with hand_over(). */
	if (controller && controller->ops->missed &&
	    smp_load_acquire(&tracker->generation) == controller->generation)
		call_for_page(controller, missed, &tracker->service, fault);
}

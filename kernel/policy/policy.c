// SPDX-License-Identifier: GPL-2.0
#include "core/attachment.h"
#include "core/counters.h"
#include "scan/look.h"

/* One slow call may be a paused VM or a preempted CPU; so many in a row are the policy. */
#define SLOW_CALL (HZ / 20)
#define MAX_SLOW_CALLS 8

/* Under RCU. A policy that failed gets no more calls, even before it is taken out. */
static struct farmem_policy *running(struct farmem_attachment *att)
{
	struct farmem_policy *policy = rcu_dereference(att->policy.running);

	return policy && !READ_ONCE(policy->failed) ? policy : NULL;
}

static struct farmem_policy *installed(struct farmem_attachment *att)
{
	return rcu_dereference_protected(att->policy.running, lockdep_is_held(&att->policy.lock));
}

/* From any context. The first reason wins, and the watch does the rest. */
void farmem_policy_fail(struct farmem_policy *policy, const char *reason, size_t size)
{
	if (test_and_set_bit(0, &policy->failing))
		return;
	for (size_t i = 0; i < min(size, sizeof(policy->reason) - 1) && reason[i]; i++)
		policy->reason[i] = reason[i] >= ' ' && reason[i] <= '~' ? reason[i] : '?';
	/* Publishes the reason; pairs with has_failed(). */
	smp_store_release(&policy->failed, true);
	farmem_attachment_watch_now(policy->att);
}

static bool has_failed(struct farmem_policy *policy)
{
	/* Pairs with farmem_policy_fail(). */
	return smp_load_acquire(&policy->failed);
}

static void check_time(struct farmem_policy *policy, u8 *count, unsigned long start)
{
	static const char reason[] = "its hooks kept taking more than 50 ms";
	u8 slow_calls = READ_ONCE(*count);

	if (likely(time_before_eq(jiffies, start + SLOW_CALL))) {
		if (unlikely(slow_calls))
			WRITE_ONCE(*count, 0);
		return;
	}
	WRITE_ONCE(*count, slow_calls + 1);
	if (slow_calls + 1 >= MAX_SLOW_CALLS)
		farmem_policy_fail(policy, reason, sizeof(reason));
}

#define call(policy, hook, args...)                                    \
	do {                                                           \
		unsigned long start = jiffies;                         \
                                                                       \
		(policy)->ops->hook(&(policy)->group, ##args);         \
		check_time(policy, &(policy)->slow_calls.hook, start); \
	} while (0)

static void update_group(struct farmem_policy *policy)
{
	struct farmem_attachment *att = policy->att;
	struct farmem_group *group = &policy->group;
	unsigned long budget = farmem_budget(att);
	struct farmem_counters counters;

	farmem_sum_percpu(&counters, &att->stats->counters, sizeof(counters));
	WRITE_ONCE(group->usage, farmem_near_usage(att));
	WRITE_ONCE(group->node_usage, READ_ONCE(att->tier.usage));
	WRITE_ONCE(group->promoted, counters.promoted_pages);
	WRITE_ONCE(group->budget, budget == FARMEM_NO_BUDGET ? U64_MAX : budget);
	WRITE_ONCE(group->faults, counters.faults);
	WRITE_ONCE(group->evicted, counters.evicted_pages);
	WRITE_ONCE(group->prefetched, counters.prefetched_pages);
	WRITE_ONCE(group->prefetch_hits, counters.prefetch_hits);
	WRITE_ONCE(group->prefetch_wasted, counters.prefetch_wasted);
	WRITE_ONCE(group->scans, counters.scans);
	WRITE_ONCE(group->laps, READ_ONCE(att->evictors.hand.laps));
}

void farmem_policy_update(struct farmem_attachment *att)
{
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	if (policy)
		update_group(policy);
}

/* Under RCU. @state is the page's, in @record; NULL if it has none. */
void farmem_policy_fault(struct farmem_attachment *att, struct farmem_fault *fault,
			 struct farmem_record *record, u32 *state)
{
	struct farmem_policy *policy = running(att);

	if (!policy || !policy->ops->fault)
		return;
	if (state) {
		farmem_record_adopt(record, policy->generation);
		fault->state = READ_ONCE(*state);
	}
	call(policy, fault, fault);
	if (state)
		WRITE_ONCE(*state, fault->state);
}

static void confine(struct farmem_attachment *att, u64 *chosen, u64 allowed)
{
	if (unlikely(*chosen & ~allowed)) {
		farmem_count(att, dropped_requests, hweight64(*chosen & ~allowed));
		*chosen &= allowed;
	}
}

static void check_victims(struct farmem_attachment *att, struct farmem_look *look)
{
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		confine(att, &look->victims[i], look->bitmaps.present[i]);
		confine(att, &look->promotions[i], 0);
	}
}

static void check_promotions(struct farmem_attachment *att, struct farmem_look *look)
{
	const struct farmem_bitmaps *bits = &look->bitmaps;

	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		confine(att, &look->promotions[i], bits->node[i]);
		confine(att, &look->victims[i], bits->present[i] | bits->node[i]);
		/* A policy need not know whether there is a tier below the node. */
		look->victims[i] &= ~(farmem_has_swap(att) ? look->promotions[i] : bits->node[i]);
	}
}

void farmem_policy_scan(struct farmem_attachment *att, struct farmem_look *look)
{
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	if (!policy || !policy->ops->scan)
		return;
	farmem_view_adopt(&look->view, look->record, policy->generation);
	call(policy, scan, &look->extent);
	check_victims(att, look);
}

/* Returns false if the policy leaves promotion to the module. */
bool farmem_policy_promote(struct farmem_attachment *att, struct farmem_look *look)
{
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	if (!policy || !policy->ops->promote)
		return false;
	farmem_view_adopt(&look->view, look->record, policy->generation);
	call(policy, promote, &look->extent);
	check_promotions(att, look);
	return true;
}

/* A page gets one lap to be used again, unless all pages keep being used. */
static void builtin_clock(struct farmem_look *look)
{
	const struct farmem_bitmaps *bits = &look->bitmaps;

	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		u64 spared = look->extent.urgency < 2 ? bits->accessed[i] | bits->arrived[i] : 0;

		look->victims[i] = bits->present[i] & ~spared;
	}
}

/* Returns the generation of the policy that chose, or 0 for the built-in clock. */
u32 farmem_policy_evict(struct farmem_attachment *att, struct farmem_look *look)
{
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	if (!policy || !policy->ops->evict) {
		builtin_clock(look);
		return 0;
	}
	farmem_view_adopt(&look->view, look->record, policy->generation);
	call(policy, evict, &look->extent);
	check_victims(att, look);
	return policy->generation;
}

void farmem_policy_scan_end(struct farmem_attachment *att)
{
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	if (policy && policy->ops->scan_end) {
		update_group(policy);
		call(policy, scan_end);
	}
}

void farmem_policy_lap_end(struct farmem_attachment *att)
{
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	if (!policy)
		return;
	update_group(policy);
	if (policy->ops->lap_end)
		call(policy, lap_end);
}

/* Under RCU. */
void farmem_policy_marked(struct farmem_attachment *att, struct farmem_marking *marking)
{
	struct farmem_policy *policy = running(att);

	if (policy && policy->ops->marked) {
		update_group(policy);
		call(policy, marked, marking);
	}
}

void farmem_policy_blame(struct farmem_attachment *att, u32 generation)
{
	static const char reason[] = "it chose no victim under pressure, in " __stringify(
		FARMEM_MAX_URGENCY) " laps over the cgroup";
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	if (policy && policy->generation == generation)
		farmem_policy_fail(policy, reason, sizeof(reason));
}

u32 farmem_policy_scan_interval(struct farmem_attachment *att)
{
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	return policy ? READ_ONCE(policy->scan_interval_ms) : 0;
}

bool farmem_policy_evicts_early(struct farmem_attachment *att)
{
	struct farmem_policy *policy;

	guard(rcu)();
	policy = running(att);
	return policy && (policy->ops->flags & FARMEM_EVICTS_EARLY);
}

/* Faults and evictors go on meanwhile, each with either policy whole. */
static void replace(struct farmem_attachment *att, struct farmem_policy *new)
{
	struct farmem_policy *old = installed(att);

	rcu_assign_pointer(att->policy.running, new);
	if (!old)
		return;
	synchronize_rcu_expedited();
	if (old->ops->exit)
		old->ops->exit(&old->group);
	kfree(old);
}

static int start(struct farmem_policy *policy)
{
	s32 err;

	update_group(policy);
	err = policy->ops->init ? policy->ops->init(&policy->group) : 0;
	/* What libbpf would take for an answer from the kernel must not come from here. */
	return err || has_failed(policy) ? -ECANCELED : 0;
}

int farmem_policy_install(struct farmem_attachment *att, const struct farmem_ops *ops)
{
	struct farmem_policy *policy = kzalloc(sizeof(*policy), GFP_KERNEL);
	struct farmem_policy_slot *slot = &att->policy;
	int err;

	if (!policy)
		return -ENOMEM;
	guard(mutex)(&slot->lock);
	policy->ops = ops;
	policy->att = att;
	policy->generation = ++slot->generation;
	policy->group.cgroup_id = ops->cgroup_id;
	err = start(policy);
	if (err) {
		kfree(policy);
		return err;
	}
	replace(att, policy);
	slot->linked = ops;
	slot->ejected_name[0] = '\0';
	slot->ejected_reason[0] = '\0';
	farmem_count(att, policy_swaps, 1);
	farmem_scanner_reschedule(att);
	return 0;
}

static void eject(struct farmem_attachment *att, struct farmem_policy *policy)
{
	pr_notice_ratelimited("ejected policy %s from cgroup %llu: %s\n", policy->ops->name,
			      policy->group.cgroup_id, policy->reason);
	strscpy(att->policy.ejected_name, policy->ops->name);
	strscpy(att->policy.ejected_reason, policy->reason);
	farmem_count(att, policy_ejections, 1);
	replace(att, NULL);
}

/*
 * Does nothing unless @ops is the linked policy, or NULL for whichever is. Nobody asked for the
 * end of one that is @unpinned, so that counts as an ejection, which status then explains.
 */
void farmem_policy_remove(struct farmem_attachment *att, const struct farmem_ops *ops,
			  bool unpinned)
{
	static const char reason[] = "its link lost its pin in bpffs";
	struct farmem_policy *policy;

	guard(mutex)(&att->policy.lock);
	if (ops && ops != att->policy.linked)
		return;
	policy = installed(att);
	if (policy && unpinned) {
		farmem_policy_fail(policy, reason, sizeof(reason));
		eject(att, policy);
	} else {
		replace(att, NULL);
	}
	att->policy.linked = NULL;
}

/* The watch's part: what must sleep, and what no other path notices. */
void farmem_policy_tend(struct farmem_attachment *att, unsigned long old_budget,
			unsigned long budget)
{
	struct farmem_policy *policy;

	guard(mutex)(&att->policy.lock);
	policy = installed(att);
	if (!policy)
		return;
	if (has_failed(policy))
		return eject(att, policy);
	if (budget != old_budget && policy->ops->budget_changed) {
		update_group(policy);
		call(policy, budget_changed, old_budget == FARMEM_NO_BUDGET ? U64_MAX : old_budget);
	}
}

void farmem_policy_describe(struct farmem_attachment *att, struct farmem_status *status)
{
	struct farmem_policy *policy;

	guard(mutex)(&att->policy.lock);
	policy = installed(att);
	if (policy)
		strscpy(status->policy, policy->ops->name);
	strscpy(status->ejected_policy, att->policy.ejected_name);
	strscpy(status->ejected_reason, att->policy.ejected_reason);
}

void farmem_policy_init(struct farmem_attachment *att)
{
	mutex_init(&att->policy.lock);
}

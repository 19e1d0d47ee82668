/* SPDX-License-Identifier: GPL-2.0 */
/* Running an attachment's policy and controller, and the built-in clock that is the fallback. */
#ifndef FARMEM_POLICY_H
#define FARMEM_POLICY_H

#include <linux/mutex.h>

#include "bpf/farmem_abi.h"
#include "core/attachment.h"

struct farmem_walk;
struct farmem_record;
struct farmem_tracker;

/* The time that a policy's hooks have taken on one CPU. */
struct farmem_policy_time {
	u64 ns;
	int skip; /* calls for single pages that go untimed before the next is timed */
};

/* What the arrived hook is given. farmem_arrival_contents() finds @page from @arrival. */
struct farmem_arrived_page {
	struct farmem_arrival arrival;
	struct page *page;
};

/* One installation of a policy or a controller. A kfunc finds it from its hook's group. */
struct farmem_policy {
	struct farmem_group group;
	const struct farmem_ops *ops;
	struct farmem_attachment *att;
	u32 generation;
	u32 scan_interval_ms;
	unsigned long budget;
	struct {
		u8 fault, scan, promote, scan_end, evict, lap_end, budget_changed, marked;
		u8 arrived, place, left, control, missed;
	} slow_calls; /* in a row */
	struct farmem_policy_time __percpu *time;
	spinlock_t update_lock; /* held to refresh @group */
	unsigned long failing; /* bit 0: someone is writing @reason */
	bool failed;
	char reason[FARMEM_REASON_LEN];
};

struct farmem_policy_slot {
	struct farmem_attachment *att;
	struct farmem_policy __rcu *running;
	bool hears_arrivals; /* it has the arrived hook */
	bool follows_victims; /* it has the place or the left hook */
	/* Guards all changes, and keeps init, exit and budget events apart. */
	struct mutex lock;
	struct mutex turn; /* keeps apart the hooks that FARMEM_CONCURRENT would let overlap */
	const struct farmem_ops *linked; /* stays after an ejection, as the link does */
	u32 generation;
	char ejected_name[FARMEM_NAME_LEN];
	char ejected_reason[FARMEM_REASON_LEN];
};

/* slot.c */

/**
 * farmem_policy_init() - set up an attachment's slots for a policy and a controller
 * @att: the attachment
 *
 * Context: Process context, before the attachment is in use.
 */
void farmem_policy_init(struct farmem_attachment *att);

/**
 * farmem_policy_slot() - choose the slot for a set of hooks
 * @att: the attachment
 * @ops: the hooks
 *
 * Context: Any context.
 * Return: The controller's slot if @ops has a control hook, or else the policy's.
 */
struct farmem_policy_slot *farmem_policy_slot(struct farmem_attachment *att,
					      const struct farmem_ops *ops);

/**
 * farmem_policy_install() - start a policy or controller, in place of the one in its slot
 * @att: the attachment
 * @ops: the hooks
 *
 * The new one's init hook runs first. The old one's exit hook runs after an RCU grace period.
 *
 * Context: Under farmem_lock. May sleep. Takes the slot's lock.
 * Return: 0, -ENOMEM, or -ECANCELED if the init hook failed. On an error the old one stays.
 */
int farmem_policy_install(struct farmem_attachment *att, const struct farmem_ops *ops);

/**
 * farmem_policy_remove() - empty a slot, and run the exit hook
 * @slot: the slot
 * @ops: nothing is done unless these are the linked hooks; NULL matches any
 * @unpinned: the link lost its pin, which counts as an ejection so that status explains it
 *
 * Context: May sleep. Takes the slot's lock.
 */
void farmem_policy_remove(struct farmem_policy_slot *slot, const struct farmem_ops *ops,
			  bool unpinned);

/**
 * farmem_policy_tend() - eject a failed policy or controller, and apply the budget they ask for
 * @att: the attachment
 *
 * Context: The watch only. May sleep. Takes each slot's lock in turn.
 */
void farmem_policy_tend(struct farmem_attachment *att);

/**
 * farmem_policy_fail() - stop calling a policy's hooks, and have the watch eject it
 * @policy: the policy or controller
 * @reason: text for status; only the first reason is kept
 * @size: the most bytes to read from @reason
 *
 * Context: Any context. The caller keeps @policy alive, by RCU or the slot's lock.
 */
void farmem_policy_fail(struct farmem_policy *policy, const char *reason, size_t size);

/**
 * farmem_policy_describe() - report a slot's policy, and its last ejection
 * @slot: the slot
 * @role: zeroed by the caller; gets the names and the reason
 *
 * Context: May sleep. Takes the slot's lock.
 * Return: The nanoseconds that the hooks of the running one have taken, or 0 if there is none.
 */
u64 farmem_policy_describe(struct farmem_policy_slot *slot, struct farmem_role *role);

/* policy.c */

/**
 * farmem_policy_update_group() - refresh the struct farmem_group that a policy's hooks see
 * @policy: the policy or controller
 *
 * Context: Under RCU or the slot's lock. Does not sleep.
 */
void farmem_policy_update_group(struct farmem_policy *policy);

/**
 * farmem_policy_budget_changed() - run the policy's budget_changed hook
 * @att: the attachment
 * @old_budget: in pages, or FARMEM_NO_BUDGET
 *
 * Context: The watch only. May sleep. Takes the slot's lock, so that the hook never runs at the
 * same time as init or exit.
 */
void farmem_policy_budget_changed(struct farmem_attachment *att, unsigned long old_budget);

/**
 * farmem_policy_scan_interval() - the scan interval that the policy or controller asks for
 * @att: the attachment
 *
 * Context: Any context.
 * Return: The shorter of the two in milliseconds, or 0 if neither asks.
 */
u32 farmem_policy_scan_interval(struct farmem_attachment *att);

/**
 * farmem_policy_evicts_early() - test whether the policy evicts before memory is short
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True if a policy is running, and has FARMEM_EVICTS_EARLY.
 */
bool farmem_policy_evicts_early(struct farmem_attachment *att);

/**
 * farmem_policy_is_concurrent() - test whether several evictors may ask for victims at once
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True if the policy has FARMEM_CONCURRENT, or none is running.
 */
bool farmem_policy_is_concurrent(struct farmem_attachment *att);

/**
 * farmem_policy_update() - farmem_policy_update_group(), for the running policy if there is one
 * @att: the attachment
 *
 * Context: Process context. Takes the RCU read lock.
 */
void farmem_policy_update(struct farmem_attachment *att);

/**
 * farmem_policy_fault() - run the policy's fault hook
 * @att: the attachment
 * @fault: the fault, as the hook sees it
 * @record: the extent's record; may be NULL if @state is
 * @state: the page's policy state in @record, which the hook may change, or NULL
 *
 * Context: Under RCU.
 */
void farmem_policy_fault(struct farmem_attachment *att, struct farmem_fault *fault,
			 struct farmem_record *record, u32 *state);

/**
 * farmem_policy_hears_arrivals() - test whether farmem_policy_arrived() is worth calling
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True if the policy has the arrived hook.
 */
static inline bool farmem_policy_hears_arrivals(struct farmem_attachment *att)
{
	return unlikely(READ_ONCE(att->policy->hears_arrivals));
}

/**
 * farmem_policy_arrived() - run the policy's arrived hook
 * @att: the attachment
 * @mm: the address space that the page has come back to
 * @address: in the page
 * @page: its frame, which is up to date, and to which the caller has a reference
 * @flags: FARMEM_ARRIVAL_*
 *
 * Context: Process context, without the PTE lock. Takes the RCU read lock.
 */
void farmem_policy_arrived(struct farmem_attachment *att, struct mm_struct *mm,
			   unsigned long address, struct page *page, u32 flags);

/**
 * farmem_policy_follows_victims() - test whether the policy is to be told of each victim
 * @att: the attachment
 *
 * Context: Any context.
 * Return: True if the policy has the place hook or the left hook.
 */
static inline bool farmem_policy_follows_victims(struct farmem_attachment *att)
{
	return unlikely(READ_ONCE(att->policy->follows_victims));
}

/**
 * farmem_policy_place() - run the policy's place hook, and drop a choice that is out of range
 * @att: the attachment
 * @victim: the victim, as the hook sees it
 *
 * Context: Process context. Takes the RCU read lock.
 * Return: The tier to try first, counting a node, or 0 if there is no such hook.
 */
unsigned int farmem_policy_place(struct farmem_attachment *att, struct farmem_victim *victim);

/**
 * farmem_policy_left() - run the policy's left hook, if a victim has left
 * @att: the attachment
 * @victim: the victim, as it was when it was taken
 *
 * Context: Process context. Does not sleep. Tries the lock of the victim's VMA.
 * Return: False if the victim may still be where it was, and the policy is waiting to hear of it.
 */
bool farmem_policy_left(struct farmem_attachment *att, struct farmem_victim victim);

/**
 * farmem_policy_scan() - run the policy's scan hook, and drop the choices that are not allowed
 * @att: the attachment
 * @walk: the walk, which gets the victims
 *
 * Context: In a walk, after farmem_walk_read(). May sleep until it is the hook's turn.
 */
void farmem_policy_scan(struct farmem_attachment *att, struct farmem_walk *walk);

/**
 * farmem_policy_promote() - run the promote hook, and drop the choices that are not allowed
 * @att: the attachment
 * @walk: the walk, which gets the promotions and victims
 *
 * Context: In a walk, after farmem_walk_read(). May sleep until it is the hook's turn.
 * Return: False if there is no such hook, so that the caller must choose the promotions.
 */
bool farmem_policy_promote(struct farmem_attachment *att, struct farmem_walk *walk);

/**
 * farmem_policy_scan_end() - run the policy's scan_end hook
 * @att: the attachment
 *
 * Context: Process context. Takes the RCU read lock.
 */
void farmem_policy_scan_end(struct farmem_attachment *att);

/**
 * farmem_policy_evict() - have the policy's evict hook, or else the built-in clock, choose victims
 * @att: the attachment
 * @walk: the walk, which gets the victims
 *
 * Context: In a walk, after farmem_walk_read(). May sleep until it is the hook's turn.
 * Return: The generation of the policy that chose, or 0 for the built-in clock.
 */
u32 farmem_policy_evict(struct farmem_attachment *att, struct farmem_walk *walk);

/**
 * farmem_policy_lap_end() - refresh the policy's figures, and run its lap_end hook
 * @att: the attachment
 *
 * Context: May sleep until it is the hook's turn.
 */
void farmem_policy_lap_end(struct farmem_attachment *att);

/**
 * farmem_policy_marked() - tell the policy of a hint, through its marked hook
 * @att: the attachment
 * @marking: the range and its hint
 *
 * Context: Under RCU.
 */
void farmem_policy_marked(struct farmem_attachment *att, struct farmem_marking *marking);

/**
 * farmem_policy_blame() - fail a policy that keeps choosing no victim
 * @att: the attachment
 * @generation: from farmem_policy_evict(); nothing is done unless that policy still runs
 *
 * Context: Process context. Takes the RCU read lock.
 */
void farmem_policy_blame(struct farmem_attachment *att, u32 generation);

/**
 * farmem_controller_control() - run the controller's control hook for a service
 * @att: the attachment
 * @tracker: the service's tracker
 *
 * If the controller has changed or gone, the service's budgets and state are reset first.
 *
 * Context: The watch only. May sleep. Takes the lock of the controller's slot.
 */
void farmem_controller_control(struct farmem_attachment *att, struct farmem_tracker *tracker);

/**
 * farmem_controller_missed() - run the controller's missed hook for a service
 * @att: the attachment
 * @tracker: the service's tracker
 * @fault: the fault, as the hook sees it
 *
 * The hook runs only once farmem_controller_control() has given the service to this controller.
 *
 * Context: Under RCU.
 */
void farmem_controller_missed(struct farmem_attachment *att, struct farmem_tracker *tracker,
			      struct farmem_fault *fault);

#endif

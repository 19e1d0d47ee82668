// SPDX-License-Identifier: GPL-2.0
/* How a policy or a controller comes into its slot, and how it leaves. */
#include "core/budget.h"
#include "core/counters.h"
#include "policy/policy.h"

static struct farmem_policy *installed(struct farmem_policy_slot *slot)
{
	return rcu_dereference_protected(slot->running, lockdep_is_held(&slot->lock));
}

struct farmem_policy_slot *farmem_policy_slot(struct farmem_attachment *att,
					      const struct farmem_ops *ops)
{
	return ops->control ? att->controller : att->policy;
}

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

static void free_policy(struct farmem_policy *policy)
{
	free_percpu(policy->time);
	kfree(policy);
}

DEFINE_FREE(policy, struct farmem_policy *, if (_T) free_policy(_T))

/* Faults and evictors keep running. Each call of a hook sees either the old policy or the new. */
static void replace_policy(struct farmem_policy_slot *slot, struct farmem_policy *new)
{
	struct farmem_policy *old = installed(slot);

	rcu_assign_pointer(slot->running, new);
	WRITE_ONCE(slot->hears_arrivals, new && new->ops->arrived);
	WRITE_ONCE(slot->follows_victims, new && (new->ops->place || new->ops->left));
	if (slot == slot->att->controller)
		WRITE_ONCE(slot->att->controlled, !!new);
	if (!old)
		return;
	synchronize_rcu_expedited();
	if (old->ops->exit)
		old->ops->exit(&old->group);
	free_policy(old);
}

int farmem_policy_install(struct farmem_attachment *att, const struct farmem_ops *ops)
{
	struct farmem_policy *policy __free(policy) = kzalloc(sizeof(*policy), GFP_KERNEL);
	struct farmem_policy_slot *slot = farmem_policy_slot(att, ops);

	lockdep_assert_held(&farmem_lock);
	if (policy)
		policy->time = alloc_percpu(struct farmem_policy_time);
	if (!policy || !policy->time)
		return -ENOMEM;
	guard(mutex)(&slot->lock);
	policy->ops = ops;
	policy->att = att;
	spin_lock_init(&policy->update_lock);
	policy->budget = FARMEM_NO_BUDGET;
	policy->generation = ++slot->generation;
	policy->group.cgroup_id = ops->cgroup_id;
	farmem_policy_update_group(policy);
	/* Do not pass on the hook's errno: libbpf would take it for the kernel's own. */
	if ((ops->init && ops->init(&policy->group)) || has_failed(policy))
		return -ECANCELED;
	replace_policy(slot, no_free_ptr(policy));
	slot->linked = ops;
	slot->ejected_name[0] = '\0';
	slot->ejected_reason[0] = '\0';
	if (!ops->control)
		farmem_count(att, policy_swaps, 1);
	farmem_attachment_watch_now(att);
	return 0;
}

static void eject_policy(struct farmem_policy_slot *slot, struct farmem_policy *policy)
{
	pr_notice_ratelimited("ejected %s %s from cgroup %llu: %s\n",
			      policy->ops->control ? "controller" : "policy", policy->ops->name,
			      policy->group.cgroup_id, policy->reason);
	strscpy(slot->ejected_name, policy->ops->name);
	strscpy(slot->ejected_reason, policy->reason);
	farmem_count(policy->att, policy_ejections, 1);
	replace_policy(slot, NULL);
}

void farmem_policy_remove(struct farmem_policy_slot *slot, const struct farmem_ops *ops,
			  bool unpinned)
{
	static const char reason[] = "its link lost its pin in bpffs";
	struct farmem_policy *policy;

	guard(mutex)(&slot->lock);
	if (ops && ops != slot->linked)
		return;
	policy = installed(slot);
	if (policy && unpinned) {
		farmem_policy_fail(policy, reason, sizeof(reason));
		eject_policy(slot, policy);
	} else {
		replace_policy(slot, NULL);
	}
	slot->linked = NULL;
}

/* Returns the budget that the slot's policy asks for. */
static unsigned long tend_slot(struct farmem_policy_slot *slot)
{
	struct farmem_policy *policy;

	guard(mutex)(&slot->lock);
	policy = installed(slot);
	if (policy && !has_failed(policy))
		return READ_ONCE(policy->budget);
	if (policy)
		eject_policy(slot, policy);
	return FARMEM_NO_BUDGET;
}

void farmem_policy_tend(struct farmem_attachment *att)
{
	unsigned long budget = tend_slot(att->policy);

	WRITE_ONCE(att->policy_budget, min(budget, tend_slot(att->controller)));
}

u64 farmem_policy_describe(struct farmem_policy_slot *slot, struct farmem_role *role)
{
	struct farmem_policy *policy;
	u64 ns = 0;

	guard(mutex)(&slot->lock);
	policy = installed(slot);
	if (policy) {
		strscpy(role->name, policy->ops->name);
		farmem_sum_percpu(&ns, &policy->time->ns, sizeof(ns));
	}
	strscpy(role->ejected_name, slot->ejected_name);
	strscpy(role->ejected_reason, slot->ejected_reason);
	return ns;
}

void farmem_policy_init(struct farmem_attachment *att)
{
	att->policy->att = att->controller->att = att;
	mutex_init(&att->policy->lock);
	mutex_init(&att->policy->turn);
	mutex_init(&att->controller->lock);
}

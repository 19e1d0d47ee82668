/* SPDX-License-Identifier: GPL-2.0 */
/* Running an attachment's policy and controller, and the built-in clock that stands behind them. */
#ifndef FARMEM_POLICY_H
#define FARMEM_POLICY_H

#include <linux/mutex.h>

#include "bpf/farmem_abi.h"
#include "uapi/farmem.h"

struct farmem_attachment;
struct farmem_walk;
struct farmem_record;
struct farmem_tracker;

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
		u8 control, missed;
	} slow_calls; /* in a row */
	unsigned long failing; /* bit 0: someone is writing @reason */
	bool failed;
	char reason[FARMEM_REASON_LEN];
};

struct farmem_policy_slot {
	struct farmem_attachment *att;
	struct farmem_policy __rcu *running;
	/* Guards all changes, and keeps init, exit and budget events apart. */
	struct mutex lock;
	const struct farmem_ops *linked; /* stays after an ejection, as the link does */
	u32 generation;
	char ejected_name[FARMEM_NAME_LEN];
	char ejected_reason[FARMEM_REASON_LEN];
};

/* slot.c */

void farmem_policy_init(struct farmem_attachment *att);
struct farmem_policy_slot *farmem_policy_slot(struct farmem_attachment *att,
					      const struct farmem_ops *ops);
int farmem_policy_install(struct farmem_attachment *att, const struct farmem_ops *ops);
void farmem_policy_remove(struct farmem_policy_slot *slot, const struct farmem_ops *ops,
			  bool unpinned);
void farmem_policy_tend(struct farmem_attachment *att);
void farmem_policy_fail(struct farmem_policy *policy, const char *reason, size_t size);
void farmem_policy_describe(struct farmem_policy_slot *slot, struct farmem_role *role);

/* policy.c */

void farmem_policy_update_group(struct farmem_policy *policy);
void farmem_policy_budget_changed(struct farmem_attachment *att, unsigned long old_budget);
u32 farmem_policy_scan_interval(struct farmem_attachment *att);
bool farmem_policy_evicts_early(struct farmem_attachment *att);
void farmem_policy_update(struct farmem_attachment *att);

void farmem_policy_fault(struct farmem_attachment *att, struct farmem_fault *fault,
			 struct farmem_record *record, u32 *state);
void farmem_policy_scan(struct farmem_attachment *att, struct farmem_walk *walk);
bool farmem_policy_promote(struct farmem_attachment *att, struct farmem_walk *walk);
void farmem_policy_scan_end(struct farmem_attachment *att);
u32 farmem_policy_evict(struct farmem_attachment *att, struct farmem_walk *walk);
void farmem_policy_lap_end(struct farmem_attachment *att);
void farmem_policy_marked(struct farmem_attachment *att, struct farmem_marking *marking);
void farmem_policy_blame(struct farmem_attachment *att, u32 generation);

void farmem_controller_control(struct farmem_attachment *att, struct farmem_tracker *tracker);
void farmem_controller_missed(struct farmem_attachment *att, struct farmem_tracker *tracker,
			      struct farmem_fault *fault);

#endif

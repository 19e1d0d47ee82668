// SPDX-License-Identifier: GPL-2.0
#include <linux/sched/mm.h>

#include "core/attachment.h"
#include "hooks/swap.h"
#include "pressure/survey.h"

static void free_space(struct work_struct *work)
{
	struct farmem_space *space = container_of(work, struct farmem_space, free.work);

	farmem_records_destroy(&space->records);
	mmdrop(space->mm);
	kfree(space);
}

void farmem_space_put(struct farmem_space *space)
{
	if (refcount_dec_and_test(&space->refs))
		queue_rcu_work(farmem_wq, &space->free);
}

struct farmem_space *farmem_space_get(struct farmem_attachment *att, u32 pid)
{
	struct farmem_space *space;

	guard(rcu)();
	space = xa_load(&att->spaces, pid);
	return space && refcount_inc_not_zero(&space->refs) ? space : NULL;
}

/* The first at or after @pid, which is updated. */
struct farmem_space *farmem_space_get_next(struct farmem_attachment *att, unsigned long *pid)
{
	struct farmem_space *space;

	guard(rcu)();
	xa_for_each_start(&att->spaces, *pid, space, *pid)
		if (refcount_inc_not_zero(&space->refs))
			return space;
	return NULL;
}

/* Processes that share an address space go by its owner, as its charges do. */
static u32 pid_of(struct mm_struct *mm)
{
	struct task_struct *owner;

	guard(rcu)();
	owner = rcu_dereference(mm->owner);
	return owner ? task_tgid_nr(owner) : 0;
}

static struct mem_cgroup *memcg_of(struct mm_struct *mm)
{
	return mem_cgroup_from_task(rcu_dereference(mm->owner));
}

/* Under RCU. */
struct farmem_space *farmem_space_of(struct farmem_attachment *att, struct mm_struct *mm)
{
	struct farmem_space *space = xa_load(&att->spaces, pid_of(mm));

	return space && space->mm == mm ? space : NULL;
}

bool farmem_space_within(struct farmem_space *space, struct mem_cgroup *memcg)
{
	struct mem_cgroup *own;

	guard(rcu)();
	own = memcg_of(space->mm);
	return own && farmem_memcg_within(own, memcg);
}

bool farmem_space_belongs(struct farmem_attachment *att, struct farmem_space *space)
{
	guard(rcu)();
	return atomic_read(&space->mm->mm_users) && pid_of(space->mm) == space->pid &&
	       farmem_scanned_by(memcg_of(space->mm)) == att;
}

/* Best effort. Replaces the space that the process had before an exec. */
void farmem_space_add(struct farmem_attachment *att, struct mm_struct *mm)
{
	u32 pid = pid_of(mm);
	struct farmem_space *space, *old;

	scoped_guard(rcu)
		if (!pid || farmem_space_of(att, mm) || farmem_scanned_by(memcg_of(mm)) != att)
			return;
	space = kzalloc(sizeof(*space), FARMEM_GFP_METADATA);
	if (!space)
		return;
	mmgrab(mm);
	space->mm = mm;
	space->pid = pid;
	refcount_set(&space->refs, 1);
	xa_init(&space->records.extents);
	INIT_RCU_WORK(&space->free, free_space);
	old = xa_store(&att->spaces, pid, space, FARMEM_GFP_METADATA);
	if (old)
		farmem_space_put(xa_is_err(old) ? space : old);
}

static int add_task(struct task_struct *task, void *att)
{
	struct mm_struct *mm;

	/* The leader may have exited before its threads. */
	task = kcall(find_lock_task_mm)(task);
	if (!task)
		return 0;
	mm = task->flags & PF_KTHREAD ? NULL : task->mm;
	if (mm)
		mmgrab(mm);
	task_unlock(task);
	if (mm) {
		farmem_space_add(att, mm);
		mmdrop(mm);
	}
	return 0;
}

/* Linux refuses to go through the root's tasks, but the observer may be on the root. */
static void add_tasks(struct farmem_attachment *att)
{
	struct mem_cgroup *memcg = NULL;

	if (parent_mem_cgroup(att->memcg)) {
		kcall(mem_cgroup_scan_tasks)(att->memcg, add_task, att);
		return;
	}
	while ((memcg = kcall(mem_cgroup_iter)(att->memcg, memcg, NULL)))
		if (parent_mem_cgroup(memcg) == att->memcg)
			kcall(mem_cgroup_scan_tasks)(memcg, add_task, att);
}

/* Nothing tells us of forks, exits and moves, so each scan and lap starts here. */
void farmem_spaces_refresh(struct farmem_attachment *att)
{
	struct farmem_space *space;
	unsigned long pid;

	farmem_for_each_space(space, att, pid) {
		if (farmem_space_belongs(att, space))
			continue;
		if (att->survey)
			farmem_evenness_join_all(space);
		if (xa_cmpxchg(&att->spaces, pid, space, NULL, 0) == space)
			farmem_space_put(space);
	}
	add_tasks(att);
}

void farmem_spaces_destroy(struct farmem_attachment *att)
{
	struct farmem_space *space;
	unsigned long pid;

	xa_for_each(&att->spaces, pid, space)
		farmem_space_put(space);
	xa_destroy(&att->spaces);
}

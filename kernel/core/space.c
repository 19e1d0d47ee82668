// SPDX-License-Identifier: GPL-2.0
#include <linux/sched/mm.h>

#include "core/attachment.h"
#include "hooks/swap.h"

/* Evictors allocate these, so they must not wait for eviction. */
#define GFP_METADATA (GFP_NOIO | __GFP_NORETRY | __GFP_NOWARN)

static struct kmem_cache *records;

static void free_record(struct farmem_record *record)
{
	kfree(record->pages);
	kmem_cache_free(records, record);
}

static void free_record_rcu(struct rcu_head *rcu)
{
	free_record(container_of(rcu, struct farmem_record, rcu));
}

/* Under the look lock. Makes the record if need be; NULL if memory is short. */
struct farmem_record *farmem_record_get(struct farmem_space *space, unsigned long address)
{
	struct farmem_record *record = farmem_record_find(space, address);

	if (record)
		return record;
	record = kmem_cache_zalloc(records, GFP_METADATA);
	if (!record)
		return NULL;
	record->pages = kzalloc(sizeof(*record->pages), GFP_METADATA);
	if (!record->pages ||
	    xa_insert(&space->records, address >> PMD_SHIFT, record, GFP_METADATA)) {
		free_record(record);
		return NULL;
	}
	WRITE_ONCE(space->nr_records, space->nr_records + 1);
	return record;
}

/* Under the look lock. */
void farmem_record_remove(struct farmem_space *space, unsigned long address)
{
	struct farmem_record *record = xa_erase(&space->records, address >> PMD_SHIFT);

	WRITE_ONCE(space->nr_records, space->nr_records - 1);
	call_rcu(&record->rcu, free_record_rcu);
}

/* One policy's states mean nothing to the next, which finds zeros instead. */
void farmem_record_adopt(struct farmem_record *record, u32 generation)
{
	if (likely(READ_ONCE(record->generation) == generation))
		return;
	memset(record->pages->state, 0, sizeof(record->pages->state));
	WRITE_ONCE(record->generation, generation);
}

static void free_space(struct work_struct *work)
{
	struct farmem_space *space = container_of(work, struct farmem_space, free.work);
	struct farmem_record *record;
	unsigned long index;

	xa_for_each(&space->records, index, record) {
		free_record(record);
		cond_resched();
	}
	xa_destroy(&space->records);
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
	       farmem_attachment_nearest(memcg_of(space->mm)) == att;
}

/* Best effort. Replaces the space that the process had before an exec. */
void farmem_space_add(struct farmem_attachment *att, struct mm_struct *mm)
{
	u32 pid = pid_of(mm);
	struct farmem_space *space, *old;

	scoped_guard(rcu)
		if (!pid || farmem_space_of(att, mm) ||
		    farmem_attachment_nearest(memcg_of(mm)) != att)
			return;
	space = kzalloc(sizeof(*space), GFP_METADATA);
	if (!space)
		return;
	mmgrab(mm);
	space->mm = mm;
	space->pid = pid;
	refcount_set(&space->refs, 1);
	xa_init(&space->records);
	INIT_RCU_WORK(&space->free, free_space);
	old = xa_store(&att->spaces, pid, space, GFP_METADATA);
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

/* Nothing tells us of forks, exits and moves, so each scan and lap starts here. */
void farmem_spaces_refresh(struct farmem_attachment *att)
{
	struct farmem_space *space;
	unsigned long pid;

	farmem_for_each_space(space, att, pid)
		if (!farmem_space_belongs(att, space) &&
		    xa_cmpxchg(&att->spaces, pid, space, NULL, 0) == space)
			farmem_space_put(space);
	kcall(mem_cgroup_scan_tasks)(att->memcg, add_task, att);
}

void farmem_spaces_destroy(struct farmem_attachment *att)
{
	struct farmem_space *space;
	unsigned long pid;

	xa_for_each(&att->spaces, pid, space)
		farmem_space_put(space);
	xa_destroy(&att->spaces);
}

/* kmalloc() would round a record up by three quarters. */
int farmem_records_init(void)
{
	records = KMEM_CACHE(farmem_record, 0);
	return records ? 0 : -ENOMEM;
}

void farmem_records_exit(void)
{
	kmem_cache_destroy(records);
}

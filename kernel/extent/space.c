// SPDX-License-Identifier: GPL-2.0
#include "extent/recording.h"
#include "mm/process.h"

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
	space = xa_load(&att->walker->spaces, pid);
	return space && refcount_inc_not_zero(&space->refs) ? space : NULL;
}

struct farmem_space *farmem_space_get_next(struct farmem_attachment *att, unsigned long *pid)
{
	struct farmem_space *space;

	guard(rcu)();
	xa_for_each_start(&att->walker->spaces, *pid, space, *pid)
		if (refcount_inc_not_zero(&space->refs))
			return space;
	return NULL;
}

/* Processes that share an address space go by farmem_mm_owner(), as its charges do. */
static u32 pid_of(struct mm_struct *mm)
{
	struct task_struct *owner;

	guard(rcu)();
	owner = farmem_mm_owner(mm);
	return owner ? task_tgid_nr(owner) : 0;
}

struct farmem_space *farmem_space_of(struct farmem_attachment *att, struct mm_struct *mm)
{
	struct farmem_space *space = xa_load(&att->walker->spaces, pid_of(mm));

	lockdep_assert_in_rcu_read_lock();
	return space && space->mm == mm ? space : NULL;
}

void *farmem_space_find_member(void *att, struct mm_struct *mm)
{
	return farmem_space_of(att, mm);
}

struct farmem_space *farmem_space_of_page(struct farmem_attachment *att,
					  const struct farmem_far_page *page,
					  unsigned long *address)
{
	const struct farmem_members members = { farmem_space_find_member, att };

	lockdep_assert_in_rcu_read_lock();
	*address = page->address;
	return page->shared ? farmem_shared_owner(&members, page->vma, address) :
			      farmem_space_of(att, page->vma->vm_mm);
}

struct farmem_record *farmem_record_of(struct farmem_attachment *att,
				       const struct farmem_far_page *page, unsigned int *index)
{
	unsigned long address;
	struct farmem_space *space = farmem_space_of_page(att, page, &address);

	*index = farmem_page_index(address);
	return space ? farmem_record_find(&space->records, address) : NULL;
}

bool farmem_space_within(struct farmem_space *space, struct mem_cgroup *memcg)
{
	struct mem_cgroup *own;

	guard(rcu)();
	own = farmem_memcg_of_mm(space->mm);
	return own && farmem_memcg_within(own, memcg);
}

bool farmem_space_belongs(struct farmem_attachment *att, struct farmem_space *space)
{
	guard(rcu)();
	return atomic_read(&space->mm->mm_users) && pid_of(space->mm) == space->pid &&
	       farmem_scanned_by(farmem_memcg_of_mm(space->mm)) == att;
}

/* For a space that has been taken out of the attachment's table. */
static void drop_space(struct farmem_attachment *att, struct farmem_space *space)
{
	if (farmem_is_recording())
		farmem_recording_exit(att, space);
	farmem_space_put(space);
}

void farmem_space_add(struct farmem_attachment *att, struct mm_struct *mm)
{
	u32 pid = pid_of(mm);
	struct farmem_space *space, *old;

	scoped_guard(rcu)
		if (!pid || farmem_space_of(att, mm) ||
		    farmem_scanned_by(farmem_memcg_of_mm(mm)) != att)
			return;
	space = kzalloc(sizeof(*space), FARMEM_GFP_METADATA);
	if (!space)
		return;
	mmgrab(mm);
	space->mm = mm;
	space->pid = pid;
	refcount_set(&space->refs, 1);
	farmem_records_create(&space->records);
	INIT_RCU_WORK(&space->free, free_space);
	old = xa_store(&att->walker->spaces, pid, space, FARMEM_GFP_METADATA);
	if (xa_is_err(old))
		farmem_space_put(space);
	else if (old)
		drop_space(att, old);
}

static void add_mm(void *att, struct mm_struct *mm)
{
	farmem_space_add(att, mm);
}

void farmem_spaces_refresh(struct farmem_attachment *att)
{
	struct farmem_space *space;
	unsigned long pid;

	might_sleep();
	farmem_for_each_space(space, att, pid) {
		if (farmem_space_belongs(att, space))
			continue;
		if (att->survey)
			farmem_utilisation_collapse_all(space);
		if (xa_cmpxchg(&att->walker->spaces, pid, space, NULL, 0) == space)
			drop_space(att, space);
	}
	farmem_memcg_for_each_mm(att->memcg, add_mm, att);
}

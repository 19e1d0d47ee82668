// SPDX-License-Identifier: GPL-2.0
/* The table of attachments. */
#include "core/attachment.h"

DEFINE_MUTEX(farmem_lock);
DEFINE_XARRAY(farmem_attachments);
struct farmem_attachment __rcu *farmem_observer;
static unsigned int nr_attachments;

struct farmem_attachment *farmem_attachment_nearest(struct mem_cgroup *memcg)
{
	lockdep_assert_in_rcu_read_lock();
	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		struct farmem_attachment *att =
			xa_load(&farmem_attachments, farmem_memcg_id(memcg));

		if (att && att->memcg == memcg)
			return att;
	}
	return NULL;
}

unsigned int farmem_nr_attachments(void)
{
	return data_race(nr_attachments);
}

bool farmem_attachment_covers(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	guard(rcu)();
	return memcg == att->memcg || farmem_attachment_nearest(memcg) == att;
}

bool farmem_attachment_owns(struct farmem_attachment *att, struct farmem_swapdev *dev, u32 slot)
{
	guard(rcu)();
	return farmem_attachment_covers(att, farmem_slot_memcg(dev, slot));
}

struct mem_cgroup *farmem_get_charged(struct farmem_attachment *att, struct mm_struct *mm)
{
	guard(rcu)();
	return farmem_memcg_tryget(farmem_charged(att, mm)) ?: farmem_memcg_tryget(att->memcg);
}

struct farmem_attachment *farmem_attachment_tryget(struct farmem_attachment *att)
{
	lockdep_assert_in_rcu_read_lock();
	return att && percpu_ref_tryget_live_rcu(&att->users) ? att : NULL;
}

struct farmem_attachment *farmem_attachment_get(struct mem_cgroup *memcg)
{
	guard(rcu)();
	return farmem_attachment_tryget(farmem_attachment_nearest(memcg));
}

struct farmem_attachment *farmem_attachment_get_mm(struct mm_struct *mm)
{
	guard(rcu)();
	return farmem_attachment_tryget(farmem_attachment_nearest(farmem_memcg_of_mm(mm)));
}

struct farmem_attachment *farmem_attachment_get_id(u64 cgroup_id)
{
	guard(rcu)();
	return farmem_attachment_tryget(xa_load(&farmem_attachments, cgroup_id));
}

struct farmem_attachment *farmem_attachment_get_next(unsigned long *cgroup_id)
{
	struct farmem_attachment *att;

	guard(rcu)();
	xa_for_each_start(&farmem_attachments, *cgroup_id, att, *cgroup_id)
		if (farmem_attachment_tryget(att))
			return att;
	return NULL;
}

struct farmem_attachment *farmem_scanned_by(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att = farmem_attachment_nearest(memcg);

	/* The root cannot be attached, so nothing scans its own processes and pages. */
	if (att || !memcg || !parent_mem_cgroup(memcg))
		return att;
	att = rcu_dereference(farmem_observer);
	return att && farmem_memcg_within(memcg, att->memcg) ? att : NULL;
}

bool farmem_survey_covers(struct mem_cgroup *memcg)
{
	struct farmem_attachment *att;

	guard(rcu)();
	att = rcu_dereference(farmem_observer);
	return att && (farmem_memcg_within(memcg, att->memcg) ||
		       farmem_attachment_nearest(att->memcg) == farmem_attachment_nearest(memcg));
}

long farmem_sum_nested(struct farmem_attachment *att,
		       long (*figure)(void *arg, struct mem_cgroup *nested), void *arg)
{
	struct farmem_attachment *other;
	unsigned long id;
	long sum = 0;

	if (!farmem_memcg_has_children(att->memcg))
		return 0;
	guard(rcu)();
	xa_for_each(&farmem_attachments, id, other)
		if (farmem_attachment_nearest(parent_mem_cgroup(other->memcg)) == att)
			sum += figure(arg, other->memcg);
	return sum;
}

int farmem_attachment_insert(struct farmem_attachment *att)
{
	int err;

	lockdep_assert_held(&farmem_lock);
	err = xa_insert(&farmem_attachments, farmem_memcg_id(att->memcg), att, GFP_KERNEL);
	nr_attachments += !err;
	return err;
}

void farmem_attachment_erase(struct farmem_attachment *att)
{
	lockdep_assert_held(&farmem_lock);
	xa_erase(&farmem_attachments, farmem_memcg_id(att->memcg));
	nr_attachments--;
}

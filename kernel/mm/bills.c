// SPDX-License-Identifier: GPL-2.0
#include "mm/bills.h"
#include "mm/internal.h"

u64 farmem_task_cpu_time(void)
{
	return kcall(task_sched_runtime)(current);
}

/* The root's cpu.stat is the machine's, which has the time already. */
void farmem_memcg_bill_cpu(struct mem_cgroup *memcg, u64 ns)
{
	if (!parent_mem_cgroup(memcg))
		return;
	kcall(__cgroup_account_cputime)(memcg->css.cgroup, ns);
	kcall(__cgroup_account_cputime_field)(memcg->css.cgroup, CPUTIME_SYSTEM, ns);
}

u64 farmem_memcg_cpu_usage(struct mem_cgroup *memcg)
{
	farmem_css_flush(&memcg->css.cgroup->self);
	return READ_ONCE(memcg->css.cgroup->bstat.cputime.sum_exec_runtime);
}

unsigned int farmem_memcg_cpu_limit(struct mem_cgroup *memcg)
{
	struct cgroup_subsys_state *css;
	s64 quota;

	guard(rcu)();
	css = rcu_dereference(memcg->css.cgroup->subsys[cpu_cgrp_id]);
	quota = css ? kcall(cpu_cfs_quota_read_s64)(css, NULL) : -1;
	if (quota < 0)
		return FARMEM_NO_CPU_LIMIT;
	return clamp_t(u64, quota * FARMEM_ONE_CPU / kcall(cpu_cfs_period_read_u64)(css, NULL), 1,
		       FARMEM_NO_CPU_LIMIT);
}

bool farmem_io_is_billed(void)
{
	return READ_ONCE(cgrp_dfl_root.cgrp.subtree_ss_mask) & BIT(io_cgrp_id);
}

void farmem_bio_bill(struct bio *bio, struct folio *folio)
{
	struct mem_cgroup *memcg;

	if (!farmem_io_is_billed() ||
	    (bio_op(bio) == REQ_OP_READ && !(current->flags & PF_KTHREAD)))
		return;
	guard(rcu)();
	memcg = folio_memcg(folio);
	if (memcg)
		bio_associate_blkg_from_css(
			bio, kcall(cgroup_e_css)(memcg->css.cgroup, &io_cgrp_subsys));
}

void farmem_io_collect_debt(struct block_device *bdev)
{
	/* To replace a disk would be to put it, which may sleep. */
	if (!current->throttle_disk && kcall(blk_cgroup_congested)())
		kcall(blkcg_schedule_throttle)(bdev->bd_disk, true);
}

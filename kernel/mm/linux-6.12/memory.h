/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the memory management, other than swap, of Linux 6.12. */
#ifndef FARMEM_MM_LINUX_6_12_MEMORY_H
#define FARMEM_MM_LINUX_6_12_MEMORY_H

u64 cpu_cfs_period_read_u64(struct cgroup_subsys_state *css, struct cftype *cft);
s64 cpu_cfs_quota_read_s64(struct cgroup_subsys_state *css, struct cftype *cft);
void drain_local_stock(struct work_struct *unused);

/* A write to the huge page of zeros splits it, and allocates one small page. */
#define FARMEM_HUGE_ZERO_WRITE_IS_HUGE false

#define FARMEM_MEMORY_REDIRECTED(X) FARMEM_DAMON_REDIRECTED(X) FARMEM_RENAMED_REDIRECTED(X)

#define FARMEM_MEMORY_WATCHED(X)

#define FARMEM_MEMORY_CALLED(X)    \
	X(cpu_cfs_period_read_u64) \
	X(cpu_cfs_quota_read_s64)  \
	X(drain_local_stock)       \
	X(folio_get_anon_vma)      \
	FARMEM_CPUSET_CALLED(X)    \
	FARMEM_RENAMED_CALLED(X)

#define FARMEM_MEMORY_DATA(X)

#define FARMEM_MEMORY_CHECKS(X)

FARMEM_DECLARE(MEMORY)

#endif

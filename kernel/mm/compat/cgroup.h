/* SPDX-License-Identifier: GPL-2.0 */
/* A cgroup's ids, statistics and isolated CPUs. */
#ifndef FARMEM_MM_COMPAT_CGROUP_H
#define FARMEM_MM_COMPAT_CGROUP_H

#include <linux/memcontrol.h>

/* Since 7.0 mem_cgroup_id() is the inode's number, which would compile and be cut short. */
#ifndef FARMEM_HAS_MEMCG_PRIVATE_ID
#define mem_cgroup_private_id mem_cgroup_id
#endif

static_assert(__same_type(mem_cgroup_private_id(NULL), unsigned short));

/* One flush served all of a cgroup's controllers. Since 6.16 each has its own, as has cpu.stat. */
#ifdef FARMEM_HAS_CSS_RSTAT_FLUSH
#define farmem_css_flush(css) kcall(cgroup_rstat_flush)(css)
#else
#define farmem_css_flush(css) kcall(cgroup_rstat_flush)((css)->cgroup)
#endif

/* Since 7.0 a cpuset's isolated partition counts in HK_TYPE_DOMAIN, like isolcpus=. */
#ifdef FARMEM_HAS_CPUSET_CPU_IS_ISOLATED
#define FARMEM_CPUSET_CALLED(X) X(cpuset_cpu_is_isolated)
#define farmem_cpuset_isolates(cpu) kcall(cpuset_cpu_is_isolated)(cpu)
#else
#define FARMEM_CPUSET_CALLED(X)
#define farmem_cpuset_isolates(cpu) false
#endif

#endif

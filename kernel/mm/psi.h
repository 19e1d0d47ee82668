/* SPDX-License-Identifier: GPL-2.0 */
/* How long a cgroup's tasks have stalled, as the "some" lines of its pressure files count it. */
#ifndef FARMEM_MM_PSI_H
#define FARMEM_MM_PSI_H

#include <linux/sched.h>

struct mem_cgroup;

/* Belongs to one thread at a time. */
struct farmem_stalls {
	struct farmem_cpu_times __percpu *seen;
	u64 updated_ns;
	/* Since the first update. */
	u64 memory_ns;
	u64 io_ns;
	u32 pressure_ppm; /* @memory_ns over the time, for about the last 10 s */
};

/**
 * farmem_task_is_stalled() - test whether PSI counts this thread as stalled on memory just now
 *
 * Context: Process context.
 * Return: True between psi_memstall_enter() and psi_memstall_leave().
 */
static inline bool farmem_task_is_stalled(void)
{
#ifdef CONFIG_PSI
	return current->in_memstall;
#else
	return false;
#endif
}

/**
 * farmem_stalls_init() - prepare to count a cgroup's stalls
 * @stalls: all zeros
 *
 * Context: May sleep.
 * Return: 0 or -ENOMEM.
 */
int farmem_stalls_init(struct farmem_stalls *stalls);

/**
 * farmem_stalls_destroy() - undo farmem_stalls_init(), even one that failed
 * @stalls: the counts
 *
 * Context: Any context.
 */
void farmem_stalls_destroy(struct farmem_stalls *stalls);

/**
 * farmem_stalls_update() - add the stalls since the last call, which must be under 4 s ago
 * @stalls: the counts
 * @memcg: the cgroup, with its descendants
 *
 * Context: Any context, in one thread at a time.
 * Return: False if PSI is off for the cgroup.
 */
bool farmem_stalls_update(struct farmem_stalls *stalls, struct mem_cgroup *memcg);

#endif

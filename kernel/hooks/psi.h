/* SPDX-License-Identifier: GPL-2.0 */
/* How long a cgroup's tasks have stalled, as the "some" lines of its pressure files count it. */
#ifndef FARMEM_PSI_H
#define FARMEM_PSI_H

#include <linux/sched.h>

struct cgroup;

/* Belongs to one thread at a time. */
struct farmem_stalls {
	struct farmem_cpu_times __percpu *seen;
	u64 updated_ns;
	/* Since the first update. */
	u64 memory_ns;
	u64 io_ns;
	u32 pressure_ppm; /* @memory_ns over the time, for about the last 10 s */
};

static inline bool farmem_is_in_stall(void)
{
#ifdef CONFIG_PSI
	return current->in_memstall;
#else
	return false;
#endif
}

int farmem_stalls_init(struct farmem_stalls *stalls);
void farmem_stalls_destroy(struct farmem_stalls *stalls);

/* Due at least every 4 s, as Linux's counts wrap. Returns false if PSI is off for the cgroup. */
bool farmem_stalls_update(struct farmem_stalls *stalls, struct cgroup *cgroup);

#endif

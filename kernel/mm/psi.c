// SPDX-License-Identifier: GPL-2.0
/*
 * Linux adds up a cgroup's stalls only every 2 s, or when a pressure file is read. Each such sum
 * drops the stalls of a CPU that was busy for under a jiffy since the last, so reading often would
 * change the figures for everybody. This makes the same sum from the CPUs' own counts instead.
 */
#include <linux/cgroup.h>
#include <linux/sched/clock.h>

#include "mm/memcg.h"
#include "mm/psi.h"

#define AVERAGE_NS (10 * NSEC_PER_SEC)
#define PPM 1000000
/* Keeps the sum over thousands of CPUs of a time by a weight within 64 bits. */
#define WEIGHT_SHIFT 14
/* A count that has grown by more has really gone back, as the last read met an update. */
#define MAX_GROWTH (U32_MAX - NSEC_PER_SEC / 10)

struct farmem_cpu_times {
	u32 memory, io, busy;
};

#ifdef CONFIG_PSI
/* Includes a state that still lasts. */
static u32 advance(struct psi_group *group, int cpu, enum psi_states state, u32 *seen)
{
	struct psi_group_cpu *times = per_cpu_ptr(group->pcpu, cpu);
	u32 total = READ_ONCE(times->times[state]), growth;

	if (READ_ONCE(times->state_mask) & BIT(state))
		total += cpu_clock(cpu) - READ_ONCE(times->state_start);
	growth = total - *seen;
	if (growth > MAX_GROWTH && *seen)
		return 0;
	*seen = total;
	return growth;
}

/* Each CPU weighs as much as the time for which it had any of the cgroup's tasks. */
static bool collect(struct farmem_stalls *stalls, struct cgroup *cgroup, u64 *memory, u64 *io)
{
	struct psi_group *group = cgroup->psi;
	u64 weights = 0;
	int cpu;

	if (!group || !READ_ONCE(group->enabled))
		return false;
	for_each_possible_cpu(cpu) {
		struct farmem_cpu_times *seen = per_cpu_ptr(stalls->seen, cpu);
		u64 weight = advance(group, cpu, PSI_NONIDLE, &seen->busy) >> WEIGHT_SHIFT;

		*memory += weight * advance(group, cpu, PSI_MEM_SOME, &seen->memory);
		*io += weight * advance(group, cpu, PSI_IO_SOME, &seen->io);
		weights += weight;
	}
	*memory /= max(weights, 1);
	*io /= max(weights, 1);
	return true;
}
#else
static bool collect(struct farmem_stalls *stalls, struct cgroup *cgroup, u64 *memory, u64 *io)
{
	return false;
}
#endif

bool farmem_stalls_update(struct farmem_stalls *stalls, struct mem_cgroup *memcg)
{
	u64 now = ktime_get_ns(), elapsed = now - stalls->updated_ns;
	u64 memory = 0, io = 0;
	bool enabled = collect(stalls, memcg->css.cgroup, &memory, &io);

	if (stalls->updated_ns) {
		WRITE_ONCE(stalls->memory_ns, stalls->memory_ns + memory);
		WRITE_ONCE(stalls->io_ns, stalls->io_ns + io);
		WRITE_ONCE(stalls->pressure_ppm,
			   (stalls->pressure_ppm * AVERAGE_NS + min(memory, elapsed) * PPM) /
				   (AVERAGE_NS + elapsed));
	}
	stalls->updated_ns = now;
	return enabled;
}

int farmem_stalls_init(struct farmem_stalls *stalls)
{
	stalls->seen = alloc_percpu(struct farmem_cpu_times);
	return stalls->seen ? 0 : -ENOMEM;
}

void farmem_stalls_destroy(struct farmem_stalls *stalls)
{
	free_percpu(stalls->seen);
}

/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_COUNTERS_H
#define FARMEM_COUNTERS_H

#include <linux/percpu.h>

/**
 * farmem_sum_percpu() - add up a per-CPU structure that has only u64 counters
 * @sum: gets the totals
 * @counters: the per-CPU structure
 * @size: its size in bytes
 *
 * Context: Any context. The counters may change meanwhile.
 */
static inline void farmem_sum_percpu(void *sum, const void __percpu *counters, size_t size)
{
	u64 *to = memset(sum, 0, size);
	int cpu;

	for_each_possible_cpu(cpu) {
		const u64 *from = per_cpu_ptr((const u64 __percpu *)counters, cpu);

		for (size_t i = 0; i < size / sizeof(u64); i++)
			to[i] += READ_ONCE(from[i]);
	}
}

#endif

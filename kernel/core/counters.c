// SPDX-License-Identifier: GPL-2.0
#include "core/counters.h"

void farmem_sum_percpu(void *sum, const void __percpu *counters, size_t size)
{
	u64 *to = memset(sum, 0, size);
	int cpu;

	for_each_possible_cpu(cpu) {
		const u64 *from = per_cpu_ptr((const u64 __percpu *)counters, cpu);

		for (size_t i = 0; i < size / sizeof(u64); i++)
			to[i] += READ_ONCE(from[i]);
	}
}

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
void farmem_sum_percpu(void *sum, const void __percpu *counters, size_t size);

#endif

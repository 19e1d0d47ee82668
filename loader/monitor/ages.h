/* SPDX-License-Identifier: GPL-2.0 */
/* What the module's histograms of idle ages say about a workload. */
#ifndef FARMEMCTL_AGES_H
#define FARMEMCTL_AGES_H

#include <stdint.h>

#include "kernel/uapi/farmem.h"

/* The least idle time, in seconds, of the pages in a bucket. */
unsigned int age_from(int bucket);

/* Faults a second if every page were evicted as it reached @bucket. */
double ages_fault_rate(const struct farmem_ages *ages, int bucket);

/* Local or far, the pages that are idle for less than @seconds. */
struct working_set {
	uint64_t bytes;
	unsigned int seconds;
};

struct working_set ages_working_set(const struct farmem_ages *ages);

/* The local memory that could go for at most @fault_rate faults a second. */
uint64_t ages_reclaimable(const struct farmem_ages *ages, double fault_rate);

/* The page cache that has been idle for longer than that memory. */
uint64_t ages_idle_cache(const struct farmem_status *status, double fault_rate);

#endif

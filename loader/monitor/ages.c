// SPDX-License-Identifier: GPL-2.0
#include "loader/monitor/ages.h"

#include "loader/base/util.h"

/* The working set leaves out the pages whose reuse is among the rarest 2%. */
#define RARE_REUSES 50

unsigned int age_from(int bucket)
{
	return bucket ? 1U << (bucket - 1) : 0;
}

static uint64_t sum_from(const __u64 *buckets, int first)
{
	uint64_t sum = 0;

	for (int i = first; i < FARMEM_AGE_BUCKETS; i++)
		sum += buckets[i];
	return sum;
}

double ages_fault_rate(const struct farmem_ages *ages, int bucket)
{
	if (!ages->window_ms)
		return 0;
	return (double)sum_from(ages->reuses, bucket) * 1000 / (double)ages->window_ms;
}

/*
 * No fixed window suits both a cache that is hot each second and a loop that
 * takes a minute. So the window is the idle time within which nearly all
 * reuses came: what has been idle for longer is unlikely to be used again.
 */
struct working_set ages_working_set(const struct farmem_ages *ages)
{
	uint64_t rare = sum_from(ages->reuses, 0) / RARE_REUSES;
	uint64_t pages = 0;
	int bucket = 0;

	do {
		pages += ages->local_pages[bucket] + ages->far_pages[bucket];
		bucket++;
	} while (sum_from(ages->reuses, bucket) > rare);
	return (struct working_set){ pages * PAGE_BYTES, age_from(bucket) };
}

/* Never the first bucket: scans are too far apart to count all its reuses. */
static int first_cold_bucket(const struct farmem_ages *ages, double fault_rate)
{
	int bucket = 1;

	while (bucket < FARMEM_AGE_BUCKETS && ages_fault_rate(ages, bucket) > fault_rate)
		bucket++;
	return bucket;
}

uint64_t ages_reclaimable(const struct farmem_ages *ages, double fault_rate)
{
	return sum_from(ages->local_pages, first_cold_bucket(ages, fault_rate)) * PAGE_BYTES;
}

/* Page cache is looked at once a second at most, so it takes one bucket more to be sure. */
uint64_t ages_idle_cache(const struct farmem_status *status, double fault_rate)
{
	return sum_from(status->cache_pages, first_cold_bucket(&status->ages, fault_rate) + 1) *
	       PAGE_BYTES;
}

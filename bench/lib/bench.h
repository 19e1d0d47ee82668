/* SPDX-License-Identifier: MIT */
/* lib-bench, whose parts bench_lib.py runs. Each prints a line of JSON for each round. */
#ifndef BENCH_LIB_BENCH_H
#define BENCH_LIB_BENCH_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "tests/lib/support.h"

#define CPU CLOCK_THREAD_CPUTIME_ID
#define WALL CLOCK_MONOTONIC

static inline double seconds(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec + now.tv_nsec / 1e9;
}

/* Zeros, with the same advice on huge pages as the library's heap has. */
void *plain_memory(size_t size);

/* TRACE keys from 1 to @keys, under Zipf. */
#define TRACE (1UL << 21)
uint64_t *make_trace(size_t keys);

void bench_cache(void);
void bench_threads(void);
void bench_deref(void);
void bench_scan(void);
void bench_aggregate(void);
void bench_hash(bool paged, const char *cgroup);

#endif

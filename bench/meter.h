/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the benchmarks' programs share. Each prints "ready", and then answers
 * every line of input with one fixed piece of work and one line of JSON.
 */
#ifndef BENCH_METER_H
#define BENCH_METER_H

#include <stddef.h>
#include <stdint.h>

uint64_t now_ns(void);

static inline uint64_t mix(uint64_t x)
{
	x = (x ^ x >> 31) * 0x9e3779b97f4a7c15ULL;
	x = (x ^ x >> 29) * 0xd6e8feb86659fd93ULL;
	return x ^ x >> 32;
}

/* These two exit if they cannot do as asked. */
size_t number(const char *text, size_t least, size_t most);
size_t choice(const char *text, const char *const *choices);

/* Sorts @latencies, which are in nanoseconds. */
void report(size_t work, uint64_t elapsed_ns, uint64_t *latencies, size_t samples);

#endif

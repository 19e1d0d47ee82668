/* SPDX-License-Identifier: MIT */
/* The items with which the cache server is measured. */
#ifndef BENCH_LIB_CACHE_H
#define BENCH_LIB_CACHE_H

#include "bench.h"
#include "lib/examples/cache_server/cache_server.h"

#define ITEMS 400000
#define KEY_BYTES 11
#define DATA_BYTES 64

struct plain_slot {
	char key[KEY_BYTES];
	char value[sizeof(struct item) + DATA_BYTES];
};

#define PLAIN_SLOTS (ITEMS * 100UL / 85)
#define PLAIN_BYTES (PLAIN_SLOTS * sizeof(struct plain_slot))

static inline char *add_key(char *to, uint64_t key)
{
	to = stpcpy(to, "key:");
	for (size_t i = KEY_BYTES - 4; i--; key /= 10)
		to[i] = '0' + key % 10;
	return to + KEY_BYTES - 4;
}

#endif

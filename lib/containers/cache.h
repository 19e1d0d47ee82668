/* SPDX-License-Identifier: MIT */
/*
 * The local copies of a hash table's entries. Each is an object of a key and a
 * value that never changes, so a hit takes no lock, and the evacuator just drops
 * a cold one. The index is buckets of words, in segments of the budget.
 */
#ifndef LIBFARMEM_CACHE_H
#define LIBFARMEM_CACHE_H

#include "lib/heap/heap.h"

#define NR_STRIPES 256

/* Keeps a value that was read before a change out of the cache after it. */
struct stripe {
	struct farmem_mutex lock;
	uint64_t version; /* of changes that have ended */
	unsigned int changes; /* under way */
};

struct cache {
	struct farmem_heap *heap;
	size_t key_size, value_size;
	size_t nr_buckets, nr_segments;
	struct segment **segments;
	struct stripe stripes[NR_STRIPES];
};

int cache_init(struct thread *thread, struct cache *cache, size_t key_size, size_t value_size,
	       size_t expected);
void cache_destroy(struct cache *cache);

/* In a scope. */
bool cache_get(struct thread *thread, struct cache *cache, uint64_t hash, const void *key,
	       void *value);

/* @version was taken before the store was asked. @entry is the key and then the value. */
uint64_t cache_version(struct cache *cache, uint64_t hash);
void cache_add(struct thread *thread, struct cache *cache, uint64_t hash, uint64_t version,
	       const void *entry);

/* Around a change in the store. */
void cache_begin_change(struct cache *cache, uint64_t hash);
void cache_end_change(struct cache *cache, uint64_t hash);

#endif

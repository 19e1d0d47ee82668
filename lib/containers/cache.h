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
	size_t nr_buckets;
	struct index index;
	struct stripe stripes[NR_STRIPES];
};

struct entry {
	const void *key, *value;
	size_t key_size, value_size;
};

/* The index has room for the entries of @entry_size that fit in the budget, up to @expected. */
int cache_init(struct thread *thread, struct cache *cache, size_t entry_size, size_t expected);
void cache_destroy(struct cache *cache);

/* In a scope, until whose end the value that it puts in @entry is good. */
bool cache_get(struct thread *thread, struct cache *cache, uint64_t hash, struct entry *entry);

/* @version was taken before the store was asked. An entry may be too large to be kept. */
uint64_t cache_version(struct cache *cache, uint64_t hash);
void cache_add(struct thread *thread, struct cache *cache, uint64_t hash, uint64_t version,
	       const struct entry *entry);

/* After a change to all keys, and before the store is read again. */
void cache_clear(struct cache *cache);

/* Around a change in the store. */
void cache_begin_change(struct cache *cache, uint64_t hash);
void cache_end_change(struct cache *cache, uint64_t hash);

#endif

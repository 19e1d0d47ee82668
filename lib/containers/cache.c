// SPDX-License-Identifier: MIT
#include "cache.h"

#include <stdlib.h>
#include <string.h>

#define WAYS 8
#define BUCKET_SHIFT 6 /* a cache line */

static size_t bucket_number(const struct cache *cache, uint64_t hash)
{
	return (hash >> 32) * cache->nr_buckets >> 32;
}

static uint64_t *bucket_of(const struct cache *cache, uint64_t hash)
{
	size_t offset = bucket_number(cache, hash) << BUCKET_SHIFT;
	const struct segment *segment = cache->segments[offset >> cache->heap->segment_shift];

	return (uint64_t *)(segment_memory(cache->heap, segment) +
			    (offset & (segment_bytes(cache->heap) - 1)));
}

static struct stripe *stripe_of(struct cache *cache, uint64_t hash)
{
	return &cache->stripes[bucket_number(cache, hash) % NR_STRIPES];
}

static bool has_tag(uint64_t word, uint64_t hash)
{
	return (word & WORD_LOCAL) && !((word ^ hash) & WORD_TAG);
}

int cache_init(struct thread *thread, struct cache *cache, size_t key_size, size_t value_size,
	       size_t expected)
{
	struct farmem_heap *heap = thread->heap;
	size_t fit = heap->nr_segments * segment_bytes(heap) /
		     (footprint(key_size + value_size) + sizeof(uint64_t));
	size_t words = expected ? least(expected, fit) : fit;
	int err;

	*cache = (struct cache){ .heap = heap, .key_size = key_size, .value_size = value_size };
	/* A quarter more, so that few buckets are full. */
	words = least(words + words / 4, (uint64_t)UINT32_MAX);
	cache->nr_segments = divide_up(words * sizeof(uint64_t), segment_bytes(heap));
	cache->nr_buckets = cache->nr_segments * segment_bytes(heap) >> BUCKET_SHIFT;
	cache->segments = allocate(cache->nr_segments, sizeof(struct segment *));
	err = cache->segments ? log_borrow(thread, cache->segments, cache->nr_segments) : -ENOMEM;
	if (err) {
		free(cache->segments);
		return err;
	}
	for (size_t i = 0; i < cache->nr_segments; i++)
		memset(segment_memory(heap, cache->segments[i]), 0, segment_bytes(heap));
	return 0;
}

/* Leaves the word BUSY. */
static void vacate(struct cache *cache, uint64_t *word)
{
	uint64_t old = word_lock(word);

	if (old & WORD_LOCAL)
		object_kill(cache->heap, object_at(old));
}

static void drop(struct cache *cache, uint64_t *word)
{
	vacate(cache, word);
	word_unlock(word, 0);
}

void cache_destroy(struct cache *cache)
{
	for (size_t i = 0; i < cache->nr_segments; i++) {
		uint64_t *words = (uint64_t *)segment_memory(cache->heap, cache->segments[i]);

		for (size_t j = 0; j < segment_bytes(cache->heap) / sizeof(*words); j++)
			if (load_acquire(&words[j]))
				drop(cache, &words[j]);
	}
	log_return(cache->heap, cache->segments, cache->nr_segments);
	free(cache->segments);
}

static const unsigned char *find(struct thread *thread, struct cache *cache, uint64_t hash,
				 const void *key)
{
	uint64_t *bucket = bucket_of(cache, hash);

	for (uint64_t *word = bucket; word < bucket + WAYS; word++) {
		uint64_t seen = load_acquire(word);
		const unsigned char *entry;

		if (!has_tag(seen, hash))
			continue;
		entry = seen & WORD_READABLE ? object_at(seen)->bytes :
					       object_use(thread, word, FARMEM_READ);
		if (entry && !memcmp(entry, key, cache->key_size))
			return entry;
	}
	return NULL;
}

bool cache_get(struct thread *thread, struct cache *cache, uint64_t hash, const void *key,
	       void *value)
{
	const unsigned char *entry = find(thread, cache, hash, key);

	if (entry && cache->value_size)
		memcpy(value, entry + cache->key_size, cache->value_size);
	return entry;
}

uint64_t cache_version(struct cache *cache, uint64_t hash)
{
	return load_acquire(&stripe_of(cache, hash)->version);
}

/* An empty word, or else a cold one, or else any. */
static uint64_t *choose_way(uint64_t *bucket, uint64_t hash)
{
	uint64_t *choice = &bucket[hash % WAYS];

	for (size_t i = 0; i < WAYS; i++) {
		uint64_t *word = &bucket[(hash + i) % WAYS], seen = load_relaxed(word);

		if (!seen)
			return word;
		if (!(seen & WORD_HOT))
			choice = word;
	}
	return choice;
}

static void insert(struct thread *thread, struct cache *cache, uint64_t hash, const void *entry)
{
	size_t size = cache->key_size + cache->value_size;
	uint64_t *word = choose_way(bucket_of(cache, hash), hash);
	struct object *object;

	vacate(cache, word);
	/* Inside the caller's own scope, its spare memory is not ours to use. */
	object = log_alloc(thread, word, size, FARMEM_READ, thread->public.depth == 1);
	if (object) {
		object->kind = OBJECT_CACHED;
		memcpy(object->bytes, entry, size);
	}
	word_unlock(word, object ? word_local(object, hash & WORD_TAG) : 0);
}

void cache_add(struct thread *thread, struct cache *cache, uint64_t hash, uint64_t version,
	       const void *entry)
{
	struct stripe *stripe = stripe_of(cache, hash);

	farmem_enter(&thread->public);
	farmem_lock(&stripe->lock);
	if (stripe->version == version && !stripe->changes && !find(thread, cache, hash, entry))
		insert(thread, cache, hash, entry);
	farmem_unlock(&stripe->lock);
	farmem_leave(&thread->public);
}

/* Now and then this drops another key with the same tag, which spares it a scope. */
void cache_begin_change(struct cache *cache, uint64_t hash)
{
	struct stripe *stripe = stripe_of(cache, hash);
	uint64_t *bucket = bucket_of(cache, hash);

	farmem_lock(&stripe->lock);
	stripe->changes++;
	for (uint64_t *word = bucket; word < bucket + WAYS; word++)
		if (has_tag(load_acquire(word), hash))
			drop(cache, word);
	farmem_unlock(&stripe->lock);
}

void cache_end_change(struct cache *cache, uint64_t hash)
{
	struct stripe *stripe = stripe_of(cache, hash);

	farmem_lock(&stripe->lock);
	stripe->changes--;
	store_release(&stripe->version, stripe->version + 1);
	farmem_unlock(&stripe->lock);
}

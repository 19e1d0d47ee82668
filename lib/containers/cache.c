// SPDX-License-Identifier: MIT
#include "cache.h"

#include <string.h>

#define WAYS 8
#define BUCKET_SHIFT 6 /* a cache line */

static size_t bucket_number(const struct cache *cache, uint64_t hash)
{
	return (hash >> 32) * cache->nr_buckets >> 32;
}

static uint64_t *bucket_of(const struct cache *cache, uint64_t hash)
{
	return index_at(cache->heap, &cache->index, bucket_number(cache, hash) << BUCKET_SHIFT);
}

static struct stripe *stripe_of(struct cache *cache, uint64_t hash)
{
	return &cache->stripes[bucket_number(cache, hash) % NR_STRIPES];
}

static bool has_tag(uint64_t word, uint64_t hash)
{
	return (word & WORD_LOCAL) && !((word ^ hash) & WORD_TAG);
}

int cache_init(struct thread *thread, struct cache *cache, size_t entry_size, size_t expected)
{
	struct farmem_heap *heap = thread->heap;
	size_t fit = heap->nr_segments * segment_bytes(heap) /
		     (footprint(entry_size) + sizeof(uint64_t));
	size_t words = expected ? least(expected, fit) : fit;
	int err;

	*cache = (struct cache){ .heap = heap };
	/* A quarter more, so that few buckets are full. */
	words = least(words + words / 4, (uint64_t)UINT32_MAX);
	err = index_init(thread, &cache->index, words * sizeof(uint64_t), "hash table");
	cache->nr_buckets = cache->index.bytes >> BUCKET_SHIFT;
	return err;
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

/* The versions come first, so that nothing that was read before can be added behind the sweep. */
void cache_clear(struct cache *cache)
{
	for (struct stripe *stripe = cache->stripes; stripe < cache->stripes + NR_STRIPES;
	     stripe++) {
		farmem_lock(&stripe->lock);
		store_release(&stripe->version, stripe->version + 1);
		farmem_unlock(&stripe->lock);
	}
	for (size_t offset = 0; offset < cache->index.bytes; offset += sizeof(uint64_t)) {
		uint64_t *word = index_at(cache->heap, &cache->index, offset);

		if (load_acquire(word))
			drop(cache, word);
	}
}

void cache_destroy(struct cache *cache)
{
	cache_clear(cache);
	index_destroy(cache->heap, &cache->index);
}

bool cache_get(struct thread *thread, struct cache *cache, uint64_t hash, struct entry *entry)
{
	uint64_t *bucket = bucket_of(cache, hash);

	for (uint64_t *word = bucket; word < bucket + WAYS; word++) {
		uint64_t seen = load_acquire(word);
		const struct object *object;
		const unsigned char *bytes;

		if (!has_tag(seen, hash))
			continue;
		bytes = seen & WORD_READABLE ? object_at(seen)->bytes :
					       object_use(thread, word, FARMEM_READ);
		if (!bytes)
			continue;
		object = (const struct object *)bytes - 1;
		if (object->key_size != entry->key_size ||
		    memcmp(bytes, entry->key, entry->key_size))
			continue;
		entry->value = bytes + entry->key_size;
		entry->value_size = object->size - entry->key_size;
		return true;
	}
	return false;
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

static void insert(struct thread *thread, struct cache *cache, uint64_t hash,
		   const struct entry *entry)
{
	size_t size = entry->key_size + entry->value_size;
	uint64_t *word = choose_way(bucket_of(cache, hash), hash);
	struct object *object;

	vacate(cache, word);
	/* Inside the caller's own scope, its spare memory is not ours to use. */
	object = log_alloc(thread, word, size, FARMEM_READ, thread->public.depth == 1);
	if (object) {
		object->kind = OBJECT_CACHED;
		object->key_size = entry->key_size;
		copy_bytes(object->bytes, entry->key, entry->key_size);
		copy_bytes(object->bytes + entry->key_size, entry->value, entry->value_size);
	}
	word_unlock(word, object ? word_local(object, hash & WORD_TAG) : 0);
}

void cache_add(struct thread *thread, struct cache *cache, uint64_t hash, uint64_t version,
	       const struct entry *entry)
{
	struct stripe *stripe = stripe_of(cache, hash);
	struct entry found = *entry;

	if (entry->key_size + entry->value_size > FARMEM_MAX_OBJECT)
		return;
	farmem_enter(&thread->public);
	farmem_lock(&stripe->lock);
	if (stripe->version == version && !stripe->changes &&
	    !cache_get(thread, cache, hash, &found))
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

// SPDX-License-Identifier: MIT
/*
 * The hash table. The store has all of it, and does the probing; a change is
 * written through. A slot there is a hash, a key, a value, and a checksum of the
 * last two.
 */
#include <libfarmem/containers.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "cache.h"

#define CHECKSUM_BYTES 4
#define MIN_SLOTS 64
#define MAX_GROUP 1024
#define GROUP_BYTES ((size_t)WIRE_WINDOW * WIRE_MAX_BATCH)

struct table {
	uint64_t address;
	uint64_t slots;
};

struct farmem_hash {
	struct cache cache;
	struct farmem_heap *heap;
	uint64_t seed; /* random, so that nobody can choose keys that collide */
	size_t entry_size; /* a key and a value */
	size_t group; /* keys in flight */
	struct rwlock lock; /* held for writing to replace the table */
	struct table table;
	uint64_t used; /* slots that are not empty, or that a put may be about to take */
	uint64_t length;
};

/* One key on its way to the store and back. */
struct flight {
	uint64_t hash, version;
	size_t number; /* among the caller's keys */
	unsigned char *slot;
	unsigned char was; /* WIRE_SLOT_*, after a put */
};

struct group {
	struct request *requests;
	struct flight *flights;
	unsigned char *slots;
	size_t count;
};

static size_t slot_width(const struct farmem_hash *hash)
{
	return hash->entry_size + CHECKSUM_BYTES;
}

static size_t slot_bytes(const struct farmem_hash *hash)
{
	return WIRE_HASH_BYTES + slot_width(hash);
}

/* Probes stay short while a quarter of the slots are empty. */
static uint64_t load_limit(const struct table *table)
{
	return table->slots / 4 * 3;
}

static int alloc_table(struct farmem_hash *hash, uint64_t slots, struct table *table)
{
	table->slots = most(slots, MIN_SLOTS);
	if (slots > UINT32_MAX)
		return fail(ENOSPC, "a hash table has at most 2^32 slots");
	return space_alloc(hash->heap->space, table->slots * slot_bytes(hash), true,
			   &table->address);
}

static void free_table(struct farmem_hash *hash, const struct table *table)
{
	space_free(hash->heap->space, table->address, table->slots * slot_bytes(hash));
}

static void aim(const struct farmem_hash *hash, const struct table *table, struct request *request)
{
	request->op.address = htole64(table->address);
	request->op.count = htole32(table->slots);
	request->op.width = htole16(slot_width(hash));
	request->op.variant = hash->cache.key_size;
}

/* The store moves the entries to a new table, which has no deleted slots. */
static int rebuild(struct farmem_hash *hash, uint64_t entries)
{
	uint64_t each = WIRE_MAX_SPAN / slot_work(slot_width(hash));
	struct table old = hash->table, new;
	int err = alloc_table(hash, most(old.slots, entries / 3 * 8 + 8), &new);

	if (err)
		return err;
	for (uint64_t done = 0; !err && done < old.slots; done += each) {
		struct wire_rehash from = { htole64(old.address + done * slot_bytes(hash)),
					    htole32(least(each, old.slots - done)), 0 };
		struct request request =
			make_request(WIRE_OP_REHASH, 0, 0, &from, sizeof(from), NULL);

		aim(hash, &new, &request);
		err = store_run(hash->heap->store, &request, 1);
	}
	free_table(hash, err ? &new : &old);
	if (!err) {
		hash->table = new;
		hash->used = hash->length;
	}
	return err;
}

/* Returns with the lock held for reading, and room set aside for @count new keys. */
static int lock_with_room(struct farmem_hash *hash, size_t count)
{
	int err = 0;

	while (!err) {
		read_lock(&hash->lock);
		if (!count || add_relaxed(&hash->used, count) <= load_limit(&hash->table))
			return 0;
		add_relaxed(&hash->used, -count);
		read_unlock(&hash->lock);

		write_lock(&hash->lock);
		if (hash->used + count > load_limit(&hash->table))
			err = rebuild(hash, hash->length + count);
		write_unlock(&hash->lock);
	}
	return err;
}

struct farmem_hash *farmem_hash_new(struct farmem_thread *thread, size_t key_size,
				    size_t value_size, size_t expected)
{
	struct farmem_hash *hash;

	if (!key_size || key_size > UINT8_MAX || value_size > FARMEM_MAX_OBJECT - key_size) {
		set_error(EINVAL, "a key has 1 to 255 bytes, and with its value at most %d",
			  FARMEM_MAX_OBJECT);
		return NULL;
	}
	hash = allocate(1, sizeof(*hash));
	if (!hash)
		return NULL;
	hash->heap = thread_of(thread)->heap;
	hash->entry_size = key_size + value_size;
	hash->group = least(GROUP_BYTES / slot_bytes(hash), MAX_GROUP);
	arc4random_buf(&hash->seed, sizeof(hash->seed));

	if (cache_init(thread_of(thread), &hash->cache, key_size, value_size, expected))
		goto free_hash;
	if (alloc_table(hash, least(expected, UINT32_MAX) / 2 * 3 + 4, &hash->table))
		goto destroy_cache;
	return hash;

destroy_cache:
	cache_destroy(&hash->cache);
free_hash:
	free(hash);
	return NULL;
}

void farmem_hash_free(struct farmem_thread *thread, struct farmem_hash *hash)
{
	if (!hash)
		return;
	cache_destroy(&hash->cache);
	free_table(hash, &hash->table);
	free(hash);
	log_unstick(thread_of(thread)->heap);
}

size_t farmem_hash_length(const struct farmem_hash *hash)
{
	int64_t length = load_relaxed(&hash->length);

	/* A delete may be counted before the put that it undid. */
	return length < 0 ? 0 : length;
}

static int begin_group(struct farmem_thread *thread, const struct farmem_hash *hash, size_t count,
		       struct group *group)
{
	size_t each = sizeof(struct request) + sizeof(struct flight) + slot_bytes(hash);

	group->requests = thread_scratch(thread_of(thread), count * each);
	if (!group->requests)
		return -ENOMEM;
	group->flights = (struct flight *)(group->requests + count);
	group->slots = (unsigned char *)(group->flights + count);
	group->count = 0;
	return 0;
}

static uint64_t hash_key(const struct farmem_hash *hash, const void *key)
{
	return XXH3_64bits_withSeed(key, hash->cache.key_size, hash->seed);
}

static uint32_t checksum(const struct farmem_hash *hash, const unsigned char *entry)
{
	return XXH3_64bits_withSeed(entry, hash->entry_size, hash->seed);
}

static struct flight *board(const struct farmem_hash *hash, struct group *group,
			    enum wire_opcode code, const void *key, uint64_t key_hash,
			    size_t number)
{
	size_t head = WIRE_HASH_BYTES + hash->cache.key_size;
	unsigned char *slot = group->slots + group->count * slot_bytes(hash);
	struct flight *flight = &group->flights[group->count];
	__le32 short_hash = htole32(most((uint32_t)key_hash, WIRE_SLOT_TAKEN));

	*flight = (struct flight){ .hash = key_hash, .number = number, .slot = slot };
	memcpy(slot, &short_hash, sizeof(short_hash));
	memcpy(slot + WIRE_HASH_BYTES, key, hash->cache.key_size);
	group->requests[group->count++] =
		code == WIRE_OP_PUT ?
			make_request(code, 0, 0, slot, slot_bytes(hash), &flight->was) :
			make_request(code, 0, 0, slot, head, slot + head);
	return flight;
}

/* With the lock held. Each request has its own outcome. */
static void fly(struct farmem_hash *hash, struct group *group)
{
	for (size_t i = 0; i < group->count; i++)
		aim(hash, &hash->table, &group->requests[i]);
	store_run(hash->heap->store, group->requests, group->count);
}

static int result_of(struct farmem_hash *hash, const struct request *request)
{
	if (request->outcome == WIRE_ABSENT)
		return fail(ENOENT, "there is no such key");
	return request->outcome ? store_explain(hash->heap->store, request->outcome) : 0;
}

static int land(struct farmem_thread *thread, struct farmem_hash *hash, const struct flight *flight,
		unsigned char *values)
{
	const unsigned char *entry = flight->slot + WIRE_HASH_BYTES;
	size_t size = hash->cache.value_size;
	uint32_t expected = checksum(hash, entry);

	if (memcmp(entry + hash->entry_size, &expected, CHECKSUM_BYTES))
		return fail(EBADMSG, "a value came back from the store changed");
	if (size)
		memcpy(values + flight->number * size, entry + hash->cache.key_size, size);
	cache_add(thread_of(thread), &hash->cache, flight->hash, flight->version, entry);
	return 0;
}

/* The caller's side of a call on many keys. */
struct call {
	const unsigned char *keys;
	unsigned char *values;
	int *results;
	int first_error;
};

static void report(struct call *call, size_t number, int result)
{
	if (call->results)
		call->results[number] = result;
	if (!call->first_error && (result != -ENOENT || !call->results))
		call->first_error = result;
}

static int get_group(struct farmem_thread *thread, struct farmem_hash *hash, struct call *call,
		     size_t first, size_t count)
{
	struct cache *cache = &hash->cache;
	struct group group;

	if (begin_group(thread, hash, count, &group))
		return -ENOMEM;
	farmem_enter(thread);
	for (size_t i = first; i < first + count; i++) {
		const unsigned char *key = call->keys + i * cache->key_size;
		void *value = cache->value_size ? call->values + i * cache->value_size : NULL;
		uint64_t key_hash = hash_key(hash, key);

		if (cache_get(thread_of(thread), cache, key_hash, key, value))
			report(call, i, 0);
		else
			board(hash, &group, WIRE_OP_GET, key, key_hash, i)->version =
				cache_version(cache, key_hash);
	}
	farmem_leave(thread);
	if (!group.count)
		return 0;

	add_relaxed(&hash->heap->counters.fetches, group.count);
	lock_with_room(hash, 0);
	fly(hash, &group);
	read_unlock(&hash->lock);
	for (size_t i = 0; i < group.count; i++)
		report(call, group.flights[i].number,
		       result_of(hash, &group.requests[i]) ?:
			       land(thread, hash, &group.flights[i], call->values));
	return 0;
}

static void count_change(struct farmem_hash *hash, const struct request *request,
			 const struct flight *flight)
{
	if (request->op.code == WIRE_OP_DELETE) {
		add_relaxed(&hash->length, request->outcome ? 0 : -1);
		return;
	}
	if (request->outcome || flight->was != WIRE_SLOT_EMPTY)
		add_relaxed(&hash->used, -1);
	if (!request->outcome && flight->was != WIRE_SLOT_TAKEN)
		add_relaxed(&hash->length, 1);
}

static int change(struct farmem_hash *hash, struct call *call, struct group *group)
{
	int err = lock_with_room(hash, group->requests->op.code == WIRE_OP_PUT ? group->count : 0);

	if (err)
		return err;
	for (size_t i = 0; i < group->count; i++)
		cache_begin_change(&hash->cache, group->flights[i].hash);
	fly(hash, group);
	for (size_t i = 0; i < group->count; i++) {
		cache_end_change(&hash->cache, group->flights[i].hash);
		count_change(hash, &group->requests[i], &group->flights[i]);
		report(call, group->flights[i].number, result_of(hash, &group->requests[i]));
	}
	read_unlock(&hash->lock);
	return 0;
}

static int put_group(struct farmem_thread *thread, struct farmem_hash *hash, struct call *call,
		     size_t first, size_t count)
{
	size_t key_size = hash->cache.key_size, value_size = hash->cache.value_size;
	struct group group;

	if (begin_group(thread, hash, count, &group))
		return -ENOMEM;
	for (size_t i = first; i < first + count; i++) {
		const unsigned char *key = call->keys + i * key_size;
		struct flight *flight =
			board(hash, &group, WIRE_OP_PUT, key, hash_key(hash, key), i);
		unsigned char *entry = flight->slot + WIRE_HASH_BYTES;
		uint32_t sum;

		if (value_size)
			memcpy(entry + key_size, call->values + i * value_size, value_size);
		sum = checksum(hash, entry);
		memcpy(entry + hash->entry_size, &sum, CHECKSUM_BYTES);
	}
	return change(hash, call, &group);
}

typedef int group_action(struct farmem_thread *thread, struct farmem_hash *hash, struct call *call,
			 size_t first, size_t count);

static int in_groups(struct farmem_thread *thread, struct farmem_hash *hash, group_action *action,
		     struct call call, size_t count)
{
	for (size_t first = 0; first < count; first += hash->group) {
		size_t size = least(count - first, hash->group);
		int err = action(thread, hash, &call, first, size);

		for (size_t i = 0; err && i < size; i++)
			report(&call, first + i, err);
	}
	if (call.first_error)
		errno = -call.first_error;
	return call.first_error;
}

int farmem_hash_get_many(struct farmem_thread *thread, struct farmem_hash *hash, const void *keys,
			 size_t count, void *values, int *results)
{
	return in_groups(thread, hash, get_group, (struct call){ keys, values, results, 0 }, count);
}

int farmem_hash_put_many(struct farmem_thread *thread, struct farmem_hash *hash, const void *keys,
			 size_t count, const void *values, int *results)
{
	return in_groups(thread, hash, put_group, (struct call){ keys, (void *)values, results, 0 },
			 count);
}

int farmem_hash_get(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
		    void *value)
{
	return farmem_hash_get_many(thread, hash, key, 1, value, NULL);
}

int farmem_hash_put(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
		    const void *value)
{
	return farmem_hash_put_many(thread, hash, key, 1, value, NULL);
}

int farmem_hash_delete(struct farmem_thread *thread, struct farmem_hash *hash, const void *key)
{
	struct call call = { 0 };
	struct group group;

	if (begin_group(thread, hash, 1, &group))
		return -ENOMEM;
	board(hash, &group, WIRE_OP_DELETE, key, hash_key(hash, key), 0);
	return change(hash, &call, &group) ?: call.first_error;
}

// SPDX-License-Identifier: MIT
/*
 * Hash tables whose keys have one size, and values another. After its short hash,
 * a slot is a key, a value, and a checksum of those two.
 */
#include <xxhash.h>

#include "hash.h"

#define CHECKSUM_BYTES 4
#define MAX_GROUP 1024
#define GROUP_BYTES ((size_t)WIRE_WINDOW * WIRE_MAX_BATCH)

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

static size_t entry_size(const struct farmem_hash *hash)
{
	return hash->table.width - CHECKSUM_BYTES;
}

static size_t value_size(const struct farmem_hash *hash)
{
	return entry_size(hash) - hash->table.key_size;
}

static uint64_t hash_key(const struct farmem_hash *hash, const void *key)
{
	return XXH3_64bits_withSeed(key, hash->table.key_size, hash->seed);
}

static uint32_t checksum(const struct farmem_hash *hash, const unsigned char *entry)
{
	return XXH3_64bits_withSeed(entry, entry_size(hash), hash->seed);
}

static int unpack(const struct farmem_hash *hash, const unsigned char *slot, struct entry *entry)
{
	const unsigned char *key = slot + WIRE_HASH_BYTES;
	uint32_t expected = checksum(hash, key);

	*entry = (struct entry){ key, key + hash->table.key_size, hash->table.key_size,
				 value_size(hash) };
	if (memcmp(key + entry_size(hash), &expected, CHECKSUM_BYTES))
		return fail(EBADMSG, "a value came back from the store changed");
	return 0;
}

static int visit_slot(struct farmem_hash *hash, unsigned char *slot, farmem_hash_visitor *visit,
		      void *context)
{
	struct entry entry;
	int err = unpack(hash, slot, &entry);

	if (!err)
		visit(context, entry.key, entry.key_size, entry.value, entry.value_size);
	return err;
}

static const struct hash_kind fixed_kind = {
	visit_slot,
	NULL,
	"this table's keys have one size; make it with farmem_hash_new_bytes() instead",
};

struct farmem_hash *farmem_hash_new(struct farmem_thread *thread, size_t key_size,
				    size_t value_size, size_t expected)
{
	if (!key_size || key_size > UINT8_MAX || value_size > FARMEM_MAX_OBJECT - key_size) {
		set_error(EINVAL,
			  "a key has 1 to 255 bytes, and with its value at most %d; "
			  "for more, use farmem_hash_new_bytes()",
			  FARMEM_MAX_OBJECT);
		return NULL;
	}
	return hash_create(thread, &fixed_kind, key_size + value_size, key_size,
			   key_size + value_size + CHECKSUM_BYTES, expected);
}

static int begin_group(struct farmem_thread *thread, const struct farmem_hash *hash, size_t count,
		       struct group *group)
{
	size_t each = sizeof(struct request) + sizeof(struct flight) + slot_bytes(&hash->table);

	group->requests = thread_scratch(thread_of(thread), count * each);
	if (!group->requests)
		return -ENOMEM;
	group->flights = (struct flight *)(group->requests + count);
	group->slots = (unsigned char *)(group->flights + count);
	group->count = 0;
	return 0;
}

static struct flight *board(const struct farmem_hash *hash, struct group *group,
			    enum wire_opcode code, const void *key, uint64_t key_hash,
			    size_t number)
{
	unsigned char *slot = group->slots + group->count * slot_bytes(&hash->table);
	struct flight *flight = &group->flights[group->count];

	*flight = (struct flight){ .hash = key_hash, .number = number, .slot = slot };
	table_label(&hash->table, slot, key_hash, key);
	group->requests[group->count++] = table_request(&hash->table, code, slot, &flight->was);
	return flight;
}

static void hand_over(unsigned char *values, size_t number, const struct entry *entry)
{
	if (entry->value_size)
		memcpy(values + number * entry->value_size, entry->value, entry->value_size);
}

static int land(struct farmem_thread *thread, struct farmem_hash *hash, const struct flight *flight,
		unsigned char *values)
{
	struct entry entry;
	int err = unpack(hash, flight->slot, &entry);

	if (err)
		return err;
	hand_over(values, flight->number, &entry);
	cache_add(thread_of(thread), &hash->cache, flight->hash, flight->version, &entry);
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
		struct entry entry = { .key = call->keys + i * hash->table.key_size,
				       .key_size = hash->table.key_size };
		uint64_t key_hash = hash_key(hash, entry.key);

		if (cache_get(thread_of(thread), cache, key_hash, &entry)) {
			hand_over(call->values, i, &entry);
			report(call, i, 0);
		} else {
			board(hash, &group, WIRE_OP_GET, entry.key, key_hash, i)->version =
				cache_version(cache, key_hash);
		}
	}
	farmem_leave(thread);
	if (!group.count)
		return 0;

	add_relaxed(&hash->table.heap->counters.fetches, group.count);
	table_run(&hash->table, group.requests, group.count);
	for (size_t i = 0; i < group.count; i++)
		report(call, group.flights[i].number,
		       table_result(&hash->table, &group.requests[i]) ?:
			       land(thread, hash, &group.flights[i], call->values));
	return 0;
}

static int change(struct farmem_hash *hash, struct call *call, struct group *group)
{
	int err;

	for (size_t i = 0; i < group->count; i++)
		cache_begin_change(&hash->cache, group->flights[i].hash);
	err = table_run(&hash->table, group->requests, group->count);
	for (size_t i = 0; i < group->count; i++) {
		cache_end_change(&hash->cache, group->flights[i].hash);
		if (!err)
			report(call, group->flights[i].number,
			       table_result(&hash->table, &group->requests[i]));
	}
	return err;
}

static int put_group(struct farmem_thread *thread, struct farmem_hash *hash, struct call *call,
		     size_t first, size_t count)
{
	size_t key_size = hash->table.key_size, size = value_size(hash);
	struct group group;

	if (begin_group(thread, hash, count, &group))
		return -ENOMEM;
	for (size_t i = first; i < first + count; i++) {
		const unsigned char *key = call->keys + i * key_size;
		struct flight *flight =
			board(hash, &group, WIRE_OP_PUT, key, hash_key(hash, key), i);
		unsigned char *entry = flight->slot + WIRE_HASH_BYTES;
		uint32_t sum;

		if (size)
			memcpy(entry + key_size, call->values + i * size, size);
		sum = checksum(hash, entry);
		memcpy(entry + entry_size(hash), &sum, CHECKSUM_BYTES);
	}
	return change(hash, call, &group);
}

typedef int group_action(struct farmem_thread *thread, struct farmem_hash *hash, struct call *call,
			 size_t first, size_t count);

static int in_groups(struct farmem_thread *thread, struct farmem_hash *hash, group_action *action,
		     struct call call, size_t count)
{
	size_t each = least(GROUP_BYTES / slot_bytes(&hash->table), MAX_GROUP);

	for (size_t first = 0; first < count; first += each) {
		size_t size = least(count - first, each);
		int err = hash_check_kind(hash, &fixed_kind) ?:
				  action(thread, hash, &call, first, size);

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

	if (hash_check_kind(hash, &fixed_kind) || begin_group(thread, hash, 1, &group))
		return -errno;
	board(hash, &group, WIRE_OP_DELETE, key, hash_key(hash, key), 0);
	return change(hash, &call, &group) ?: call.first_error;
}

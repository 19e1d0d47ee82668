// SPDX-License-Identifier: MIT
/*
 * The client's side of the ordered map. To the store, a value is the program's
 * bytes and then a checksum of the key and those bytes.
 */
#include <libfarmem/structures.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "common/protocol/wire_map.h"
#include "lib/heap/heap.h"

#define CHECKSUM_BYTES sizeof(uint32_t)

_Static_assert(FARMEM_MAP_MAX_KEY == WIRE_MAP_MAX_KEY &&
		       FARMEM_MAX_OBJECT + CHECKSUM_BYTES <= WIRE_MAP_MAX_VALUE,
	       "the limits differ");

struct farmem_map {
	struct farmem_structure *structure;
	long length; /* below 0 while a key's deletion is counted and its insertion not yet */
};

struct bound {
	size_t size;
	unsigned char bytes[WIRE_MAP_MAX_BOUND];
};

/* What is left of a range. */
struct walk {
	struct bound from, to;
	size_t left;
	unsigned int flags; /* WIRE_MAP_* */
	unsigned char request[sizeof(struct wire_map_range) + 2 * WIRE_MAP_MAX_BOUND];
	unsigned char reply[FARMEM_MAX_MESSAGE];
};

/* mempcpy(), for bytes that may be NULL if there are none. */
static void *append(void *end, const void *bytes, size_t size)
{
	return size ? mempcpy(end, bytes, size) : end;
}

static uint32_t checksum_of(const void *key, size_t key_size, const void *value, size_t value_size)
{
	return XXH3_64bits_withSeed(value, value_size, XXH3_64bits(key, key_size));
}

static int damaged(void)
{
	return fail(EBADMSG, "an entry came back from the store changed");
}

/* @size counts the checksum too. */
static int check_entry(const void *key, size_t key_size, const unsigned char *value, size_t size)
{
	uint32_t checksum;

	if (size < CHECKSUM_BYTES)
		return damaged();
	size -= CHECKSUM_BYTES;
	memcpy(&checksum, value + size, CHECKSUM_BYTES);
	return checksum == checksum_of(key, key_size, value, size) ? 0 : damaged();
}

static int check_key_size(size_t size)
{
	if (size <= FARMEM_MAP_MAX_KEY)
		return 0;
	return fail(EINVAL, "a map's key has at most %d bytes, not %zu", FARMEM_MAP_MAX_KEY, size);
}

struct farmem_map *farmem_map_new(struct farmem_thread *thread)
{
	struct farmem_map *map = allocate(1, sizeof(*map));

	if (map)
		map->structure = farmem_structure_new(thread, WIRE_MAP_NAME, NULL, 0);
	if (map && map->structure)
		return map;
	free(map);
	return NULL;
}

void farmem_map_free(struct farmem_thread *thread, struct farmem_map *map)
{
	if (map)
		farmem_structure_free(thread, map->structure);
	free(map);
}

size_t farmem_map_length(const struct farmem_map *map)
{
	long length = load_relaxed(&map->length);

	return length < 0 ? 0 : length;
}

int farmem_map_put(struct farmem_thread *thread, struct farmem_map *map, const void *key,
		   size_t key_size, const void *value, size_t value_size)
{
	struct wire_map_entry sizes = { htole16(key_size), htole16(value_size + CHECKSUM_BYTES) };
	unsigned char *request, *end, replaced = 0;
	size_t reply_size = sizeof(replaced);
	uint32_t checksum;
	int err;

	if (check_key_size(key_size))
		return -EINVAL;
	if (value_size > FARMEM_MAX_OBJECT)
		return fail(EINVAL, "a map's value has at most %d bytes, not %zu",
			    FARMEM_MAX_OBJECT, value_size);
	request = allocate(1, sizeof(sizes) + key_size + value_size + CHECKSUM_BYTES);
	if (!request)
		return -ENOMEM;
	checksum = checksum_of(key, key_size, value, value_size);
	end = append(request, &sizes, sizeof(sizes));
	end = append(end, key, key_size);
	end = append(end, value, value_size);
	end = append(end, &checksum, CHECKSUM_BYTES);
	err = farmem_structure_call(thread, map->structure, WIRE_MAP_PUT, request, end - request,
				    &replaced, &reply_size);
	if (!err && !replaced)
		add_relaxed(&map->length, 1);
	free(request);
	return err;
}

/* The reply is the size of the stored value, and then that value if it fitted. */
static int take_value(const unsigned char *reply, size_t reply_size, const void *key,
		      size_t key_size, void *value, size_t *value_size)
{
	size_t room = *value_size, size;
	__le16 stored;

	memcpy(&stored, reply, sizeof(stored));
	size = le16toh(stored) - CHECKSUM_BYTES;
	if (size > FARMEM_MAX_OBJECT)
		return damaged();
	if (size > room) {
		*value_size = size;
		return fail(EMSGSIZE, "the value has %zu bytes, and there is room for %zu", size,
			    room);
	}
	if (reply_size != sizeof(stored) + size + CHECKSUM_BYTES ||
	    check_entry(key, key_size, reply + sizeof(stored), size + CHECKSUM_BYTES))
		return damaged();
	append(value, reply + sizeof(stored), size);
	*value_size = size;
	return 0;
}

int farmem_map_get(struct farmem_thread *thread, struct farmem_map *map, const void *key,
		   size_t key_size, void *value, size_t *value_size)
{
	size_t size = sizeof(__le16) + least(*value_size, FARMEM_MAX_OBJECT) + CHECKSUM_BYTES;
	unsigned char *reply = check_key_size(key_size) ? NULL : allocate(1, size);
	int err;

	if (!reply)
		return -errno;
	err = farmem_structure_call(thread, map->structure, WIRE_MAP_GET, key, key_size, reply,
				    &size);
	if (!err)
		err = take_value(reply, size, key, key_size, value, value_size);
	free(reply);
	return err;
}

int farmem_map_delete(struct farmem_thread *thread, struct farmem_map *map, const void *key,
		      size_t key_size)
{
	int err = check_key_size(key_size);

	if (!err)
		err = farmem_structure_call(thread, map->structure, WIRE_MAP_DELETE, key, key_size,
					    NULL, NULL);
	if (!err)
		add_relaxed(&map->length, -1);
	return err;
}

/* Against any key, a bound compares as its first WIRE_MAP_MAX_BOUND bytes do. */
static void set_bound(struct bound *bound, const void *bytes, size_t size)
{
	bound->size = least(size, sizeof(bound->bytes));
	append(bound->bytes, bytes, bound->size);
}

/* Returns the size of the reply, which is a byte that says whether more follow, and entries. */
static int fetch_entries(struct farmem_thread *thread, struct farmem_map *map, struct walk *walk)
{
	struct wire_map_range range = {
		htole16(walk->from.size),
		htole16(walk->to.size),
		htole16(least(walk->left, WIRE_MAP_MAX_LISTED)),
		htole16(walk->flags),
	};
	unsigned char *end = append(walk->request, &range, sizeof(range));
	size_t size = sizeof(walk->reply);
	int err;

	end = append(end, walk->from.bytes, walk->from.size);
	end = append(end, walk->to.bytes, walk->to.size);
	err = farmem_structure_call(thread, map->structure, WIRE_MAP_RANGE, walk->request,
				    end - walk->request, walk->reply, &size);
	/* A sound entry always fits. */
	if (!err && (!size || (size == 1 && walk->reply[0])))
		return damaged();
	return err ?: (int)size;
}

static int compare(const unsigned char *key, size_t size, const struct bound *bound)
{
	return memcmp(key, bound->bytes, least(size, bound->size)) ?: (int)size - (int)bound->size;
}

/* Narrows the range to what lies beyond @key. Returns false if that was not in it. */
static bool pass_key(struct walk *walk, const unsigned char *key, size_t size)
{
	if (size > FARMEM_MAP_MAX_KEY || compare(key, size, &walk->from) < 0 ||
	    ((walk->flags & WIRE_MAP_BOUNDED) && compare(key, size, &walk->to) >= 0))
		return false;
	if (walk->flags & WIRE_MAP_REVERSE) {
		set_bound(&walk->to, key, size);
		walk->flags |= WIRE_MAP_BOUNDED;
	} else {
		set_bound(&walk->from, key, size);
		walk->from.bytes[walk->from.size++] = 0;
	}
	walk->left--;
	return true;
}

static int visit_entries(struct walk *walk, size_t size, farmem_visitor *visit, void *context)
{
	struct wire_map_entry sizes;
	int result = 0;

	for (size_t at = 1; !result && walk->left && at < size;) {
		const unsigned char *key;
		size_t key_size, stored;

		if (size - at < sizeof(sizes))
			return damaged();
		memcpy(&sizes, walk->reply + at, sizeof(sizes));
		key = walk->reply + at + sizeof(sizes);
		key_size = le16toh(sizes.key_size);
		stored = le16toh(sizes.value_size);
		at += sizeof(sizes) + key_size + stored;
		if (at > size || check_entry(key, key_size, key + key_size, stored) ||
		    !pass_key(walk, key, key_size))
			return damaged();
		result = visit(context, key, key_size, key + key_size, stored - CHECKSUM_BYTES);
	}
	return result;
}

int farmem_map_range(struct farmem_thread *thread, struct farmem_map *map,
		     const struct farmem_range *range, farmem_visitor *visit, void *context)
{
	struct walk *walk;
	int result;

	if (range->flags & ~FARMEM_REVERSE)
		return fail(EINVAL, "a flag in %#x is unknown to this release", range->flags);
	walk = allocate(1, sizeof(*walk));
	if (!walk)
		return -ENOMEM;
	set_bound(&walk->from, range->from, range->from ? range->from_size : 0);
	set_bound(&walk->to, range->to, range->to ? range->to_size : 0);
	walk->left = range->limit ?: SIZE_MAX;
	walk->flags = (range->to ? WIRE_MAP_BOUNDED : 0) | (range->flags ? WIRE_MAP_REVERSE : 0);
	do {
		result = fetch_entries(thread, map, walk);
		if (result > 0)
			result = visit_entries(walk, result, visit, context);
	} while (!result && walk->reply[0] && walk->left);
	free(walk);
	return result;
}

// SPDX-License-Identifier: GPL-2.0
#include "loader/sandbox/maps.h"

#include <errno.h>
#include <string.h>
#include <sys/param.h>

#include "loader/base/report.h"

/* Handles lie in the page at NULL, so that to use one as a pointer fails. */
#define FIRST_HANDLE 256
#define MAX_KEY_BYTES SANDBOX_FRAME_BYTES

enum map_kind {
	MAP_UNKNOWN,
	MAP_ARRAY,
	MAP_HASH,
	MAP_QUEUE, /* or a stack */
	MAP_RING, /* nobody reads it, and nobody writes to it from outside */
};

/* A hash's entry n has value n - 1. Entry 0 ends a chain, and is the head of the ring by age. */
struct entry {
	uint32_t next; /* in its bucket, or among the unused */
	uint32_t older, newer;
	bool used;
};

struct map {
	const char *name;
	enum bpf_map_type type;
	enum map_kind kind;
	uint32_t key_size, value_size, capacity;
	uint64_t stride;
	char *values;
	char *shown_key; /* in the sandbox, for callbacks */

	uint32_t count; /* of a queue's values; of the entries that a hash has ever used */
	uint32_t
		first; /* a queue's oldest value; a hash's first unused entry; a ring's next byte */
	char *keys;
	struct entry *entries;
	uint32_t *buckets;
};

static enum map_kind kind_of(enum bpf_map_type type)
{
	switch (type) {
	case BPF_MAP_TYPE_ARRAY:
	case BPF_MAP_TYPE_PERCPU_ARRAY:
		return MAP_ARRAY;
	case BPF_MAP_TYPE_HASH:
	case BPF_MAP_TYPE_PERCPU_HASH:
	case BPF_MAP_TYPE_LRU_HASH:
	case BPF_MAP_TYPE_LRU_PERCPU_HASH:
		return MAP_HASH;
	case BPF_MAP_TYPE_QUEUE:
	case BPF_MAP_TYPE_STACK:
		return MAP_QUEUE;
	case BPF_MAP_TYPE_RINGBUF:
	case BPF_MAP_TYPE_USER_RINGBUF:
		return MAP_RING;
	default:
		return MAP_UNKNOWN;
	}
}

static int create_map(struct map *map, const struct bpf_map *declared)
{
	*map = (struct map){ .name = bpf_map__name(declared),
			     .type = bpf_map__type(declared),
			     .kind = kind_of(bpf_map__type(declared)),
			     .key_size = bpf_map__key_size(declared),
			     .value_size = bpf_map__value_size(declared),
			     .capacity = bpf_map__max_entries(declared) };
	if (map->kind == MAP_UNKNOWN)
		return 0;
	if (!map->capacity || map->key_size > MAX_KEY_BYTES ||
	    (map->kind != MAP_RING && !map->value_size))
		return fail("its map %s has no room, or too large a key", map->name);
	map->stride = map->kind == MAP_RING ? 1 : roundup((uint64_t)map->value_size, 8);
	map->values = sandbox_alloc(map->stride * map->capacity);
	map->shown_key = map->values ? sandbox_alloc(MAX_KEY_BYTES) : NULL;
	if (!map->shown_key)
		return fail("its map %s is too large: %s", map->name, failure());
	if (map->kind == MAP_HASH) {
		map->keys = allocated(calloc(map->capacity + 1UL, map->key_size ?: 1));
		map->entries = allocated(calloc(map->capacity + 1UL, sizeof(*map->entries)));
		map->buckets = allocated(calloc(map->capacity, sizeof(*map->buckets)));
	}
	return 0;
}

int maps_create(struct object *object)
{
	const struct bpf_map *declared;

	bpf_object__for_each_map(declared, object->opened) {
		if (bpf_map__is_internal(declared))
			continue;
		object->maps = allocated(
			reallocarray(object->maps, object->nr_maps + 1, sizeof(*object->maps)));
		if (create_map(&object->maps[object->nr_maps++], declared))
			return -1;
	}
	return 0;
}

void maps_free(struct object *object)
{
	for (size_t i = 0; i < object->nr_maps; i++) {
		free(object->maps[i].keys);
		free(object->maps[i].entries);
		free(object->maps[i].buckets);
	}
	free(object->maps);
}

uint64_t map_handle(const struct object *object, const char *name, char **missing)
{
	for (size_t i = 0; i < object->nr_maps; i++) {
		const struct map *map = &object->maps[i];

		if (strcmp(map->name, name) != 0)
			continue;
		if (map->kind == MAP_UNKNOWN)
			*missing = format_text("%s, a map of the type %s", name,
					       libbpf_bpf_map_type_str(map->type) ?: "unknown");
		return FIRST_HANDLE + i;
	}
	*missing = format_text("the map %s", name);
	return 0;
}

/* The map must be of one of the two kinds. */
static struct map *map_in(struct object *object, uint64_t handle, enum map_kind kind,
			  enum map_kind other)
{
	struct map *map;

	if (handle - FIRST_HANDLE >= object->nr_maps)
		sandbox_abort("it gave a helper something that is not a map");
	map = &object->maps[handle - FIRST_HANDLE];
	if (map->kind != kind && map->kind != other)
		sandbox_abort("it gave the map %s to a helper for another type of map", map->name);
	return map;
}

static struct map *map_of(uint64_t handle, enum map_kind kind, enum map_kind other)
{
	return map_in(sandbox_caller(), handle, kind, other);
}

static void *value_at(const struct map *map, uint32_t index)
{
	return map->values + index * map->stride;
}

static void *key_of(const struct map *map, uint32_t entry)
{
	return map->keys + (size_t)entry * map->key_size;
}

/* Returns the link that leads to the key's entry, which is 0 if there is none. */
static uint32_t *find_link(struct map *map, const unsigned char *key)
{
	uint64_t hash = 0;
	uint32_t *link;

	for (uint32_t i = 0; i < map->key_size; i++)
		hash = (hash + key[i] + 1) * 0x9e3779b97f4a7c15ULL;
	link = &map->buckets[(hash >> 32) * map->capacity >> 32];
	while (*link && memcmp(key_of(map, *link), key, map->key_size) != 0)
		link = &map->entries[*link].next;
	return link;
}

static void leave_ring(struct map *map, uint32_t entry)
{
	const struct entry *leaving = &map->entries[entry];

	map->entries[leaving->older].newer = leaving->newer;
	map->entries[leaving->newer].older = leaving->older;
}

static void make_newest(struct map *map, uint32_t entry)
{
	struct entry *newest = &map->entries[entry], *head = map->entries;

	if (newest->used)
		leave_ring(map, entry);
	newest->used = true;
	newest->older = head->older;
	newest->newer = 0;
	map->entries[head->older].newer = entry;
	head->older = entry;
}

static void remove_entry(struct map *map, uint32_t *link)
{
	uint32_t entry = *link;

	*link = map->entries[entry].next;
	leave_ring(map, entry);
	map->entries[entry] = (struct entry){ .next = map->first };
	map->first = entry;
}

/* Returns 0 if the map is full. */
static uint32_t add_entry(struct map *map, const void *key)
{
	bool is_lru =
		map->type == BPF_MAP_TYPE_LRU_HASH || map->type == BPF_MAP_TYPE_LRU_PERCPU_HASH;
	uint32_t entry;

	if (!map->first && map->count == map->capacity) {
		if (!is_lru)
			return 0;
		remove_entry(map, find_link(map, key_of(map, map->entries[0].newer)));
	}
	entry = map->first ?: ++map->count;
	map->first = map->entries[entry].next;
	map->entries[entry].next = 0;
	memcpy(key_of(map, entry), key, map->key_size);
	*find_link(map, key) = entry;
	return entry;
}

/* Returns NULL if there is none. */
static void *find_value(struct map *map, const void *key)
{
	uint32_t index;

	if (map->kind == MAP_ARRAY) {
		memcpy(&index, key, sizeof(index));
		return index < map->capacity ? value_at(map, index) : NULL;
	}
	index = *find_link(map, key);
	if (!index)
		return NULL;
	make_newest(map, index);
	return value_at(map, index - 1);
}

void *map_lookup_elem(uint64_t handle, uint64_t key)
{
	return find_value(map_of(handle, MAP_ARRAY, MAP_HASH), sandbox_at(key));
}

long map_update_elem(uint64_t handle, uint64_t key, uint64_t value, uint64_t flags)
{
	struct map *map = map_of(handle, MAP_ARRAY, MAP_HASH);
	void *place = find_value(map, sandbox_at(key));

	flags &= ~(uint64_t)BPF_F_LOCK;
	if (flags > BPF_EXIST)
		return -EINVAL;
	if (place && flags == BPF_NOEXIST)
		return -EEXIST;
	if (!place && map->kind == MAP_HASH) {
		uint32_t entry = flags == BPF_EXIST ? 0 : add_entry(map, sandbox_at(key));

		if (!entry)
			return flags == BPF_EXIST ? -ENOENT : -E2BIG;
		make_newest(map, entry);
		place = value_at(map, entry - 1);
	}
	if (!place)
		return -E2BIG;
	memmove(place, sandbox_at(value), map->value_size);
	return 0;
}

long map_delete_elem(uint64_t handle, uint64_t key)
{
	struct map *map = map_of(handle, MAP_ARRAY, MAP_HASH);
	uint32_t *link;

	if (map->kind == MAP_ARRAY)
		return -EINVAL;
	link = find_link(map, sandbox_at(key));
	if (!*link)
		return -ENOENT;
	remove_entry(map, link);
	return 0;
}

static void *queued(const struct map *map, uint32_t place)
{
	return value_at(map, ((uint64_t)map->first + place) % map->capacity);
}

static void drop_oldest(struct map *map)
{
	map->first = (map->first + 1) % map->capacity;
	map->count--;
}

long map_push_elem(uint64_t handle, uint64_t value, uint64_t flags)
{
	struct map *map = map_of(handle, MAP_QUEUE, MAP_QUEUE);

	if (flags & ~(uint64_t)BPF_EXIST)
		return -EINVAL;
	if (map->count == map->capacity && !flags)
		return -E2BIG;
	if (map->count == map->capacity)
		drop_oldest(map);
	memmove(queued(map, map->count++), sandbox_at(value), map->value_size);
	return 0;
}

long map_peek_elem(uint64_t handle, uint64_t value)
{
	struct map *map = map_of(handle, MAP_QUEUE, MAP_QUEUE);

	if (!map->count) {
		memset(sandbox_at(value), 0, map->value_size);
		return -ENOENT;
	}
	memmove(sandbox_at(value),
		queued(map, map->type == BPF_MAP_TYPE_STACK ? map->count - 1 : 0), map->value_size);
	return 0;
}

long map_pop_elem(uint64_t handle, uint64_t value)
{
	struct map *map = map_of(handle, MAP_QUEUE, MAP_QUEUE);

	if (map_peek_elem(handle, value))
		return -ENOENT;
	if (map->type == BPF_MAP_TYPE_STACK)
		map->count--;
	else
		drop_oldest(map);
	return 0;
}

static uint64_t show_key(struct map *map, uint32_t index)
{
	if (map->kind == MAP_ARRAY)
		memcpy(map->shown_key, &index, sizeof(index));
	else
		memcpy(map->shown_key, key_of(map, index + 1), map->key_size);
	return (uintptr_t)map->shown_key;
}

long for_each_map_elem(uint64_t handle, uint64_t callback, uint64_t context)
{
	struct map *map = map_of(handle, MAP_ARRAY, MAP_HASH);
	uint32_t end = map->kind == MAP_ARRAY ? map->capacity : map->count;
	long shown = 0;

	for (uint32_t i = 0; i < end; i++) {
		uint64_t args[SANDBOX_MAX_ARGS] = { handle, show_key(map, i),
						    (uintptr_t)value_at(map, i), context };

		if (map->kind == MAP_HASH && !map->entries[i + 1].used)
			continue;
		shown++;
		if ((uint32_t)sandbox_call(sandbox_caller(), callback, args))
			break;
	}
	return shown;
}

void map_find_owner(struct object *object, uint64_t handle, uint64_t inside, uint64_t *key,
		    uint64_t *value)
{
	struct map *map = map_in(object, handle, MAP_ARRAY, MAP_HASH);
	uint64_t index = (inside - (uintptr_t)map->values) / map->stride;

	if (index >= map->capacity)
		sandbox_abort("it gave a timer that is not in the map %s", map->name);
	*key = show_key(map, index);
	*value = (uintptr_t)value_at(map, index);
}

/* A record is dropped as it is submitted, so the ring is never full. */
void *ringbuf_reserve(uint64_t handle, uint64_t size)
{
	struct map *map = map_of(handle, MAP_RING, MAP_RING);
	void *record;

	if (size > map->capacity)
		return NULL;
	if (map->first + size > map->capacity)
		map->first = 0;
	record = map->values + map->first;
	map->first += roundup(size, 8);
	return record;
}

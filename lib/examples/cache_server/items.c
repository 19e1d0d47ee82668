// SPDX-License-Identifier: MIT
/* The items: one hash table, whose values begin with a struct item. */
#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "cache_server.h"

#define USUAL_SIZE 192 /* of a key and an item; a larger one takes a second round trip */
#define NR_MUTEXES 4096
#define SAMPLE 8
#define EVICTION_LAPS 3 /* an item that needs more room than these make is refused */
#define MAX_RELATIVE_EXPTIME (30 * 24 * 3600)

static struct farmem_hash *table;
static struct farmem_mutex mutexes[NR_MUTEXES];
static _Atomic uint64_t flush_ms; /* when all items are to go, or 0 */
static atomic_bool some_expire;

/* Eviction goes round the table, and takes the item that was written longest ago from each sample. */
static struct {
	struct farmem_mutex mutex;
	uint64_t cursor;
	size_t sampled;
	uint64_t oldest_cas;
	size_t key_size;
	char key[MAX_KEY];
} eviction;

uint64_t now_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME_COARSE, &now);
	return now.tv_sec * 1000ULL + now.tv_nsec / 1000000;
}

/* The protocol's is seconds from now or, past 30 days, since 1970. A negative one has passed. */
uint64_t expiry_of(int64_t exptime)
{
	if (exptime <= 0)
		return exptime < 0;
	return exptime * 1000 + (exptime > MAX_RELATIVE_EXPTIME ? 0 : now_ms());
}

static bool has_expired(const struct item *item)
{
	return item->expires_ms && item->expires_ms <= now_ms();
}

void copy_init(struct copy *copy)
{
	copy->item = (struct item *)copy->small;
	copy->size = 0;
	copy->room = sizeof(copy->small);
}

void copy_free(struct copy *copy)
{
	if ((char *)copy->item != copy->small)
		free(copy->item);
}

int copy_resize(struct copy *copy, size_t size)
{
	size_t room = sizeof(struct item) + size;

	if (room > copy->room) {
		struct item *item = malloc(room);

		if (!item)
			return -ENOMEM;
		memcpy(item, copy->item, sizeof(*item) + copy->size);
		copy_free(copy);
		copy->item = item;
		copy->room = room;
	}
	copy->size = size;
	return 0;
}

int items_open(struct farmem_thread *thread)
{
	table = farmem_hash_new_bytes(thread, USUAL_SIZE, 0);
	return table ? 0 : -errno;
}

size_t items_count(void)
{
	return farmem_hash_length(table);
}

struct farmem_mutex *item_mutex(struct text key)
{
	uint32_t hash = 0;

	for (size_t i = 0; i < key.size; i++)
		hash = (hash + (unsigned char)key.bytes[i]) * 0x9e3779b1;
	return &mutexes[(uint64_t)hash * NR_MUTEXES >> 32];
}

static int load(struct farmem_thread *thread, struct text key, struct copy *copy)
{
	for (;;) {
		size_t size = copy->room;
		int err = farmem_hash_get_bytes(thread, table, key.bytes, key.size, copy->item,
						&size);

		if (err && err != -EMSGSIZE)
			return err;
		if (copy_resize(copy, size - sizeof(struct item)))
			return -ENOMEM;
		if (!err)
			return 0;
	}
}

int item_load(struct farmem_thread *thread, struct text key, struct copy *copy)
{
	return load(thread, key, copy) ?: has_expired(copy->item) ? -ENOENT : 0;
}

int item_delete(struct farmem_thread *thread, struct text key)
{
	return farmem_hash_delete_bytes(thread, table, key.bytes, key.size);
}

/* Without the item's mutex: a change that was under way just counts as having come after. */
static void evict_oldest(struct farmem_thread *thread)
{
	if (eviction.sampled &&
	    !item_delete(thread, (struct text){ eviction.key, eviction.key_size }))
		server.evictions++;
	eviction.sampled = 0;
}

static void sample(void *thread, const void *key, size_t key_size, const void *value, size_t size)
{
	const struct item *item = value;

	(void)size;
	if (has_expired(item)) {
		server.reclaimed += !item_delete(thread, (struct text){ key, key_size });
		return;
	}
	if (!eviction.sampled++ || item->cas < eviction.oldest_cas) {
		eviction.oldest_cas = item->cas;
		eviction.key_size = key_size;
		memcpy(eviction.key, key, key_size);
	}
	if (eviction.sampled == SAMPLE)
		evict_oldest(thread);
}

static int put(struct farmem_thread *thread, struct text key, const struct copy *copy)
{
	return farmem_hash_put_bytes(thread, table, key.bytes, key.size, copy->item,
				     sizeof(struct item) + copy->size);
}

static int evict_and_put(struct farmem_thread *thread, struct text key, const struct copy *copy)
{
	int err, laps = 0;

	farmem_lock(&eviction.mutex);
	while ((err = put(thread, key, copy)) == -ENOSPC && laps < EVICTION_LAPS &&
	       !farmem_hash_scan(thread, table, &eviction.cursor, sample, thread)) {
		if (eviction.cursor)
			continue;
		evict_oldest(thread);
		laps++;
	}
	farmem_unlock(&eviction.mutex);
	return err;
}

int item_store(struct farmem_thread *thread, struct text key, const struct copy *copy)
{
	int err;

	if (has_expired(copy->item)) {
		err = item_delete(thread, key);
		return err == -ENOENT ? 0 : err;
	}
	if (copy->item->expires_ms && !some_expire)
		some_expire = true;
	err = put(thread, key, copy);
	return err == -ENOSPC ? evict_and_put(thread, key, copy) : err;
}

void items_flush_at(uint64_t when_ms)
{
	flush_ms = when_ms;
}

static bool is_due(uint64_t when_ms)
{
	return when_ms && when_ms <= now_ms();
}

/* With all the mutexes, so that no change that began before can bring an item back. */
int items_flush_if_due(struct farmem_thread *thread)
{
	uint64_t when_ms = flush_ms;
	int err = 0;

	if (!is_due(when_ms))
		return 0;
	for (size_t i = 0; i < NR_MUTEXES; i++)
		farmem_lock(&mutexes[i]);
	when_ms = flush_ms;
	if (is_due(when_ms)) {
		some_expire = false;
		err = farmem_hash_clear(thread, table);
		atomic_compare_exchange_strong(&flush_ms, &when_ms, 0);
	}
	for (size_t i = NR_MUTEXES; i--;)
		farmem_unlock(&mutexes[i]);
	return err;
}

static void reclaim(void *thread, const void *bytes, size_t key_size, const void *item, size_t size)
{
	struct text key = { bytes, key_size };
	struct copy copy;

	(void)size;
	if (!has_expired(item))
		return;
	copy_init(&copy);
	farmem_lock(item_mutex(key));
	if (!load(thread, key, &copy) && has_expired(copy.item) && !item_delete(thread, key))
		server.reclaimed++;
	farmem_unlock(item_mutex(key));
	copy_free(&copy);
}

void items_reclaim(struct farmem_thread *thread)
{
	static uint64_t cursor;

	if (!items_flush_if_due(thread) && some_expire)
		farmem_hash_scan(thread, table, &cursor, reclaim, thread);
}

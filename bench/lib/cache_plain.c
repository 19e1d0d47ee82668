// SPDX-License-Identifier: MIT
/*
 * Stands in for the library's hash table, to make the cache server that is left to
 * be paged. It is as kind to paging as a table can be: it fits this benchmark's
 * items exactly, is dense, and has no pointers, so a lookup touches one page. It
 * starts with all the items, and serves only gets and sets of those.
 */
#include <pthread.h>
#include <sys/mman.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "cache.h"

#define NR_LOCKS 1024

static struct plain_slot *slots;
static pthread_mutex_t locks[NR_LOCKS];

/* The slot that has the key, or else the empty one that it would take. */
static struct plain_slot *find(const void *key)
{
	struct plain_slot *slot = &slots[XXH3_64bits(key, KEY_BYTES) % PLAIN_SLOTS];

	while (slot->key[0] && memcmp(slot->key, key, KEY_BYTES) != 0)
		slot = slot + 1 < slots + PLAIN_SLOTS ? slot + 1 : slots;
	return slot;
}

struct farmem_hash *farmem_hash_new_bytes(struct farmem_thread *thread, size_t usual_size,
					  size_t expected)
{
	(void)thread, (void)usual_size, (void)expected;
	slots = mmap(NULL, PLAIN_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	expect(slots != MAP_FAILED && !madvise(slots, PLAIN_BYTES, MADV_NOHUGEPAGE));
	for (uint64_t number = 1; number <= ITEMS; number++) {
		struct plain_slot item = { 0 };

		add_key(item.key, number);
		fill(item.value + sizeof(struct item), DATA_BYTES, number);
		*find(item.key) = item;
	}
	return (struct farmem_hash *)slots;
}

/* Copies a value from or to @slot. A fault on that has been taken before the lock is. */
static void copy(const struct plain_slot *slot, void *to, const void *from)
{
	pthread_mutex_t *lock = &locks[(slot - slots) % NR_LOCKS];

	expect(slot->key[0]);
	pthread_mutex_lock(lock);
	memcpy(to, from, sizeof(slot->value));
	pthread_mutex_unlock(lock);
}

int farmem_hash_get_bytes(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
			  size_t key_size, void *value, size_t *value_size)
{
	const struct plain_slot *slot = find(key);

	(void)thread, (void)hash, (void)key_size;
	copy(slot, value, slot->value);
	*value_size = sizeof(slot->value);
	return 0;
}

int farmem_hash_put_bytes(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
			  size_t key_size, const void *value, size_t value_size)
{
	struct plain_slot *slot = find(key);

	(void)thread, (void)hash, (void)key_size;
	expect(value_size == sizeof(slot->value));
	copy(slot, slot->value, value);
	return 0;
}

// SPDX-License-Identifier: MIT
/*
 * Stands in for the library's hash table, to make the cache server that is left to
 * be paged. It is as kind to paging as a table can be: it fits this benchmark's
 * items exactly, is dense, and has no pointers, so a lookup touches one page.
 */
#include <pthread.h>
#include <sys/mman.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "cache.h"

#define NR_LOCKS 1024

static struct plain_slot *slots;
static pthread_mutex_t locks[NR_LOCKS];
static size_t length;

struct farmem_hash *farmem_hash_new_bytes(struct farmem_thread *thread, size_t usual_size,
					  size_t expected)
{
	(void)thread, (void)usual_size, (void)expected;
	slots = mmap(NULL, PLAIN_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	expect(slots != MAP_FAILED && !madvise(slots, PLAIN_BYTES, MADV_NOHUGEPAGE));
	return (struct farmem_hash *)slots;
}

size_t farmem_hash_length(const struct farmem_hash *hash)
{
	(void)hash;
	return __atomic_load_n(&length, __ATOMIC_RELAXED);
}

/* Copies the value in or out, under the key's lock. Only a key that is present is read. */
static void copy(const void *key, size_t key_size, void *value, size_t value_size, bool put)
{
	uint64_t hash = XXH3_64bits(key, key_size);
	struct plain_slot *slot = &slots[hash % PLAIN_SLOTS];

	expect(key_size == sizeof(slot->key) && value_size >= sizeof(slot->value));
	pthread_mutex_lock(&locks[hash % NR_LOCKS]);
	while (memcmp(slot->key, key, key_size)) {
		if (put && !slot->taken &&
		    !__atomic_exchange_n(&slot->taken, 1, __ATOMIC_RELAXED)) {
			memcpy(slot->key, key, key_size);
			__atomic_add_fetch(&length, 1, __ATOMIC_RELAXED);
			break;
		}
		expect(slot->taken);
		slot = slot + 1 < slots + PLAIN_SLOTS ? slot + 1 : slots;
	}
	memcpy(put ? slot->value : value, put ? value : slot->value, sizeof(slot->value));
	pthread_mutex_unlock(&locks[hash % NR_LOCKS]);
}

int farmem_hash_get_bytes(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
			  size_t key_size, void *value, size_t *value_size)
{
	(void)thread, (void)hash;
	copy(key, key_size, value, *value_size, false);
	*value_size = sizeof(slots->value);
	return 0;
}

int farmem_hash_put_bytes(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
			  size_t key_size, const void *value, size_t value_size)
{
	(void)thread, (void)hash;
	copy(key, key_size, (void *)value, value_size, true);
	return 0;
}

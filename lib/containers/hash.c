// SPDX-License-Identifier: MIT
/* The calls that are the same for both kinds of hash table. */
#include "hash.h"

#include <stdlib.h>

struct farmem_hash *hash_create(struct farmem_thread *thread, const struct hash_kind *kind,
				size_t entry_size, size_t key_size, size_t width, size_t expected)
{
	struct farmem_hash *hash = allocate(1, sizeof(*hash));

	if (!hash)
		return NULL;
	hash->kind = kind;
	arc4random_buf(&hash->seed, sizeof(hash->seed));
	if (cache_init(thread_of(thread), &hash->cache, entry_size, expected))
		goto free_hash;
	if (table_init(&hash->table, thread_of(thread)->heap, key_size, width, expected))
		goto destroy_cache;
	return hash;

destroy_cache:
	cache_destroy(&hash->cache);
free_hash:
	free(hash);
	return NULL;
}

/* While nobody else is at the slots. It fails only if memory is short or the store is lost. */
static int release_all(struct farmem_hash *hash)
{
	uint64_t cursor = 0;
	int err;

	do {
		unsigned char *slots;
		size_t count;

		err = table_read_next(&hash->table, &cursor, &slots, &count);
		for (size_t i = 0; !err && i < count; i++)
			hash->kind->release(hash, slots + i * slot_bytes(&hash->table));
		free(slots);
	} while (!err && cursor);
	return err;
}

void farmem_hash_free(struct farmem_thread *thread, struct farmem_hash *hash)
{
	if (!hash)
		return;
	cache_destroy(&hash->cache);
	if (hash->kind->release)
		release_all(hash);
	table_destroy(&hash->table);
	free(hash);
	log_unstick(thread_of(thread)->heap);
}

/* The slots go even if some entries could not be released, as others have been. */
int farmem_hash_clear(struct farmem_thread *thread, struct farmem_hash *hash)
{
	int err;

	write_lock(&hash->table.lock);
	if (hash->kind->release)
		release_all(hash);
	err = table_clear(&hash->table);
	cache_clear(&hash->cache);
	write_unlock(&hash->table.lock);
	log_unstick(thread_of(thread)->heap);
	return err;
}

size_t farmem_hash_length(const struct farmem_hash *hash)
{
	int64_t length = load_relaxed(&hash->table.length);

	/* A delete may be counted before the put that it undid. */
	return length < 0 ? 0 : length;
}

int farmem_hash_scan(struct farmem_thread *thread, struct farmem_hash *hash, uint64_t *cursor,
		     farmem_hash_visitor *visit, void *context)
{
	uint64_t next = *cursor;
	unsigned char *slots;
	size_t count;
	int err;

	(void)thread;
	if (next > UINT32_MAX || !visit)
		return fail(EINVAL, "a scan needs a visitor, and a cursor that started at 0");
	read_lock(&hash->table.lock);
	err = table_read_next(&hash->table, &next, &slots, &count);
	read_unlock(&hash->table.lock);
	for (size_t i = 0; !err && i < count; i++)
		err = hash->kind->visit(hash, slots + i * slot_bytes(&hash->table), visit, context);
	free(slots);
	if (!err)
		*cursor = next;
	return err;
}

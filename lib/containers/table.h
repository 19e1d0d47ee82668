/* SPDX-License-Identifier: MIT */
/*
 * A hash table's slots. The store has all of them, and does the probing. A slot is
 * a short hash, a key and whatever else the table's owner keeps, all of fixed size.
 */
#ifndef LIBFARMEM_TABLE_H
#define LIBFARMEM_TABLE_H

#include "lib/heap/heap.h"

struct slots {
	uint64_t address;
	uint64_t count;
};

struct table {
	struct farmem_heap *heap;
	size_t key_size;
	size_t width; /* of a slot, after its short hash */
	struct rwlock lock; /* held for writing to move or clear the slots */
	struct slots slots;
	uint64_t used; /* slots that are not empty, or that a put may be about to take */
	uint64_t length;
};

static inline size_t slot_bytes(const struct table *table)
{
	return WIRE_HASH_BYTES + table->width;
}

static inline uint32_t slot_hash(const unsigned char *slot)
{
	__le32 hash;

	memcpy(&hash, slot, sizeof(hash));
	return le32toh(hash);
}

int table_init(struct table *table, struct farmem_heap *heap, size_t key_size, size_t width,
	       size_t expected);
void table_destroy(struct table *table);

/* Writes the short hash and the key. */
void table_label(const struct table *table, unsigned char *slot, uint64_t hash, const void *key);

/* A get reads the rest of @slot, and a put writes all of it and sets @was to a WIRE_SLOT_*. */
struct request table_request(const struct table *table, enum wire_opcode code, unsigned char *slot,
			     unsigned char *was);

/*
 * Runs requests in order, growing the table for the puts among them, and counts their
 * changes. Returns an error only if none ran; otherwise each has its own outcome.
 */
int table_run(struct table *table, struct request *requests, size_t count);
int table_result(const struct table *table, const struct request *request);

/*
 * With the lock held. Reads the slots in use whose short hashes come next from
 * @cursor, and advances that, to 0 after the last. The caller frees @slots.
 */
int table_read_next(struct table *table, uint64_t *cursor, unsigned char **slots, size_t *count);

/* With the lock held for writing. */
int table_clear(struct table *table);

#endif

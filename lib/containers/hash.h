/* SPDX-License-Identifier: MIT */
/*
 * A hash table is slots in the store, and a local cache of the entries that were
 * read. A change is written through. The two kinds differ in what a slot holds.
 */
#ifndef LIBFARMEM_HASH_H
#define LIBFARMEM_HASH_H

#include <libfarmem/containers.h>

#include "cache.h"
#include "table.h"

struct hash_kind {
	/* For a copy of a slot that was in use. Its entry may have gone since. */
	int (*visit)(struct farmem_hash *hash, unsigned char *slot, farmem_hash_visitor *visit,
		     void *context);
	/* Unless NULL, frees whatever else the slot has in the store. */
	void (*release)(struct farmem_hash *hash, const unsigned char *slot);
	const char *misuse; /* for a call that is meant for the other kind */
};

struct farmem_hash {
	struct cache cache;
	struct table table;
	const struct hash_kind *kind;
	uint64_t seed; /* random, so that nobody can choose keys that collide */
	enum wire_opcode get; /* how a slot is read, in a table of any lengths */
};

/* @entry_size is for cache_init(), and the other sizes for table_init(). */
struct farmem_hash *hash_create(struct farmem_thread *thread, const struct hash_kind *kind,
				size_t entry_size, size_t key_size, size_t width, size_t expected);

static inline int hash_check_kind(const struct farmem_hash *hash, const struct hash_kind *kind)
{
	return hash->kind == kind ? 0 : fail(EINVAL, "%s", hash->kind->misuse);
}

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* Numbers the extents of any processes from 0 on, so that what is known of them can be an array. */
#ifndef FARMEMCTL_EXTENT_TABLE_H
#define FARMEMCTL_EXTENT_TABLE_H

#include <stdint.h>

#include "common/paging/history.h"

#define EXTENT_BYTES ((uint64_t)FARMEM_EXTENT_PAGES << FARMEM_PAGE_SHIFT)
#define MAX_EXTENTS (1U << 21)
#define NO_EXTENT UINT32_MAX

struct extent_key {
	uint64_t address;
	uint32_t pid;
	uint32_t number; /* plus one, so that a zeroed key is unused */
};

/* A zeroed one is empty. */
struct extent_table {
	struct extent_key *keys;
	uint32_t size; /* a power of two */
	uint32_t nr;
};

static inline unsigned int page_index(uint64_t address)
{
	return (address >> FARMEM_PAGE_SHIFT) % FARMEM_EXTENT_PAGES;
}

/* Returns the extent's key, or the unused one that it would get. */
static inline struct extent_key *extent_table_probe(const struct extent_table *table, uint32_t pid,
						    uint64_t address)
{
	uint64_t start = address & -EXTENT_BYTES;
	uint32_t at = (start / EXTENT_BYTES + ((uint64_t)pid << 27)) * 0x9e3779b97f4a7c15ULL >> 40;

	for (;; at++) {
		struct extent_key *key = &table->keys[at & (table->size - 1)];

		if (!key->number || (key->address == start && key->pid == pid))
			return key;
	}
}

static inline uint32_t extent_table_find(const struct extent_table *table, uint32_t pid,
					 uint64_t address)
{
	return table->size ? extent_table_probe(table, pid, address)->number - 1 : NO_EXTENT;
}

/*
 * For an extent that is not in the table. Returns its number, or NO_EXTENT after fail(). @array has
 * an item for each extent, and gets a zeroed one for this.
 */
uint32_t extent_table_add(struct extent_table *table, uint32_t pid, uint64_t address, void *array,
			  uint64_t item_size);

#endif

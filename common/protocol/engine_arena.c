// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The allocator of a structure's blocks: lists by size, and boundary tags so that
 * free neighbours merge. A block's address is that of the word after its tag.
 *
 *	in use:	| tag | the plug-in's bytes          |
 *	free:	| tag | next | previous | ... | size |
 *
 * The client can overwrite all of that. Nothing here loops over what it loads, or
 * uses it as anything but an address, so the client can harm only itself.
 */
#include "engine_structure.h"

#define WORD sizeof(uint64_t)
#define MIN_BLOCK_SHIFT 5
#define MIN_BLOCK (1U << MIN_BLOCK_SHIFT)

/* A tag is the block's size, which includes the tag, and these. */
#define TAG_USED 1
#define TAG_FOLLOWS_FREE 2
#define TAG_SIZE (~(WORD - 1))

static uint64_t get(struct farmem_operation *op, uint64_t address)
{
	uint64_t word;

	op->load(op, address, &word, WORD);
	return word;
}

static void set(struct farmem_operation *op, uint64_t address, uint64_t word)
{
	op->store(op, address, &word, WORD);
}

static unsigned int bin_of(uint64_t size)
{
	unsigned int shift = 63 - __builtin_clzll(size < MIN_BLOCK ? MIN_BLOCK : size);
	unsigned int bin = 4 * (shift - MIN_BLOCK_SHIFT) + (size >> (shift - 2)) % 4;

	return bin < ARENA_BINS ? bin : ARENA_BINS - 1;
}

/* Neither neighbour may be free. */
static void list_block(struct farmem_operation *op, uint64_t *bins, uint64_t block, uint64_t size)
{
	uint64_t *first = &bins[bin_of(size)];
	uint64_t head[] = { size, *first, 0 };
	uint64_t tail[] = { size, get(op, block + size - WORD) | TAG_FOLLOWS_FREE };

	op->store(op, block - WORD, head, sizeof(head));
	op->store(op, block + size - 2 * WORD, tail, sizeof(tail));
	if (*first)
		set(op, *first + WORD, block);
	*first = block;
}

static void unlist_block(struct farmem_operation *op, uint64_t *bins, uint64_t block, uint64_t size)
{
	uint64_t next = get(op, block), previous = get(op, block + WORD);

	if (previous)
		set(op, previous, next);
	else
		bins[bin_of(size)] = next;
	if (next)
		set(op, next + WORD, previous);
}

/* The last word is a tag that is in use, so that no block merges with what lies beyond. */
void arena_add(struct farmem_operation *op, uint64_t *bins, uint64_t address, uint64_t size)
{
	set(op, address + size - WORD, TAG_USED);
	list_block(op, bins, address + WORD, size - WORD);
}

/* Cuts @size from the start of a free block of @found bytes. */
static void take_block(struct farmem_operation *op, uint64_t *bins, uint64_t block, uint64_t found,
		       uint64_t size)
{
	uint64_t next_tag = block + found - WORD;

	unlist_block(op, bins, block, found);
	if (found - size >= MIN_BLOCK) {
		list_block(op, bins, block + size, found - size);
	} else {
		size = found;
		set(op, next_tag, get(op, next_tag) & ~(uint64_t)TAG_FOLLOWS_FREE);
	}
	set(op, block - WORD, size | TAG_USED);
}

/* Only in the first bin that it tries can a block be too small. */
uint64_t arena_alloc(struct farmem_operation *op, uint64_t *bins, size_t size)
{
	size = (size + 2 * WORD - 1) & TAG_SIZE;
	if (size < MIN_BLOCK)
		size = MIN_BLOCK;
	for (unsigned int bin = bin_of(size); bin < ARENA_BINS; bin++) {
		uint64_t block = bins[bin], found = block ? get(op, block - WORD) & TAG_SIZE : 0;

		if (found >= size) {
			take_block(op, bins, block, found, size);
			return block;
		}
	}
	return 0;
}

bool arena_free(struct farmem_operation *op, uint64_t *bins, uint64_t block)
{
	uint64_t tag = get(op, block - WORD), size = tag & TAG_SIZE, next;

	if (!(tag & TAG_USED) || size < MIN_BLOCK)
		return false;
	next = get(op, block + size - WORD);
	if (!(next & TAG_USED)) {
		unlist_block(op, bins, block + size, next & TAG_SIZE);
		size += next & TAG_SIZE;
	}
	if (tag & TAG_FOLLOWS_FREE) {
		uint64_t before = get(op, block - 2 * WORD);

		set(op, block - WORD, 0); /* so that a second free is noticed */
		block -= before;
		size += before;
		unlist_block(op, bins, block, before);
	}
	list_block(op, bins, block, size);
	return true;
}

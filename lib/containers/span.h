/* SPDX-License-Identifier: MIT */
/*
 * A span is elements of one extent that the store runs over in one request. Its
 * blocks are BUSY meanwhile, so none is fetched, moved or evicted. A scope may
 * still hold one from before, and use the rest of it. So while any scope is open,
 * only the span's own bytes are touched, and no block is cleaned or dropped.
 *
 * Blocks are locked in order, and a thread has one span at a time.
 */
#ifndef LIBFARMEM_SPAN_H
#define LIBFARMEM_SPAN_H

#include "array.h"

/* A block has over half of BLOCK_BYTES, and those at the ends may be in it only in part. */
#define MAX_SPAN_BLOCKS (WIRE_MAX_SPAN / (BLOCK_BYTES / 2) + 2)

struct span {
	struct farmem_heap *heap;
	struct farmem_ptr *blocks;
	size_t nr_blocks, block_bytes;
	size_t start, end; /* in bytes, from the start of the first block */
	bool held; /* a scope may have the address of a block */
	uint64_t words[MAX_SPAN_BLOCKS]; /* what the blocks' words are to be afterwards */
};

/* How many of @count elements from @index one span can have. */
size_t span_length(const struct farmem_array *array, size_t index, size_t count);

/* Brings the store's copy up to date. Unless this fails, span_close() must follow. */
int span_open(struct span *span, struct farmem_heap *heap, const struct farmem_array *array,
	      size_t index, size_t count);
void span_close(struct span *span);

/* The far word that fits each block's bytes in the store. */
void span_far_words(const struct span *span, uint64_t *words);

/* The store has changed the span. @words, unless NULL, fit the blocks that it changed whole. */
int span_refresh(struct span *span, const uint64_t *words);

#endif

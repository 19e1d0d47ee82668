// SPDX-License-Identifier: MIT
/* Keeping an array's local blocks in step with work at the store. */
#include "span.h"

#define GROUP 64

size_t span_length(const struct farmem_array *array, size_t index, size_t count)
{
	const struct extent *extent = extent_of(array, index);

	return least(least(count, extent->first + extent->length - index),
		     WIRE_MAX_SPAN / array->element_size);
}

/* How many bytes of block @i are in the span, and from which @offset. */
static size_t part_of(const struct span *span, size_t i, size_t *offset)
{
	*offset = i ? 0 : span->start;
	return least(span->end - i * span->block_bytes, span->block_bytes) - *offset;
}

static struct request block_request(const struct span *span, size_t i, enum wire_opcode code)
{
	size_t offset = 0, size = span->held ? part_of(span, i, &offset) : span->block_bytes;
	uint64_t address = far_of(&span->blocks[i]).place - 1 + offset;
	unsigned char *bytes = object_at(span->words[i])->bytes + offset;

	if (code == WIRE_OP_READ)
		return make_request(code, address, size, NULL, 0, bytes);
	return make_request(code, address, 0, bytes, size, NULL);
}

/* Reads or writes each block whose word has @bit. */
static int transfer(const struct span *span, enum wire_opcode code, uint64_t bit)
{
	struct request requests[GROUP];
	size_t listed = 0;
	int err = 0;

	for (size_t i = 0; !err && i < span->nr_blocks; i++) {
		if (span->words[i] & bit)
			requests[listed++] = block_request(span, i, code);
		if (listed == GROUP || i + 1 == span->nr_blocks) {
			err = store_run(span->heap->store, requests, listed);
			listed = 0;
		}
	}
	return err;
}

static void lock_blocks(struct span *span)
{
	uint64_t bits = 0;

	for (size_t i = 0; i < span->nr_blocks; i++) {
		span->words[i] = word_lock(&span->blocks[i].word);
		bits |= span->words[i];
	}
	span->held = (bits & WORD_LOCAL) && scopes_any_open(&span->heap->scopes);
}

int span_open(struct span *span, struct farmem_heap *heap, const struct farmem_array *array,
	      size_t index, size_t count)
{
	int err;

	span->heap = heap;
	span->blocks = block_of(array, index);
	span->block_bytes = block_bytes(array);
	span->start = offset_of(array, index);
	span->end = span->start + count * array->element_size;
	span->nr_blocks = divide_up(span->end, span->block_bytes);
	lock_blocks(span);
	err = transfer(span, WIRE_OP_WRITE, WORD_DIRTY);
	if (err) {
		span_close(span);
		return err;
	}
	for (size_t i = 0; !span->held && i < span->nr_blocks; i++)
		if (span->words[i] & WORD_DIRTY)
			span->words[i] = object_written(heap, span->words[i]);
	return 0;
}

void span_close(struct span *span)
{
	for (size_t i = 0; i < span->nr_blocks; i++)
		word_unlock(&span->blocks[i].word, span->words[i]);
}

void span_far_words(const struct span *span, uint64_t *words)
{
	for (size_t i = 0; i < span->nr_blocks; i++) {
		uint64_t word = span->words[i];

		if (word & WORD_DIRTY)
			words[i] = word_far(NO_CHECKSUM);
		else
			words[i] = word & WORD_LOCAL ? object_far_word(object_at(word)) : word;
	}
}

int span_refresh(struct span *span, const uint64_t *words)
{
	for (size_t i = 0, offset; i < span->nr_blocks; i++) {
		bool whole = part_of(span, i, &offset) == span->block_bytes;
		bool local = span->words[i] & WORD_LOCAL;

		/* Dirty, since its checksum no longer fits the store's copy. */
		if (local && span->held) {
			span->words[i] |= WORD_DIRTY;
			continue;
		}
		if (local)
			object_kill(span->heap, object_at(span->words[i]));
		span->words[i] = words && whole ? words[i] : word_far(NO_CHECKSUM);
	}
	return transfer(span, WIRE_OP_READ, WORD_LOCAL);
}

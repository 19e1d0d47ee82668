/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The queue of chunks, for fault/prefetch.c. A chunk's ticket holds its place in the queue and its
 * state:
 *
 *   queued  -- its read is submitted -->  STARTED  -- the read ends -->  STARTED | ENDED
 *
 * Only the thread that has claimed a chunk may change it or finish it. Others may look at it under
 * RCU, though it may be reused meanwhile: its ticket then fails their claim, and ends their wait.
 */
#ifndef FARMEM_CHUNKS_H
#define FARMEM_CHUNKS_H

#include "fault/prefetch.h"

#define FARMEM_CHUNK_CLAIMED 1L
#define FARMEM_CHUNK_STARTED 2L
#define FARMEM_CHUNK_ENDED 4L
#define FARMEM_CHUNK_STATE 7L

/* @ticket is each chunk's in turn. What was written to the chunk before it is visible. */
#define farmem_for_each_chunk(chunk, ticket, prefetcher)                                     \
	for (unsigned long rest_ = READ_ONCE((prefetcher)->used); rest_; rest_ &= rest_ - 1) \
		if (((chunk) = READ_ONCE((prefetcher)->chunks[__ffs(rest_)])) &&             \
		    ((ticket) = atomic_long_read_acquire(&(chunk)->ticket)))

static inline bool farmem_ticket_is_queued(long ticket)
{
	return !(ticket & FARMEM_CHUNK_STATE);
}

static inline bool farmem_ticket_awaits_mapping(long ticket)
{
	return (ticket & (FARMEM_CHUNK_CLAIMED | FARMEM_CHUNK_ENDED)) == FARMEM_CHUNK_ENDED;
}

/* Fails if the chunk is claimed, or its ticket is no longer @ticket. */
static inline bool farmem_chunk_claim(struct farmem_chunk *chunk, long ticket)
{
	return !(ticket & FARMEM_CHUNK_CLAIMED) &&
	       atomic_long_try_cmpxchg(&chunk->ticket, &ticket, ticket | FARMEM_CHUNK_CLAIMED);
}

/* Returns a claimed chunk for @fetch, which has a stride, or NULL if the queue is full. */
struct farmem_chunk *farmem_chunk_create(struct farmem_prefetcher *prefetcher,
					 struct farmem_space *space,
					 const struct farmem_fetch *fetch);

/* Claims the oldest queued chunk that has no bit in @except, and lies in @vma if there is one. */
struct farmem_chunk *farmem_chunk_claim_oldest(struct farmem_prefetcher *prefetcher,
					       struct vm_area_struct *vma, unsigned long except);

/* Ends a claim. Returns whether the chunk is to be started or mapped, and so needs the worker. */
bool farmem_chunk_release(struct farmem_chunk *chunk);

/* Frees a claimed chunk, whose read may still be in flight. */
void farmem_chunk_finish(struct farmem_chunk *chunk);

/* The pages of a claimed chunk. */
struct farmem_fetch farmem_chunk_pages(const struct farmem_chunk *chunk);

bool farmem_chunk_lies_in(const struct farmem_chunk *chunk, const struct vm_area_struct *vma);

#endif

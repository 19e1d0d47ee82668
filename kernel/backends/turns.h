/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Keeps one cgroup's prefetches from filling a backend's queue, behind which the faults of others
 * would wait. A reader is a cgroup, by its short id. Nothing here takes a lock.
 */
#ifndef FARMEM_TURNS_H
#define FARMEM_TURNS_H

#include <linux/atomic.h>
#include <linux/jiffies.h>

/* The prefetches that a reader may have in flight, for a second after another has read. */
#define FARMEM_SHARED_PREFETCHES 2
#define FARMEM_SHARED_TIME HZ

struct farmem_turns {
	unsigned short last_reader;
	unsigned long changed; /* when @last_reader did, in jiffies */
	atomic_t prefetches[64] ____cacheline_aligned; /* in flight; readers may share a count */
};

/**
 * farmem_turns_note_reader() - note that a cgroup is about to read from a backend
 * @turns: the backend's
 * @reader: the cgroup
 *
 * Context: Any context. Seldom writes, so that faults do not contend for the cache line.
 */
static inline void farmem_turns_note_reader(struct farmem_turns *turns, unsigned short reader)
{
	unsigned short last = READ_ONCE(turns->last_reader);

	if (reader == last || jiffies - READ_ONCE(turns->changed) < FARMEM_SHARED_TIME / 2)
		return;
	WRITE_ONCE(turns->last_reader, reader);
	if (last)
		WRITE_ONCE(turns->changed, jiffies);
}

/**
 * farmem_turn_begin() - count a prefetch as in flight, if its reader may have another
 * @turns: the backend's
 * @reader: the cgroup
 *
 * Context: Any context.
 * Return: The count, for farmem_turn_end(), or NULL.
 */
static inline atomic_t *farmem_turn_begin(struct farmem_turns *turns, unsigned short reader)
{
	atomic_t *count = &turns->prefetches[reader % ARRAY_SIZE(turns->prefetches)];

	if (atomic_inc_return(count) <= FARMEM_SHARED_PREFETCHES ||
	    jiffies - READ_ONCE(turns->changed) >= FARMEM_SHARED_TIME)
		return count;
	atomic_dec(count);
	return NULL;
}

/**
 * farmem_turn_end() - undo farmem_turn_begin(), once the prefetch has been read
 * @count: its result
 *
 * Context: Any context.
 */
static inline void farmem_turn_end(atomic_t *count)
{
	atomic_dec(count);
}

#endif

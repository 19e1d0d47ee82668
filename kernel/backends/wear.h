/* SPDX-License-Identifier: GPL-2.0 */
/* A limit on what is written to a backend within any 24 hours, for the sake of an SSD. */
#ifndef FARMEM_WEAR_H
#define FARMEM_WEAR_H

#include <linux/atomic.h>
#include <linux/limits.h>

/* A write counts for the hour under way and the 24 after it. */
#define FARMEM_WEAR_HOURS 25

/* In pages. */
struct farmem_wear {
	unsigned long limit; /* 0 for none */
	atomic_long_t written; /* ever */
	/* Only farmem_wear_tick() updates the rest. */
	long forgiven; /* what had been written when the oldest hour that counts began */
	long written_before[FARMEM_WEAR_HOURS]; /* @written as each hour began, by hour % size */
	u64 hour;
};

/**
 * farmem_wear_init() - set up a write limit
 * @wear: a zeroed structure
 * @limit: the pages that may be written in 24 hours, or 0 for no limit
 *
 * Context: Any context.
 */
void farmem_wear_init(struct farmem_wear *wear, unsigned long limit);

/**
 * farmem_wear_tick() - stop counting the writes that have become too old
 * @wear: the backend's write limit
 *
 * Context: The backend's tick, which is the only caller. Does not sleep.
 */
void farmem_wear_tick(struct farmem_wear *wear);

/**
 * farmem_wear_count() - count a write against the limit, if there is one
 * @wear: the backend's write limit
 * @pages: the size of the write
 *
 * Context: Any context.
 */
static inline void farmem_wear_count(struct farmem_wear *wear, unsigned int pages)
{
	if (wear->limit)
		atomic_long_add(pages, &wear->written);
}

/**
 * farmem_wear_today() - count the pages written in this hour and the 24 before it
 * @wear: the backend's write limit
 *
 * Context: Any context.
 * Return: The count, which stays 0 if there is no limit.
 */
static inline long farmem_wear_today(struct farmem_wear *wear)
{
	return atomic_long_read(&wear->written) - READ_ONCE(wear->forgiven);
}

/**
 * farmem_wear_allowance() - count the pages that may still be written
 * @wear: the backend's write limit
 *
 * Context: Any context.
 * Return: limit - farmem_wear_today(), which may be negative, or LONG_MAX if there is no limit.
 */
static inline long farmem_wear_allowance(struct farmem_wear *wear)
{
	return wear->limit ? (long)wear->limit - farmem_wear_today(wear) : LONG_MAX;
}

#endif

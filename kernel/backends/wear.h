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
	/* The rest is the tick's. */
	long forgiven; /* what had been written when the oldest hour that counts began */
	long written_before[FARMEM_WEAR_HOURS]; /* each hour, by its number modulo the size */
	u64 hour;
};

void farmem_wear_init(struct farmem_wear *wear, unsigned long limit);
void farmem_wear_tick(struct farmem_wear *wear);

static inline void farmem_wear_count(struct farmem_wear *wear, unsigned int pages)
{
	if (wear->limit)
		atomic_long_add(pages, &wear->written);
}

static inline long farmem_wear_today(struct farmem_wear *wear)
{
	return atomic_long_read(&wear->written) - READ_ONCE(wear->forgiven);
}

/* The pages that may still be written. */
static inline long farmem_wear_allowance(struct farmem_wear *wear)
{
	return wear->limit ? (long)wear->limit - farmem_wear_today(wear) : LONG_MAX;
}

#endif

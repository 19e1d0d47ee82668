// SPDX-License-Identifier: GPL-2.0
/*
 * S3-FIFO: a new page passes through a small queue, and reaches the main one
 * only if it is used there, or comes back while its ghost is remembered.
 *
 * Good: skewed popularity with many pages that are used once, and scans.
 * Bad: a new working set is read twice when its pages are reused slowly.
 *
 * A queue is the order of its pages' stamps. A lap turns over a sixteenth of the
 * memory, which gives the lengths below.
 */
#include <farmem/rank.h>

#define SMALL_LOOKS 2
#define GHOST_LOOKS (FARMEM_RANK_SHARE - SMALL_LOOKS)
#define MAX_USES 3
#define STAMP_MASK 0xffffff
/* Colder than any page of the main queue. */
#define SMALL_TAIL (STAMP_MASK + 1)

enum queue {
	UNSEEN,
	SMALL,
	MAIN,
};

union entry {
	struct {
		u32 stamp : 24;
		u32 uses : 2;
		u32 queue : 2;
	};
	u32 state;
};

static u32 enqueue(struct farmem_page *page, enum queue queue, u32 uses)
{
	page->state = (union entry){ .stamp = page->clock, .uses = uses, .queue = queue }.state;
	return 0;
}

static u32 queue_position(struct farmem_page *page)
{
	union entry entry = { .state = page->state };
	u32 age = (page->clock - entry.stamp) & STAMP_MASK;

	if (page->arrived || entry.queue == UNSEEN) {
		bool ghost = entry.queue == SMALL && age <= SMALL_LOOKS + GHOST_LOOKS;
		bool proven = !page->arrived && page->history.looks;

		return enqueue(page, ghost || proven ? MAIN : SMALL, 0);
	}
	if (page->accessed && entry.uses < MAX_USES)
		entry.uses++;
	page->state = entry.state;

	if (entry.queue == SMALL) {
		if (age < SMALL_LOOKS)
			return 0;
		return entry.uses ? enqueue(page, MAIN, 0) : SMALL_TAIL;
	}
	if (entry.uses && !page->scanning && farmem_rank_reached(age))
		return enqueue(page, MAIN, entry.uses - 1);
	return age;
}

FARMEM_RANKED_POLICY("Small, main and ghost queues", .coldness = queue_position);

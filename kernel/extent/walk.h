/* SPDX-License-Identifier: GPL-2.0 */
/* A walk is one visit to an extent. It reads the page tables, and brings the history up to date. */
#ifndef FARMEM_WALK_H
#define FARMEM_WALK_H

#include "core/budget.h"
#include "extent/coldness.h"
#include "extent/space.h"

#define FARMEM_WALK_LOCKS 64

/* One for each attachment. */
struct farmem_walker {
	struct xarray spaces; /* by process id; read under RCU */
	atomic_t epoch; /* a page that could not be evicted is not offered again within one */
	u32 scans; /* begun */

	/*
	 * An extent's walk lock is one of these, and its neighbours have others. It serialises the
	 * walks of the extent; the fault path changes records without it. Nobody holds two.
	 */
	struct mutex locks[FARMEM_WALK_LOCKS];
};

/* What a walk borrows once it reads its extent. */
struct farmem_walk_buffers {
	struct farmem_page_data pages; /* where it unpacks a packed record */
	u16 hints[FARMEM_EXTENT_PAGES]; /* filled in for a policy that asks */
};

/* The kinds differ in whose accessed bits they read and clear. */
enum farmem_walk_kind {
	FARMEM_WALK_SCAN, /* all pages' */
	FARMEM_WALK_EVICT, /* local pages' only, so that pages on a node age only by scans */
	FARMEM_WALK_SPILL, /* none; it offers the pages on the node */
	FARMEM_WALK_TRIM, /* none; it offers the local pages that are cold enough */
};

struct farmem_walk {
	/* What the policy sees. */
	struct farmem_extent extent;
	struct farmem_bitmaps bitmaps;
	union {
		u64 victims[FARMEM_EXTENT_WORDS];
		DECLARE_BITMAP(victim_bits, FARMEM_EXTENT_PAGES);
	};
	union {
		u64 promotions[FARMEM_EXTENT_WORDS];
		DECLARE_BITMAP(promotion_bits, FARMEM_EXTENT_PAGES);
	};

	/* What else farmem_walk_read() has found; see struct farmem_reading. */
	enum farmem_walk_kind kind;
	u64 local[FARMEM_EXTENT_WORDS]; /* whether or not they can be evicted */
	u64 merged[FARMEM_EXTENT_WORDS];
	unsigned long far_types;
	unsigned int nr_shared;
	enum farmem_thp_mapping thp;

	/* The caller's, from one extent to the next. farmem_walk_read() zeroes all above. */
	bool any_mapper; /* finds shared memory even in a process that does not own it */
	unsigned int least_coldness; /* for FARMEM_WALK_TRIM */
	unsigned long left_young; /* for farmem_flush_tlb() */

	/* Valid from farmem_walk_find() to the end of the walk. */
	struct farmem_attachment *att;
	struct farmem_space *space;
	struct farmem_page_table table;
	struct mutex *lock; /* the walk lock */
	struct farmem_record *record;

	/* The same, once the extent has been read. */
	struct farmem_walk_buffers *buffers; /* NULL for a full record in a process without hints */
	struct farmem_view view;
};

#define farmem_for_each_bit(index, words) \
	for_each_set_bit(index, (const unsigned long *)(words), FARMEM_EXTENT_PAGES)

/**
 * farmem_walk_idle_ticks() - a page's idle time at a walk
 * @walk: the walk
 * @index: the place of the page in its extent
 *
 * Context: In a walk, after farmem_walk_read().
 * Return: The time in ticks.
 */
static inline u16 farmem_walk_idle_ticks(const struct farmem_walk *walk, unsigned int index)
{
	return farmem_idle_ticks(&walk->view.pages->history[index], walk->extent.now);
}

/**
 * farmem_walk_coldness() - a page's coldness at a walk
 * @walk: the walk
 * @index: the place of the page in its extent
 *
 * Context: In a walk, after farmem_walk_read().
 * Return: As farmem_coldness().
 */
static inline unsigned int farmem_walk_coldness(const struct farmem_walk *walk, unsigned int index)
{
	return farmem_coldness(farmem_walk_idle_ticks(walk, index),
			       test_bit(index, walk->record->quiet));
}

/**
 * farmem_walker_new_epoch() - let the pages that could not be evicted be offered again
 * @walker: the attachment's walker
 *
 * Context: Any context.
 */
static inline void farmem_walker_new_epoch(struct farmem_walker *walker)
{
	atomic_inc(&walker->epoch);
}

/**
 * farmem_walks_init() - allocate the reserve of walks' buffers
 *
 * Context: Module load. Sleeps.
 * Return: 0 or -ENOMEM.
 */
int farmem_walks_init(void);

/**
 * farmem_walks_exit() - free the reserve of walks' buffers
 *
 * Context: Module unload, or a failed load. May sleep.
 */
void farmem_walks_exit(void);

/**
 * farmem_walks_reserved_bytes() - measure the reserve of walks' buffers
 *
 * Context: Any context.
 * Return: Its size in bytes when it is full.
 */
size_t farmem_walks_reserved_bytes(void);

/**
 * farmem_walker_init() - set up an attachment's walker
 * @att: the attachment
 *
 * Context: Any context, before @att is in use.
 */
void farmem_walker_init(struct farmem_attachment *att);

/**
 * farmem_walker_destroy() - free what an attachment's walker holds, and drop its spaces
 * @att: the attachment
 *
 * Context: Process context. Nothing else may use the attachment any more.
 */
void farmem_walker_destroy(struct farmem_attachment *att);

/**
 * farmem_walker_begin_scan() - count a new scan, and begin a new epoch
 * @att: the attachment
 *
 * Context: The scanner only.
 */
void farmem_walker_begin_scan(struct farmem_attachment *att);

/**
 * farmem_walker_forget() - remove the records of extents that a scan has gone past
 * @att: the attachment
 * @space: the space
 * @start: the first extent's address
 * @end: where to stop
 *
 * Context: The scanner only, with no walk open. Sleeps. Takes each extent's walk lock in turn.
 */
void farmem_walker_forget(struct farmem_attachment *att, struct farmem_space *space,
			  unsigned long start, unsigned long end);

/**
 * farmem_next_extent() - farmem_table_find(), with an attachment's processes as the members
 * @att: the attachment, or NULL to find shared memory whoever owns it
 * @table: gets the extent
 * @mm: the address space
 * @address: where to begin
 * @end: where to stop
 *
 * Context: Under the mmap lock. May sleep.
 * Return: False if there is no extent.
 */
bool farmem_next_extent(struct farmem_attachment *att, struct farmem_page_table *table,
			struct mm_struct *mm, unsigned long address, unsigned long end);

/**
 * farmem_walk_find() - find the first extent at or after an address, for a walk to begin at
 * @att: the attachment
 * @walk: the walk
 * @space: the space
 * @address: where to begin; gets the address of the extent found
 * @end: where to stop
 *
 * It does not wait for the mmap lock, whose holder may be waiting for an evictor. On success, the
 * caller must go on to farmem_walk_begin() or farmem_walk_abandon().
 *
 * Context: May sleep. On success, holds the mmap lock for reading.
 * Return: 0; -ENOENT if there is no extent or the process has exited; or -EBUSY if the mmap lock
 * is taken.
 */
int farmem_walk_find(struct farmem_attachment *att, struct farmem_walk *walk,
		     struct farmem_space *space, unsigned long *address, unsigned long end);

/**
 * farmem_walk_abandon() - leave the extent that farmem_walk_find() has found
 * @walk: the walk
 *
 * Context: Drops the mmap lock.
 */
void farmem_walk_abandon(struct farmem_walk *walk);

/**
 * farmem_walk_begin() - begin to walk the extent that farmem_walk_find() has found
 * @walk: the walk
 *
 * Context: Sleeps. Holds the mmap lock and the walk lock on success, and neither on failure.
 * Return: 0 or -ENOMEM.
 */
int farmem_walk_begin(struct farmem_walk *walk);

/**
 * farmem_walk_forget() - remove the record of an extent that has no pages
 * @walk: the walk
 *
 * After this, the caller may only end the walk.
 *
 * Context: In a walk, so under the walk lock and the mmap lock.
 */
void farmem_walk_forget(struct farmem_walk *walk);

/**
 * farmem_walk_lock_and_begin() - call farmem_walk_find() and farmem_walk_begin()
 * @att: the attachment
 * @walk: the walk
 * @space: the space
 * @address: where to begin; gets the address of the extent found
 * @end: where to stop
 *
 * Context: May sleep. Holds the walk lock and the mmap lock on success, and neither on failure.
 * Return: As those two, but -EBUSY only after retries a jiffy apart.
 */
int farmem_walk_lock_and_begin(struct farmem_attachment *att, struct farmem_walk *walk,
			       struct farmem_space *space, unsigned long *address,
			       unsigned long end);

/**
 * farmem_walk_end_and_unlock() - end a walk, and store the histories that it changed
 * @att: the attachment
 * @walk: the walk
 *
 * Context: In a walk. Drops the mmap lock and the walk lock. May sleep.
 */
void farmem_walk_end_and_unlock(struct farmem_attachment *att, struct farmem_walk *walk);

/**
 * farmem_walk_read() - read an extent, and fill in what the policy sees, with no victims yet
 * @att: the attachment
 * @walk: the walk
 * @kind: whose accessed bits to read and clear
 *
 * FARMEM_WALK_SCAN and FARMEM_WALK_EVICT also bring the histories up to date.
 *
 * Context: Once in a walk, so under the walk lock and the mmap lock. May sleep.
 */
void farmem_walk_read(struct farmem_attachment *att, struct farmem_walk *walk,
		      enum farmem_walk_kind kind);

/**
 * farmem_walk_find_far() - find the slot of one page of a walk
 * @walk: the walk
 * @index: the place of the page in its extent
 * @page: gets the page
 *
 * Context: In a walk, so under the walk lock and the mmap lock.
 * Return: True if the page is far, on a swap-like backend.
 */
bool farmem_walk_find_far(struct farmem_walk *walk, unsigned int index,
			  struct farmem_far_page *page);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* A walk is one visit to an extent. It reads the page tables, and brings the history up to date. */
#ifndef FARMEM_WALK_H
#define FARMEM_WALK_H

#include "core/budget.h"
#include "extent/coldness.h"
#include "extent/space.h"
#include "mm/extent.h"

/* One for each attachment. */
struct farmem_walker {
	struct xarray spaces; /* by process id; read under RCU */

	/* Serialises walks, and so all changes to records except the fault path's. */
	struct mutex lock;
	u32 epoch; /* a page that could not be evicted is not offered again within one */
	u32 scans; /* begun */
	struct farmem_page_data *pages; /* for a packed record */
	u16 hints[FARMEM_EXTENT_PAGES]; /* filled in for a policy that asks */
};

/* The kinds differ in whose accessed bits they read and clear. */
enum farmem_walk_kind {
	FARMEM_WALK_SCAN, /* all pages' */
	FARMEM_WALK_EVICT, /* near pages', so that those on a node age at the scans' steady pace */
	FARMEM_WALK_SPILL, /* none; it offers the pages on the node */
	FARMEM_WALK_TRIM, /* none; it offers the near pages that are cold enough */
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
	u64 local[FARMEM_EXTENT_WORDS]; /* near, whether or not it can be evicted */
	u64 merged[FARMEM_EXTENT_WORDS];
	unsigned long far_types;
	unsigned int nr_shared;
	enum farmem_thp_mapping thp;

	/* The caller's, from one extent to the next. */
	bool any_mapper; /* finds shared memory even in a process that does not own it */
	unsigned int least_coldness; /* for FARMEM_WALK_TRIM */
	unsigned long left_young; /* for farmem_flush_tlb() */

	/* Valid between farmem_walk_begin() and farmem_walk_end(). */
	struct farmem_attachment *att;
	struct farmem_space *space;
	struct farmem_page_table table;
	struct farmem_record *record;
	struct farmem_view view; /* once it has been read */
};

#define farmem_for_each_bit(index, words) \
	for_each_set_bit(index, (const unsigned long *)(words), FARMEM_EXTENT_PAGES)

static inline u16 farmem_walk_idle_ticks(const struct farmem_walk *walk, unsigned int index)
{
	return farmem_idle_ticks(&walk->view.pages->history[index], walk->extent.now);
}

static inline unsigned int farmem_walk_coldness(const struct farmem_walk *walk, unsigned int index)
{
	return farmem_coldness(farmem_walk_idle_ticks(walk, index),
			       test_bit(index, walk->record->quiet));
}

/* Under the walk lock: gives the pages that could not be evicted another chance. */
static inline void farmem_walker_new_epoch(struct farmem_walker *walker)
{
	lockdep_assert_held(&walker->lock);
	walker->epoch++;
}

int farmem_walker_init(struct farmem_attachment *att);
void farmem_walker_destroy(struct farmem_attachment *att);
void farmem_walker_begin_scan(struct farmem_attachment *att);

/* Under the mmap lock: farmem_table_find(), among the attachment's processes. */
bool farmem_next_extent(struct farmem_attachment *att, struct farmem_page_table *table,
			struct mm_struct *mm, unsigned long address, unsigned long end);

int farmem_walk_begin(struct farmem_attachment *att, struct farmem_walk *walk,
		      struct farmem_space *space, unsigned long *address, unsigned long end);
void farmem_walk_forget(struct farmem_walk *walk);
void farmem_walk_end(struct farmem_walk *walk);

/* These two take and drop the walk lock as well. The first waits a while for the mmap lock. */
int farmem_walk_lock_and_begin(struct farmem_attachment *att, struct farmem_walk *walk,
			       struct farmem_space *space, unsigned long *address,
			       unsigned long end);
void farmem_walk_end_and_unlock(struct farmem_attachment *att, struct farmem_walk *walk);

void farmem_walk_read(struct farmem_attachment *att, struct farmem_walk *walk,
		      enum farmem_walk_kind kind);

/* For one page of a walk. Returns false unless it is far. */
bool farmem_walk_find_far(struct farmem_walk *walk, unsigned int index,
			  struct farmem_far_page *page);

#endif

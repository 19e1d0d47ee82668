// SPDX-License-Identifier: GPL-2.0
/*
 * Promotion, as a transaction: copy a page while it stays mapped, and
 * switch to the copy only if nobody wrote meanwhile. The old frame stays as the
 * shadow frame. Pages that cannot be watched for writes take Linux's migration.
 */
#include <linux/pagemap.h>

#include "backends/shadows.h"
#include "evict/room.h"
#include "extent/walk.h"
#include "mm/frames.h"
#include "mm/lru.h"
#include "mm/migrate.h"
#include "mm/process.h"
#include "mm/thp.h"
#include "scan/scanner.h"
#include "tier/tiers.h"

/* The longer a batch takes, the more of its pages are written meanwhile. */
#define BATCH_PAGES 32
#define GFP_RECALL (GFP_KERNEL | __GFP_RETRY_MAYFAIL)

struct promotion {
	struct farmem_isolator isolator;
	struct farmem_attachment *att;
	struct farmem_walk walk;
	bool recall; /* for a detach: at any cost, and with no shadow frames */
	int from;
	int to; /* for this batch */
	struct farmem_home home;
	struct folio *unsplittable;

	struct farmem_remap remaps[BATCH_PAGES];
	unsigned int nr_remaps;
	struct list_head ordinary;
};

#define promotion_of(isolator) container_of(isolator, struct promotion, isolator)

static bool promotion_wants_vma(struct farmem_isolator *isolator, struct vm_area_struct *vma)
{
	struct promotion *promotion = promotion_of(isolator);
	int to = farmem_home_near_node(&promotion->home, vma,
				       max(vma->vm_start, isolator->table->address));

	if (to == NUMA_NO_NODE)
		return false;
	/* A batch goes to one node, so pages for another must wait for the next. */
	if (isolator->room == BATCH_PAGES)
		promotion->to = to;
	else if (promotion->to != to)
		isolator->room = 0;
	return true;
}

static bool promotion_wants(struct farmem_isolator *isolator, struct folio *folio,
			    unsigned int index, unsigned int nr)
{
	struct promotion *promotion = promotion_of(isolator);

	guard(rcu)();
	return folio_nid(folio) == promotion->from && farmem_may_migrate(folio) &&
	       folio != promotion->unsplittable && !folio_maybe_dma_pinned(folio) &&
	       farmem_attachment_covers(promotion->att, farmem_memcg_of_folio(folio));
}

static void promotion_take(struct farmem_isolator *isolator, struct folio *folio,
			   unsigned int index, bool watched)
{
	struct promotion *promotion = promotion_of(isolator);

	if (watched)
		promotion->remaps[promotion->nr_remaps++].mapped = folio;
	else
		list_add_tail(&folio->lru, &promotion->ordinary);
}

static void promotion_split(struct farmem_isolator *isolator, struct folio *folio,
			    struct vm_area_struct *vma)
{
	struct promotion *promotion = promotion_of(isolator);

	if (farmem_folio_split(folio))
		farmem_count(promotion->att, split_huge_pages, 1);
	else
		promotion->unsplittable = folio;
	/* The policy saw one accessed bit for all its parts, so it gets to choose again. */
	if (!promotion->recall)
		bitmap_zero(isolator->pages, FARMEM_EXTENT_PAGES);
}

static bool wants_more(const struct promotion *promotion)
{
	return !bitmap_empty(promotion->isolator.pages, FARMEM_EXTENT_PAGES);
}

static void take_batch(struct promotion *promotion)
{
	promotion->isolator.room = BATCH_PAGES;
	farmem_table_isolate(&promotion->isolator);
}

static void abandon_page(struct folio *folio)
{
	farmem_lose_shadow(folio);
	farmem_folio_unlock_and_putback(folio);
}

static struct folio *copy_page_near(struct promotion *promotion, struct folio *folio)
{
	struct folio *copy = farmem_frame_alloc_on(promotion->to, FARMEM_GFP_MOVE);

	if (copy && !folio_mc_copy(copy, folio) && folio_trylock(copy))
		return copy;
	if (copy)
		folio_put(copy);
	return NULL;
}

static void finish_remap(struct farmem_remap *pair)
{
	if (pair->switched) {
		folio_unlock(pair->mapped);
		farmem_frame_blank(pair->mapped);
		farmem_shadow_keep(pair->spare, pair->mapped);
	} else {
		abandon_page(pair->mapped);
	}
	folio_unlock(pair->spare);
	folio_put(pair->spare);
}

static unsigned int commit_batch(struct promotion *promotion)
{
	struct farmem_remap *remaps = promotion->remaps;
	unsigned int nr = 0, switched = 0;

	for (unsigned int i = 0; i < promotion->nr_remaps; i++) {
		struct folio *folio = remaps[i].mapped, *copy = copy_page_near(promotion, folio);

		if (copy)
			remaps[nr++] = (struct farmem_remap){ folio, copy };
		else
			abandon_page(folio);
	}
	farmem_remap_batch(remaps, nr, true);
	for (unsigned int i = 0; i < nr; i++) {
		switched += remaps[i].switched;
		finish_remap(&remaps[i]);
	}
	farmem_count(promotion->att, promotion_aborts, nr - switched);
	return switched;
}

static void move_batch(struct promotion *promotion)
{
	struct farmem_attachment *att = promotion->att;
	unsigned int moved = commit_batch(promotion) +
			     farmem_migrate(&promotion->ordinary, promotion->to,
					    promotion->recall ? GFP_RECALL : FARMEM_GFP_MOVE, true);

	farmem_count(att, promoted_pages, moved);
	if (moved || promotion->nr_remaps)
		farmem_node_recount(att, true);
	promotion->nr_remaps = 0;
}

static struct promotion *promotion_alloc(struct farmem_attachment *att, struct farmem_space *space,
					 unsigned long *wanted)
{
	int from = farmem_node_of(att);
	struct promotion *promotion;

	if (from == NUMA_NO_NODE)
		return NULL;
	promotion = kzalloc(sizeof(*promotion), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);
	if (!promotion)
		return NULL;
	promotion->att = att;
	promotion->isolator = (struct farmem_isolator){
		.table = &promotion->walk.table,
		.pages = wanted,
		.wants_vma = promotion_wants_vma,
		.wants = promotion_wants,
		.take = promotion_take,
		.large = promotion_split,
	};
	promotion->from = from;
	INIT_LIST_HEAD(&promotion->ordinary);
	farmem_home_enter(&promotion->home, space->mm, 0);
	return promotion;
}

static void promotion_free(struct promotion *promotion)
{
	farmem_home_leave(&promotion->home);
	kfree(promotion);
}

DEFINE_FREE(promotion, struct promotion *, if (_T) promotion_free(_T))

/* A writer's copy is charged before the old page goes, so it needs room. */
static bool has_room_for_copies(struct farmem_attachment *att, struct mm_struct *mm)
{
	guard(rcu)();
	return farmem_linux_room(farmem_charged(att, mm)) >= BATCH_PAGES;
}

void farmem_promote(struct farmem_attachment *att, struct farmem_space *space,
		    unsigned long address, unsigned long *pages)
{
	struct promotion *promotion __free(promotion) = promotion_alloc(att, space, pages);

	while (promotion && wants_more(promotion) && !farmem_is_closing(att) &&
	       farmem_wait_for_room(att, space->mm, BATCH_PAGES, FARMEM_ROOM_PROMOTION) &&
	       !farmem_walk_lock_and_begin(att, &promotion->walk, space, &address,
					   address + PMD_SIZE)) {
		promotion->isolator.watch_writes = has_room_for_copies(att, space->mm);
		promotion->walk.record->settled = false;
		take_batch(promotion);
		farmem_walk_end_and_unlock(att, &promotion->walk);
		move_batch(promotion);
		farmem_check_room(att, space->mm);
	}
}

/* Under the mmap lock. Moves @address past the next extent, and returns false if there is none. */
static bool promote_next_extent(struct promotion *promotion, struct mm_struct *mm,
				unsigned long *address)
{
	struct farmem_page_table *table = &promotion->walk.table;

	mmap_assert_locked(mm);
	if (!farmem_next_extent(promotion->att, table, mm, *address, TASK_SIZE_MAX))
		return false;
	bitmap_fill(promotion->isolator.pages, FARMEM_EXTENT_PAGES);
	while (wants_more(promotion)) {
		take_batch(promotion);
		move_batch(promotion);
		cond_resched();
	}
	*address = table->address + PMD_SIZE;
	return true;
}

int farmem_promote_all(struct farmem_attachment *att, struct farmem_space *space)
{
	DECLARE_BITMAP(pages, FARMEM_EXTENT_PAGES);
	struct promotion *promotion __free(promotion) = promotion_alloc(att, space, pages);
	unsigned long address = 0;
	bool more = true;

	if (!promotion || !mmget_not_zero(space->mm))
		return 0;
	promotion->recall = true;
	while (more && !signal_pending(current) && !mmap_read_lock_killable(space->mm)) {
		more = promote_next_extent(promotion, space->mm, &address);
		mmap_read_unlock(space->mm);
	}
	mmput_async(space->mm);
	return more ? -EINTR : 0;
}

// SPDX-License-Identifier: GPL-2.0
/*
 * Promotion, in the transactions of mm/transaction.h. The old frame may stay as the shadow frame.
 * Linux's migration moves the pages that a transaction refuses, and those that keep aborting.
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
#include "mm/transaction.h"
#include "scan/scanner.h"
#include "tier/tiers.h"

#define BATCH_PAGES FARMEM_TRANSACTION_PAGES
#define MAX_TRIES 2
#define GFP_RECALL (GFP_KERNEL | __GFP_RETRY_MAYFAIL)

struct promotion {
	struct farmem_isolator isolator;
	struct farmem_attachment *att;
	struct farmem_walk walk;
	bool recall; /* for a detach: at any cost, and with no shadow frames */
	int from;
	struct farmem_home home;
	struct folio *unsplittable;
	unsigned int barred; /* pages that their cpuset or memory policy keeps on the node */

	/* This batch. */
	struct farmem_transaction transaction;
	struct list_head ordinary;
	unsigned int moved;
};

#define promotion_of(isolator) container_of(isolator, struct promotion, isolator)

static bool promotion_wants_vma(struct farmem_isolator *isolator, struct vm_area_struct *vma)
{
	struct promotion *promotion = promotion_of(isolator);
	int to = farmem_home_near_node(&promotion->home, vma,
				       max(vma->vm_start, isolator->table->address));

	if (to == NUMA_NO_NODE) {
		promotion->barred++;
		return false;
	}
	/* A batch goes to one node, so pages for another must wait for the next. */
	if (isolator->room == BATCH_PAGES)
		promotion->transaction.nid = to;
	else if (promotion->transaction.nid != to)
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
			   unsigned int index)
{
	struct promotion *promotion = promotion_of(isolator);
	struct farmem_transaction *transaction = &promotion->transaction;

	if (promotion->recall)
		list_add_tail(&folio->lru, &promotion->ordinary);
	else
		transaction->moves[transaction->nr++] = (struct farmem_move){ folio, index };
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

static void finish_move(const struct farmem_move *move)
{
	if (farmem_has_shadow(move->new))
		farmem_shadow_keep(move->new, move->old);
	else
		folio_put(move->old);
	folio_unlock(move->new);
	folio_put(move->new);
}

/* With @may_retry, the aborted moves stay in the transaction, which is then shorter. */
static void try_transaction(struct promotion *promotion, bool may_retry)
{
	struct farmem_transaction *transaction = &promotion->transaction;
	unsigned int left = 0, aborted = 0;

	farmem_transaction_run(transaction);
	for (unsigned int i = 0; i < transaction->nr; i++) {
		struct farmem_move *move = &transaction->moves[i];

		aborted += move->state == FARMEM_MOVE_ABORTED;
		if (move->state == FARMEM_MOVE_COMMITTED) {
			finish_move(move);
			promotion->moved++;
		} else if (move->state == FARMEM_MOVE_ABORTED && may_retry) {
			transaction->moves[left++] = *move;
		} else {
			list_add_tail(&move->old->lru, &promotion->ordinary);
		}
	}
	transaction->nr = left;
	farmem_count(promotion->att, promotion_aborts, aborted);
}

static void finish_batch(struct promotion *promotion)
{
	struct farmem_attachment *att = promotion->att;
	bool taken = promotion->moved || !list_empty(&promotion->ordinary);

	promotion->moved += farmem_migrate(&promotion->ordinary, promotion->transaction.nid,
					   promotion->recall ? GFP_RECALL : FARMEM_GFP_MOVE, true);
	farmem_count(att, promoted_pages, promotion->moved);
	if (taken)
		farmem_node_recount(att, true);
	promotion->moved = 0;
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
		.keep_exclusive = true,
		.wants_vma = promotion_wants_vma,
		.wants = promotion_wants,
		.take = promotion_take,
		.large = promotion_split,
	};
	promotion->transaction.table = &promotion->walk.table;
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

unsigned int farmem_promote(struct farmem_attachment *att, struct farmem_space *space,
			    unsigned long address, unsigned long *pages)
{
	struct promotion *promotion __free(promotion) = promotion_alloc(att, space, pages);

	if (!promotion)
		return 0;
	while (wants_more(promotion) && !farmem_is_closing(att) &&
	       farmem_wait_for_room(att, space->mm, BATCH_PAGES, FARMEM_ROOM_PROMOTION) &&
	       !farmem_walk_lock_and_begin(att, &promotion->walk, space, &address,
					   address + PMD_SIZE)) {
		promotion->transaction.keep_shadows = farmem_affords_shadows(att, space->mm);
		promotion->walk.record->settled = false;
		take_batch(promotion);
		for (int tries = 1; promotion->transaction.nr; tries++)
			try_transaction(promotion, tries < MAX_TRIES);
		farmem_walk_end_and_unlock(att, &promotion->walk);
		finish_batch(promotion);
		farmem_check_room(att, space->mm);
	}
	return promotion->barred;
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
		finish_batch(promotion);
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

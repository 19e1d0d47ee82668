/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Moving pages between NUMA nodes.
 *
 * A page has a shadow frame while some other frame is known to hold the same bytes. It can then be
 * remapped to that frame without a copy. The sign of that is in folio->private, which an anonymous
 * page uses only in the swap cache. Linux clears it there, at a migration and when the frame is
 * reused, so the sign never outlives the page.
 *
 * A page with the sign is read-only and not exclusive, as after a fork. So nothing, not even
 * mprotect() or GUP, can write to it until a fault has made it exclusive again, and hooks/ takes
 * the sign off then. Dirty bits would not do: GUP can write without setting one, and Linux needs
 * one left set to protect a shared page from MADV_FREE.
 */
#ifndef FARMEM_MM_MIGRATE_H
#define FARMEM_MM_MIGRATE_H

#include <linux/mm.h>

/* Moving a page is never worth reclaiming another. */
#define FARMEM_GFP_MOVE (__GFP_KSWAPD_RECLAIM | __GFP_NOMEMALLOC)

extern char farmem_shadow_sign;

/* Both folios are locked, referenced and off the LRU. */
struct farmem_remap {
	struct folio *mapped;
	struct folio *spare; /* blank but for its bytes */
	bool is_shadow; /* @mapped has the sign, and @spare its bytes; otherwise they are copied */
	bool switched;
	struct anon_vma *anon_vma; /* for mm/ alone */
};

/**
 * farmem_has_shadow() - test whether a page has not been written since its shadow frame was made
 * @folio: any frame
 *
 * Context: Any context. Only the folio's lock keeps the answer true.
 * Return: True if it has the sign.
 */
static inline bool farmem_has_shadow(const struct folio *folio)
{
	return READ_ONCE(folio->private) == &farmem_shadow_sign;
}

/**
 * farmem_lose_shadow() - take the sign off a page, if it has it
 * @folio: any frame
 *
 * Context: Any context.
 */
static inline void farmem_lose_shadow(struct folio *folio)
{
	if (farmem_has_shadow(folio))
		cmpxchg(&folio->private, (void *)&farmem_shadow_sign, NULL);
}

/**
 * farmem_may_migrate() - test whether a folio is of a kind that can move between nodes
 * @folio: a folio that the caller holds
 *
 * Linux finds a KSM page only at the addresses that ksmd knows. An mremap() during the move can so
 * leave a migration entry behind, and the next touch is a BUG. A page that is merged after this
 * test runs the same risk as it does in compaction.
 *
 * Context: Any context.
 * Return: False for device memory and for KSM pages.
 */
static inline bool farmem_may_migrate(const struct folio *folio)
{
	return !folio_is_zone_device(folio) && !folio_test_ksm(folio);
}

/**
 * farmem_may_remap() - test whether the module can move a folio without Linux's migration
 * @folio: a folio that the caller holds
 *
 * Context: Any context. Only the folio's lock keeps the answer true.
 * Return: True for a small private page that has no slot, and is not locked, merged or lazyfree.
 */
static inline bool farmem_may_remap(struct folio *folio)
{
	return folio_test_anon(folio) && !folio_test_large(folio) && !folio_test_ksm(folio) &&
	       folio_test_swapbacked(folio) && !folio_test_swapcache(folio) &&
	       !folio_test_unevictable(folio);
}

/**
 * farmem_migrate() - copy small folios to a node with Linux's own migration
 * @folios: isolated folios; the list ends up empty, and those that stay are put back
 * @nid: the node
 * @gfp: for the new frames
 * @promoting: for Linux's statistics: whether the node is the nearer one
 *
 * Context: May sleep, but waits for no folio.
 * Return: The number of pages moved.
 */
unsigned int farmem_migrate(struct list_head *folios, int nid, gfp_t gfp, bool promoting);

/**
 * farmem_remap_batch() - map each spare frame in the place of its page, with one TLB shootdown
 * @remaps: the pairs; one is not switched if its page has been unmapped, or is held by another
 * @nr: how many there are
 *
 * Context: May sleep. The caller keeps its locks and references. A switched spare is on the LRU.
 */
void farmem_remap_batch(struct farmem_remap *remaps, unsigned int nr);

#endif

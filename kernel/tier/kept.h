/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A kept copy is the copy that a page which has come back still has on a swap-like backend.
 *
 * A stray is a page that a detach has left far. It comes back with its slot, and with that slot it
 * could go neither to a backend nor to other swap.
 */
#ifndef FARMEM_KEPT_H
#define FARMEM_KEPT_H

#include "mm/swapdev.h"

struct farmem_attachment;

/* For a locked folio in the swap cache of the backend on @dev. Never sleeps. */
bool farmem_kept_copy_must_go(struct farmem_swapdev *dev, struct folio *folio);

/*
 * Frees kept copies until @dev, and the swap quota of @memcg, have room for @pages and some more.
 * Returns whether it freed any. May sleep, but waits for no folio.
 */
bool farmem_kept_copies_make_way(struct farmem_attachment *att, struct farmem_swapdev *dev,
				 struct mem_cgroup *memcg, unsigned int pages);

/* For a detach: frees the kept copies of @att's pages, and of strays. */
void farmem_kept_copies_drop(struct farmem_attachment *att);

/* For a page that has just been mapped again, and is not locked. */
void farmem_kept_copy_drop_if_stray(struct folio *folio);

/*
 * For a locked page with a slot on @dev, which Linux would write to that slot. Refuses, and frees
 * the slot, if the page is a stray or the backend could not give it back.
 */
bool farmem_kept_copy_refuses_write(struct farmem_swapdev *dev, struct folio *folio);

#endif

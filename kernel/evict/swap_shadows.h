/* SPDX-License-Identifier: GPL-2.0 */
/* How long a page that has come back keeps its shadow: its copy on a swap-like backend. */
#ifndef FARMEM_SWAP_SHADOWS_H
#define FARMEM_SWAP_SHADOWS_H

#include <linux/swap.h>

struct farmem_attachment;

/* For a locked folio in the swap cache of the backend on @si. Never sleeps. */
bool farmem_swap_shadow_must_go(struct swap_info_struct *si, struct folio *folio);

/*
 * Frees shadows until @si, and the swap quota of @memcg, have room for @pages and some more.
 * Returns whether it freed any. May sleep, but waits for no folio.
 */
bool farmem_swap_shadows_make_way(struct farmem_attachment *att, struct swap_info_struct *si,
				  struct mem_cgroup *memcg, unsigned int pages);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the swap code of Linux 6.18. */
#ifndef FARMEM_MM_LINUX_6_18_SWAP_H
#define FARMEM_MM_LINUX_6_18_SWAP_H

#define FARMEM_MAP_RESERVED SWAP_HAS_CACHE
#define FARMEM_SHMEM_LOCKED VM_LOCKED

#include "mm/linux-6.18/swapcalls.h"
#include "mm/linux-6.18/table.h"

void swapcache_clear(struct swap_info_struct *si, swp_entry_t entry, int nr);

#define FARMEM_SWAP_CALLED(X)   \
	X(swapcache_clear)      \
	FARMEM_CHARGE_CALLED(X) \
	FARMEM_CLUSTER_CALLED(X)

#define FARMEM_SWAP_DATA(X)                      \
	X(struct plist_head *, swap_avail_heads) \
	FARMEM_CLUSTER_DATA(X)

/* Linux keeps SWAP_HAS_CACHE for as long as it has swapcache_prepare(). */
#define FARMEM_SWAP_CHECKS(X)                                    \
	X(HAS, "swapcache_prepare")                              \
	X(MEANING, folio_alloc_swap, int(struct folio *, gfp_t)) \
	FARMEM_CLUSTER_CHECKS(X)

FARMEM_DECLARE(SWAP)

/* Under swap_avail_lock. */
static inline void farmem_avail_list_del(struct swap_info_struct *si)
{
	int node;

	for_each_node(node)
		kcall(plist_del)(&si->avail_lists[node], &(*kdata(swap_avail_heads))[node]);
}

#endif

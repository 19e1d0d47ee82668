/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the swap code of Linux 7.0. */
#ifndef FARMEM_MM_LINUX_7_0_SWAP_H
#define FARMEM_MM_LINUX_7_0_SWAP_H

/* The swap map has only the number of owners. The table alone tells whether a slot is cached. */
#define SWAP_HAS_CACHE 0
#define FARMEM_MAP_RESERVED SWAP_MAP_BAD
#define FARMEM_SHMEM_LOCKED SHMEM_F_LOCKED

#include "mm/linux-6.18/swapcalls.h"
#include "mm/linux-6.18/table.h"

int folio_alloc_swap(struct folio *folio);
void swap_entries_free(struct swap_info_struct *si, struct swap_cluster_info *ci,
		       unsigned long offset, unsigned int nr_pages);

#define FARMEM_SWAP_CALLED(X)   \
	X(swap_entries_free)    \
	FARMEM_CHARGE_CALLED(X) \
	FARMEM_CLUSTER_CALLED(X)

#define FARMEM_SWAP_DATA(X)                   \
	X(struct plist_head, swap_avail_head) \
	FARMEM_CLUSTER_DATA(X)

/* SWAP_HAS_CACHE went with swapcache_prepare(), and SWAP_MAP_SHMEM with swap_shmem_alloc(). */
#define FARMEM_SWAP_CHECKS(X)         \
	X(LACKS, "swap_shmem_alloc")  \
	X(LACKS, "swapcache_prepare") \
	FARMEM_CLUSTER_CHECKS(X)

FARMEM_DECLARE(SWAP)

#include "mm/linux-7.0/avail.h"

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the swap code of Linux 6.12. */
#ifndef FARMEM_MM_LINUX_6_12_SWAP_H
#define FARMEM_MM_LINUX_6_12_SWAP_H

#include <linux/swap_cgroup.h>

#include "mm/linux-6.12/swapmap.h"

#define FARMEM_SHMEM_LOCKED VM_LOCKED

typedef struct vm_area_struct *farmem_shmem_faulter_t;

int add_to_swap_cache(struct folio *folio, swp_entry_t entry, gfp_t gfp, void **shadowp);
void delete_from_swap_cache(struct folio *folio);
int shmem_swapin_folio(struct inode *inode, pgoff_t index, struct folio **foliop, enum sgp_type sgp,
		       gfp_t gfp, struct vm_area_struct *vma, vm_fault_t *fault_type);
int shmem_writepage(struct page *page, struct writeback_control *wbc);
int swap_writepage(struct page *page, struct writeback_control *wbc);

#define FARMEM_SWAP_REDIRECTED(X) \
	X(folio_alloc_swap)       \
	X(shmem_swapin_folio)     \
	X(shmem_writepage)        \
	X(swap_writepage)

#define FARMEM_SWAP_WATCHED(X)

#define FARMEM_SWAP_CALLED(X)             \
	X(__mem_cgroup_try_charge_swap)   \
	X(add_to_swap_cache)              \
	X(delete_from_swap_cache)         \
	X(lookup_swap_cgroup_id)          \
	X(mem_cgroup_swapin_charge_folio) \
	X(put_swap_folio)                 \
	X(swapcache_free_entries)         \
	X(swapcache_prepare)              \
	X(zswap_load)

#define FARMEM_SWAP_DATA(X)                       \
	X(struct address_space *, swapper_spaces) \
	X(struct plist_head *, swap_avail_heads)  \
	X(struct mutex, shmem_swaplist_mutex)

#define FARMEM_SWAP_CHECKS(X) X(MEANING, zswap_load, bool(struct folio *))

FARMEM_DECLARE(SWAP)

#endif

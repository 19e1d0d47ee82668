/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the swap code of Linux 7.3. */
#ifndef FARMEM_MM_LINUX_7_3_SWAP_H
#define FARMEM_MM_LINUX_7_3_SWAP_H

#include <linux/swap_ops.h>

#include "mm/linux-7.3/table.h"

#define FARMEM_SHMEM_LOCKED SHMEM_F_LOCKED

typedef struct vm_fault *farmem_shmem_faulter_t;

void __swap_cache_add_folio(struct swap_cluster_info *ci, struct folio *folio, swp_entry_t entry);
void __swap_cluster_free_entries(struct swap_info_struct *si, struct swap_cluster_info *ci,
				 unsigned int ci_off, unsigned int nr_pages);
int folio_alloc_swap(struct folio *folio);
int shmem_swapin_folio(struct inode *inode, pgoff_t index, struct folio **foliop, enum sgp_type sgp,
		       gfp_t gfp, struct vm_fault *vmf, vm_fault_t *fault_type);
int shmem_writeout(struct swap_io_ctx *ctx, struct folio *folio, struct list_head *folio_list);
int swap_writeout(struct swap_io_ctx *ctx, struct folio *folio);

#define FARMEM_SWAP_REDIRECTED(X) \
	X(folio_alloc_swap)       \
	X(shmem_swapin_folio)     \
	X(shmem_writeout)         \
	X(swap_writeout)

#define FARMEM_SWAP_WATCHED(X)

#define FARMEM_SWAP_CALLED(X)             \
	X(__mem_cgroup_try_charge_swap)   \
	X(__swap_cache_add_folio)         \
	X(__swap_cluster_free_entries)    \
	X(folio_memcg_alloc_deferred)     \
	X(mem_cgroup_swapin_charge_folio) \
	FARMEM_CLUSTER_CALLED(X)

#define FARMEM_SWAP_DATA(X)                     \
	X(struct plist_head, swap_avail_head)   \
	X(const struct swap_ops, swap_bdev_ops) \
	FARMEM_CLUSTER_DATA(X)

/* The swap map and the zero map went as their bits came into the table. */
#define FARMEM_SWAP_CHECKS(X)                                             \
	X(STRUCT, swap_memcg_table)                                       \
	X(STRUCT, swap_table)                                             \
	X(LACKS, "swap_info_struct.swap_map")                             \
	X(LACKS, "swap_info_struct.zeromap")                              \
	X(TRIAL, farmem_swap_table_is_as_known)                           \
	X(MEANING, __mem_cgroup_try_charge_swap, int(struct folio *))     \
	X(MEANING, mem_cgroup_swapin_charge_folio,                        \
	  int(struct folio *, unsigned short, struct mm_struct *, gfp_t)) \
	FARMEM_CLUSTER_CHECKS(X)

FARMEM_DECLARE(SWAP)

#include "mm/linux-7.0/avail.h"

void farmem_swapdev_forbid_merges(struct swap_info_struct *si);

#endif

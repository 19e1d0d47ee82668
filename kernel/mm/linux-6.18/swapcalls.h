/* SPDX-License-Identifier: GPL-2.0 */
/* The functions of the swap code that 6.18 and 7.0 have in the same form. */
#ifndef FARMEM_MM_LINUX_6_18_SWAPCALLS_H
#define FARMEM_MM_LINUX_6_18_SWAPCALLS_H

#include <linux/swap_cgroup.h>

typedef struct vm_area_struct *farmem_shmem_faulter_t;

int shmem_swapin_folio(struct inode *inode, pgoff_t index, struct folio **foliop, enum sgp_type sgp,
		       gfp_t gfp, struct vm_area_struct *vma, vm_fault_t *fault_type);
int swap_writeout(struct folio *folio, struct swap_iocb **swap_plug);

#define FARMEM_SWAP_REDIRECTED(X) \
	X(folio_alloc_swap)       \
	X(shmem_swapin_folio)     \
	X(shmem_writeout)         \
	X(swap_writeout)

#define FARMEM_SWAP_WATCHED(X)

#define FARMEM_CHARGE_CALLED(X)         \
	X(__mem_cgroup_try_charge_swap) \
	X(lookup_swap_cgroup_id)        \
	X(mem_cgroup_swapin_charge_folio)

#endif

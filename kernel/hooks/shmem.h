/* SPDX-License-Identifier: GPL-2.0 */
/* Shared memory, whose swap entries are in its file and not in page tables. */
#ifndef FARMEM_SHMEM_H
#define FARMEM_SHMEM_H

#include <linux/writeback.h>

#include "hooks/symbols.h"

/* A mapping, shared or private, of memfd, tmpfs, System V or shared anonymous memory. */
static inline bool farmem_vma_is_shmem(const struct vm_area_struct *vma)
{
	return vma->vm_file && shmem_mapping(vma->vm_file->f_mapping) &&
	       !(vma->vm_flags & (VM_PFNMAP | VM_IO));
}

static inline bool farmem_vma_is_shared(const struct vm_area_struct *vma)
{
	return (vma->vm_flags & VM_MAYSHARE) && farmem_vma_is_shmem(vma);
}

/* Under the mapping's i_mmap lock. Of mappers that begin alike, the oldest comes first. */
#define farmem_for_each_mapper(vma, mapping, first, last)                                     \
	for (vma = kcall(vma_interval_tree_iter_first)(&(mapping)->i_mmap, first, last); vma; \
	     vma = kcall(vma_interval_tree_iter_next)(vma, first, last))

swp_entry_t farmem_shmem_far_entry(struct vm_area_struct *vma, unsigned long address,
				   unsigned int *order);
int farmem_shmem_swap_in(struct inode *inode, pgoff_t index, struct folio **foliop,
			 enum sgp_type sgp, gfp_t gfp, struct vm_area_struct *vma,
			 vm_fault_t *fault_type);
void farmem_shmem_to_cache(struct folio *folio, swp_entry_t slot);
bool farmem_shmem_take_slot(struct folio *folio, swp_entry_t *slot);
bool farmem_shmem_is_our_write(const struct writeback_control *wbc);
bool farmem_shmem_map(struct vm_fault *vmf);
bool farmem_shmem_has_policy(struct vm_area_struct *vma);

#endif

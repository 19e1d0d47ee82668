/* SPDX-License-Identifier: GPL-2.0 */
/* Address spaces and their mappings: flags, locks, indexes and huge pages. */
#ifndef FARMEM_MM_COMPAT_VMA_H
#define FARMEM_MM_COMPAT_VMA_H

#include <linux/huge_mm.h>
#include <linux/mm.h>
#include <linux/pagemap.h>

#ifndef FARMEM_HAS_MM_FLAGS_TEST
#define mm_flags_test(flag, mm) test_bit(flag, &(mm)->flags)
#endif

/* A VMA's lock was a semaphore, and is a count in which the VMA's tree has one reference. */
#ifdef FARMEM_HAS_VMA_REFCNT
#define farmem_vma_has_readers(vma) (refcount_read(&(vma)->vm_refcnt) > 1)
#define farmem_vma_start_read_locked vma_start_read_locked
#else
#define farmem_vma_has_readers(vma) rwsem_is_locked(&(vma)->vm_lock->lock)
#define farmem_vma_start_read_locked(vma) down_read_trylock(&(vma)->vm_lock->lock)
#endif

/* In later kernels, the index of a private page in a file's mapping is not its offset there. */
#ifndef FARMEM_HAS_ANON_PGOFF
#define vma_start_anon_pgoff(vma) ((vma)->vm_pgoff)
#define linear_anon_page_index linear_page_index
#endif

#ifdef FARMEM_HAS_MAPPING_RMAP_TREE
#define farmem_mapper_tree(mapping) (mapping)
#else
#define farmem_mapper_tree(mapping) (&(mapping)->i_mmap)
#endif

#ifdef FARMEM_HAS_THP_EXCEPT_ADVISED
#define farmem_vma_thp_disabled(vma) vma_thp_disabled(vma, (vma)->vm_flags, false)
#else
#define farmem_vma_thp_disabled(vma) vma_thp_disabled(vma, (vma)->vm_flags)
#endif

#ifdef FARMEM_HAS_SPLIT_PMD_FOLIO
#define farmem_split_huge_pmd(vma, pmd, address) \
	kcall(__split_huge_pmd)(vma, pmd, address, false, NULL)
#else
#define farmem_split_huge_pmd(vma, pmd, address) kcall(__split_huge_pmd)(vma, pmd, address, false)
#endif

#endif

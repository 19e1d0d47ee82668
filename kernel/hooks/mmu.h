/* SPDX-License-Identifier: GPL-2.0 */
/* Page tables, the process's own and those of a second MMU such as KVM's. */
#ifndef FARMEM_MMU_H
#define FARMEM_MMU_H

#include "hooks/symbols.h"

/* These three take a NULL @pmd for one that maps nothing. */
static inline pte_t *farmem_pte_map(pmd_t *pmd, unsigned long address)
{
	return pmd ? kcall(__pte_offset_map)(pmd, address, NULL) : NULL;
}

static inline pte_t *farmem_pte_lock(struct mm_struct *mm, pmd_t *pmd, unsigned long address,
				     spinlock_t **ptl)
{
	return pmd ? kcall(__pte_offset_map_lock)(mm, pmd, address, ptl) : NULL;
}

static inline spinlock_t *farmem_huge_pmd_lock(pmd_t *pmd, struct vm_area_struct *vma)
{
	if (!pmd || !pmd_trans_huge(pmdp_get_lockless(pmd)))
		return NULL;
	return kcall(__pmd_trans_huge_lock)(pmd, vma);
}

/* For a present entry of any level, under its lock. As in Linux, no flush follows. */
static inline bool farmem_clear_young(void *entry)
{
	return test_bit(_PAGE_BIT_ACCESSED, entry) && test_and_clear_bit(_PAGE_BIT_ACCESSED, entry);
}

/* A guest's accesses show in KVM's page tables, not in the process's. */
static inline bool farmem_young_elsewhere(struct mm_struct *mm, unsigned long address)
{
	return unlikely(mm_has_notifiers(mm)) && kcall(__mmu_notifier_test_young)(mm, address);
}

static inline bool farmem_clear_young_elsewhere(struct mm_struct *mm, unsigned long address,
						unsigned long size)
{
	return unlikely(mm_has_notifiers(mm)) &&
	       kcall(__mmu_notifier_clear_young)(mm, address, address + size);
}

/* KVM flushes its guest's TLBs only if it finds a page accessed, so the caller names one. */
static inline void farmem_flush_elsewhere(struct mm_struct *mm, unsigned long young)
{
	kcall(__mmu_notifier_clear_flush_young)(mm, young, young + PAGE_SIZE);
}

#endif

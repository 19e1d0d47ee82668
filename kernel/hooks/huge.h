/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Transparent huge pages. One is open while it is intact but mapped by PTEs, so
 * that each part has an accessed bit. Joining maps it by a PMD again.
 */
#ifndef FARMEM_HUGE_H
#define FARMEM_HUGE_H

#include "hooks/symbols.h"

#define FARMEM_HUGE_PAGES ((unsigned int)HPAGE_PMD_NR)

static inline bool farmem_is_huge(struct folio *folio)
{
	return folio_order(folio) == HPAGE_PMD_ORDER;
}

bool farmem_vma_suits_huge(struct vm_area_struct *vma, unsigned long address);
struct folio *farmem_huge_in_ptes(pte_t *ptes);
bool farmem_huge_is_far(struct vm_area_struct *vma, unsigned long address, swp_entry_t first);
void farmem_huge_make_anon(struct folio *folio, struct vm_area_struct *vma, unsigned long address);
bool farmem_huge_open(struct vm_area_struct *vma, pmd_t *pmd, unsigned long address);
bool farmem_huge_join(struct mm_struct *mm, unsigned long address);

#endif

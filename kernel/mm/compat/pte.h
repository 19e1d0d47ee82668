/* SPDX-License-Identifier: GPL-2.0 */
/* Page-table entries, in the terms of Linux 6.12. */
#ifndef FARMEM_MM_COMPAT_PTE_H
#define FARMEM_MM_COMPAT_PTE_H

#include <linux/swap.h>
#include <linux/swapops.h>
#include <linux/userfaultfd_k.h>

#ifdef FARMEM_HAS_LEAFOPS_H
#include <linux/leafops.h>

#define is_swap_pte(pte) (!pte_none(pte) && !pte_present(pte))
#define pte_to_swp_entry softleaf_from_pte
#define pmd_to_swp_entry softleaf_from_pmd
#define non_swap_entry(entry) (swp_type(entry) >= MAX_SWAPFILES)
#define is_migration_entry softleaf_is_migration
#define is_writable_migration_entry softleaf_is_migration_write
#define is_pmd_migration_entry pmd_is_migration_entry
#define swp_offset_pfn softleaf_to_pfn
#define pfn_swap_entry_folio softleaf_to_folio
#endif

/* userfaultfd can protect against reads too, with the same bit in a PROT_NONE entry. */
#ifdef FARMEM_HAS_UFFD_RWP
#define pte_uffd_wp pte_uffd
#define pte_swp_uffd_wp pte_swp_uffd
#define pte_swp_mkuffd_wp pte_swp_mkuffd
#else
#define userfaultfd_protected userfaultfd_wp
#endif

/* The bits of an entry that has no ordinary page. Device memory has such pages since 6.17. */
#ifdef _PAGE_DEVMAP
#define FARMEM_PAGE_ABNORMAL (_PAGE_SPECIAL | _PAGE_DEVMAP)
#else
#define FARMEM_PAGE_ABNORMAL _PAGE_SPECIAL
#endif

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Transparent huge pages. One that is PTE-mapped is intact, but has an accessed bit for each part.
 * To collapse it is to map it by a PMD again, without a copy. To split it is to make it 512 pages.
 */
#ifndef FARMEM_MM_THP_H
#define FARMEM_MM_THP_H

#include "mm/extent.h"

#define FARMEM_THP_PAGES ((unsigned int)HPAGE_PMD_NR)

/**
 * farmem_is_thp() - test for a folio of 2 MiB
 * @folio: a folio that the caller holds
 *
 * Context: Any context.
 * Return: False for a small folio, and for a large one of any other size.
 */
static inline bool farmem_is_thp(struct folio *folio)
{
	return folio_order(folio) == HPAGE_PMD_ORDER;
}

/**
 * farmem_thp_may_collapse() - test whether an extent's mapping allows a huge page to be collapsed
 * @table: an extent that one private huge page fills
 *
 * A program that switches huge pages off, as Redis does, keeps those that it had by then.
 *
 * Context: Under the mmap lock.
 * Return: False if the page would stay PTE-mapped for good.
 */
bool farmem_thp_may_collapse(const struct farmem_page_table *table);

/**
 * farmem_thp_map_by_ptes() - PTE-map the private huge page that fills an extent
 * @table: the extent
 *
 * No part is marked as accessed afterwards.
 *
 * Context: Under the mmap lock. May sleep.
 * Return: False if the page is pinned, locked, shared with a child or watched by userfaultfd.
 */
bool farmem_thp_map_by_ptes(const struct farmem_page_table *table);

/**
 * farmem_thp_clear_young() - clear the accessed bits of a PTE-mapped private huge page
 * @vma: its mapping
 * @address: an address in it
 * @all: if false, the part at @address keeps its bit
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: False if no such page fills the extent.
 */
bool farmem_thp_clear_young(struct vm_area_struct *vma, unsigned long address, bool all);

/**
 * farmem_thp_collapse() - map a PTE-mapped private huge page by a PMD again
 * @mm: the address space, on which the caller has a user's reference
 * @address: the extent
 *
 * Context: May sleep. The caller holds no lock of @mm. Gives up rather than queue behind a fault,
 * which may be waiting for an evictor that needs the mmap lock.
 * Return: True if it has done so.
 */
bool farmem_thp_collapse(struct mm_struct *mm, unsigned long address);

/**
 * farmem_thp_can_return_whole() - test whether a large folio is worth swapping out unsplit
 * @table: an extent that maps it
 * @vma: the mapping
 * @folio: the folio
 *
 * Context: Under the mmap lock.
 * Return: True for a shared huge page, and for a private one that fills the extent of one process.
 */
bool farmem_thp_can_return_whole(const struct farmem_page_table *table, struct vm_area_struct *vma,
				 struct folio *folio);

/**
 * farmem_thp_isolate() - isolate a huge page for swapping out whole, and PTE-map a private one
 * @table: an extent that maps it
 * @vma: the mapping
 * @folio: a folio that farmem_thp_can_return_whole() accepts
 *
 * Context: Under the mmap lock. May sleep.
 * Return: False if it is not on the LRU.
 */
bool farmem_thp_isolate(const struct farmem_page_table *table, struct vm_area_struct *vma,
			struct folio *folio);

/**
 * farmem_folio_split() - split a large folio into pages; Linux drops private ones that are zeros
 * @folio: a folio to which the caller has one reference
 *
 * Context: May sleep, but does not wait for the folio's lock.
 * Return: False if anybody else has its lock or a reference.
 */
bool farmem_folio_split(struct folio *folio);

#endif

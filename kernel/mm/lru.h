/* SPDX-License-Identifier: GPL-2.0 */
/* Taking folios off Linux's LRU lists, and putting them back. Such a folio is isolated. */
#ifndef FARMEM_MM_LRU_H
#define FARMEM_MM_LRU_H

#include <linux/mm.h>

/**
 * farmem_folio_isolate() - take a folio off the LRU, with a reference of its own
 * @folio: a folio that the caller holds, by a reference or by a lock on its PTE
 *
 * Context: Any context but an interrupt.
 * Return: False if it is isolated already, or is still in some CPU's batch on its way to the LRU.
 */
bool farmem_folio_isolate(struct folio *folio);

/**
 * farmem_folio_putback() - undo farmem_folio_isolate()
 * @folio: an isolated folio
 *
 * Context: Any context but an interrupt.
 */
void farmem_folio_putback(struct folio *folio);

/**
 * farmem_folio_unlock_and_putback() - give up an isolated folio that is to stay where it is
 * @folio: the folio
 *
 * Context: Any context but an interrupt. The caller has the folio's lock, which is dropped.
 */
void farmem_folio_unlock_and_putback(struct folio *folio);

/**
 * farmem_folio_is_movable() - test whether a folio may be read, and may leave its frame
 * @folio: a folio that the caller holds
 *
 * Context: Any context.
 * Return: False if it is device memory, may be pinned, or has a poisoned page.
 */
bool farmem_folio_is_movable(struct folio *folio);

/**
 * farmem_folios_reclaim() - have Linux's own reclaim free isolated folios
 * @folios: the list, which ends up empty; those that are not freed are put back
 *
 * Context: May sleep, and enter file systems.
 * Return: The pages freed.
 */
unsigned long farmem_folios_reclaim(struct list_head *folios);

/**
 * farmem_lru_drain() - move the folios in this CPU's batches to the LRU
 *
 * Context: Process context.
 */
void farmem_lru_drain(void);

/**
 * farmem_lru_drain_for() - move a process's folios in the CPUs' batches to the LRU
 * @mm: its address space; an isolated CPU on which that is not loaded is left alone
 *
 * Context: Sleeps until each CPU has run a work item.
 */
void farmem_lru_drain_for(struct mm_struct *mm);

#endif

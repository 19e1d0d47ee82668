/* SPDX-License-Identifier: GPL-2.0 */
/* The pages of files, tmpfs among them, found by their frames. */
#ifndef FARMEM_MM_PAGECACHE_H
#define FARMEM_MM_PAGECACHE_H

#include <linux/mm.h>

/**
 * farmem_file_folio_get() - find the evictable folio of a file in a frame
 * @pfn: the frame
 * @frames: gets how many frames from @pfn on need not be asked about again
 *
 * Context: Any context.
 * Return: A reference to the folio, or NULL.
 */
struct folio *farmem_file_folio_get(unsigned long pfn, unsigned long *frames);

/**
 * farmem_file_may_be_mapped() - test whether any process maps a tmpfs folio's file
 * @folio: a folio that the caller holds
 *
 * Context: Process context. Does not wait for the folio's lock.
 * Return: True if the file is mapped, or if that cannot be told at once.
 */
bool farmem_file_may_be_mapped(struct folio *folio);

/**
 * farmem_file_clear_used() - read and clear the signs that a folio has been used
 * @folio: a folio that the caller holds
 * @was_used: it has been used before; Linux is then told of this use, as the signs would have
 *
 * Context: May sleep briefly.
 * Return: True if it has been used since the last call, or if that cannot be told at once.
 */
bool farmem_file_clear_used(struct folio *folio, bool was_used);

/**
 * farmem_file_read_ns() - the mean time of a read request on a folio's disk
 * @folio: a folio that the caller holds
 *
 * Context: Process context. Does not wait for the folio's lock.
 * Return: The time, or 0 if it is not known.
 */
u64 farmem_file_read_ns(struct folio *folio);

/**
 * farmem_file_isolate() - isolate a clean folio of page cache, for farmem_folios_reclaim()
 * @folio: a folio that the caller holds
 * @list: gets the folio
 *
 * Context: Any context but an interrupt.
 * Return: False if it is of another kind, or is not on the LRU.
 */
bool farmem_file_isolate(struct folio *folio, struct list_head *list);

#endif

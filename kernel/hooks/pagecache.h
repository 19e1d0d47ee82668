/* SPDX-License-Identifier: GPL-2.0 */
/* The pages of files, tmpfs among them, found by their frames. */
#ifndef FARMEM_PAGECACHE_H
#define FARMEM_PAGECACHE_H

#include <linux/mm.h>

/*
 * Returns a reference to the evictable folio of a file in that frame, or NULL. Either way, @frames
 * gets how many frames from @pfn on need not be asked about again.
 */
struct folio *farmem_file_folio_get(unsigned long pfn, unsigned long *frames);

/* For a folio of tmpfs: whether its file is mapped, or else might be. */
bool farmem_file_may_be_mapped(struct folio *folio);

/*
 * Reads and clears the signs that the folio has been used. If it @was_used before too, Linux is
 * told so, since it would have seen that from those signs. May sleep briefly.
 */
bool farmem_file_clear_used(struct folio *folio, bool was_used);

/* The mean time of a read request on the folio's disk, or 0 if that is not known. */
u64 farmem_file_read_ns(struct folio *folio);

/* Takes a clean folio of page cache off the LRU and onto @list, for farmem_file_drop(). */
bool farmem_file_isolate(struct folio *folio, struct list_head *list);

/* Returns the pages freed, and puts the others back. */
unsigned long farmem_file_drop(struct list_head *list);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A kept copy is the copy that a page which has come back still has on a swap-like backend.
 *
 * A stray is a page that a detach has left far. It comes back with its slot, which must be freed:
 * the page may no longer be written to the backend, and the slot keeps it from any other swap.
 */
#ifndef FARMEM_KEPT_H
#define FARMEM_KEPT_H

#include "mm/swapdev.h"

struct farmem_attachment;

/**
 * farmem_kept_copy_must_go() - decide whether a page that has come back gives up its slot
 * @dev: a backend's device
 * @folio: a folio with a slot on @dev
 *
 * Context: The caller has the folio's lock. Does not sleep.
 * Return: True if the store takes RAM, kept copies are switched off, the backend is unreadable or
 * at its write limit, or the device or the cgroup's swap quota is nearly full.
 */
bool farmem_kept_copy_must_go(struct farmem_swapdev *dev, struct folio *folio);

/**
 * farmem_kept_copies_make_way() - free kept copies to make room for pages that are to leave
 * @att: the attachment
 * @dev: the backend's device that needs free slots, held by the caller
 * @memcg: the cgroup whose swap quota needs room
 * @pages: the room that is needed, not counting a reserve
 *
 * Context: May sleep, but waits for no folio.
 * Return: True if any copy was freed. The room may still be too little.
 */
bool farmem_kept_copies_make_way(struct farmem_attachment *att, struct farmem_swapdev *dev,
				 struct mem_cgroup *memcg, unsigned int pages);

/**
 * farmem_kept_copies_drop() - free the kept copies of an attachment's pages, and of strays
 * @att: the attachment that is being detached
 *
 * Context: May sleep. Skips folios that are locked.
 */
void farmem_kept_copies_drop(struct farmem_attachment *att);

/**
 * farmem_kept_copy_settle() - keep or free the slot of a page that the module has mapped
 * @att: the attachment of the process
 * @dev: the device of the slot
 * @folio: from farmem_swapin_map_run()
 * @stale: the page is about to be written to. It then keeps its slot only on a store that is in
 *	memory. On any other, new slots let neighbours be written with one request.
 *
 * Context: Process context. The folio's lock is dropped.
 */
void farmem_kept_copy_settle(struct farmem_attachment *att, struct farmem_swapdev *dev,
			     struct folio *folio, bool stale);

/**
 * farmem_kept_copy_drop_if_stray() - free a page's kept copy if no attachment covers the page
 * @folio: a folio that has just been mapped again
 *
 * Context: Process context. Tries the folio's lock, and does nothing if that is held.
 */
void farmem_kept_copy_drop_if_stray(struct folio *folio);

/**
 * farmem_kept_copy_refuses_write() - decide whether Linux must not write a page to its old slot
 * @dev: the device of the slot, farmem's or not
 * @folio: the folio
 *
 * Context: Process context. The caller has the folio's lock.
 * Return: True if @dev is a backend's, and the page is a stray or the backend is unreadable. The
 * slot has then been freed, if possible.
 */
bool farmem_kept_copy_refuses_write(struct farmem_swapdev *dev, struct folio *folio);

#endif

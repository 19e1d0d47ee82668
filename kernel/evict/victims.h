/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_VICTIMS_H
#define FARMEM_VICTIMS_H

#include "evict/pipeline.h"
#include "extent/walk.h"

/**
 * farmem_victims_take() - move a walk's victims off the LRU and into a pipeline
 * @pipeline: the caller's pipeline
 * @walk: an open walk, in which the bits of victims that do not fit stay set
 * @limit: stop at this many gathered pages, at most FARMEM_BATCH_PAGES
 * @force: take a page even if it was accessed after the walk read it
 *
 * Context: Under the walk lock and the mmap lock. May sleep.
 */
void farmem_victims_take(struct farmem_pipeline *pipeline, struct farmem_walk *walk,
			 unsigned int limit, bool force);

/**
 * farmem_victims_take_unmapped() - put a tmpfs folio that nobody maps in a pipeline
 * @pipeline: the caller's pipeline, with room for a victim
 * @folio: the folio, to which the caller has a reference
 *
 * A folio that may not be evicted is left alone. A large one is only split.
 *
 * Context: May sleep. Needs no walk lock.
 */
void farmem_victims_take_unmapped(struct farmem_pipeline *pipeline, struct folio *folio);

/**
 * farmem_victims_evict() - take all the victims of a walk, and end the walk
 * @pipeline: the caller's pipeline, which is pushed whenever it has a full batch
 * @walk: an open walk from farmem_walk_lock_and_begin()
 * @force: as for farmem_victims_take()
 *
 * The last victims may stay gathered, for the caller to push.
 *
 * Context: Sleeps. Called under the walk lock and the mmap lock, and returns with both dropped.
 */
void farmem_victims_evict(struct farmem_pipeline *pipeline, struct farmem_walk *walk, bool force);

#endif

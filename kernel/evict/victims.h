/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_VICTIMS_H
#define FARMEM_VICTIMS_H

#include "evict/pipeline.h"
#include "extent/walk.h"

/* With @force, a page goes even if it was touched since the look. */
void farmem_victims_take(struct farmem_pipeline *pipeline, struct farmem_walk *walk,
			 unsigned int limit, bool force);
void farmem_victims_take_unmapped(struct farmem_pipeline *pipeline, struct folio *folio);
void farmem_victims_evict(struct farmem_pipeline *pipeline, struct farmem_walk *walk, bool force);

#endif

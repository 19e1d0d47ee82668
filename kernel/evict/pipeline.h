/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_PIPELINE_H
#define FARMEM_PIPELINE_H

#include <linux/completion.h>

#include "backends/store.h"
#include "mm/migrate.h"
#include "mm/thp.h"
#include "tier/place.h"

#define FARMEM_PIPELINE_DEPTH 3

struct farmem_attachment;

/* Dirty pages that are unmapped, and being written or waiting to be freed. */
struct farmem_batch {
	struct farmem_io io;
	struct farmem_io_page pages[FARMEM_IO_MAX_PAGES];
	struct farmem_swapdev *dev;
	struct mem_cgroup *target;
	struct farmem_freed_frames frames;
	struct completion written;
	int error;
};

/* Belongs to one thread at a time. It holds all the memory that eviction needs. */
struct farmem_pipeline {
	struct farmem_attachment *att;
	/* The cgroup whose limit the victims are for; NULL if they are the policy's idea. */
	struct mem_cgroup *target;
	bool uncharge; /* the limit is one of Linux's, so a move to the node is no use */
	bool moving; /* the victims have come from one backend, to go to another */
	unsigned int first_tier; /* the first swap-like one that they may go to */

	unsigned int nr_victims;
	struct folio *thp; /* one more, which goes whole as a batch of its own */
	bool missed; /* a victim was not on the LRU */
	bool shunned; /* a victim was passed over, as no tier wants its contents */

	unsigned int oldest;
	unsigned int nr_batches;
	unsigned int writing; /* pages in all batches */

	unsigned long freed; /* ever */
	unsigned long unwanted; /* victims that a tier has refused for their contents, ever */

	struct folio *victims[FARMEM_BATCH_PAGES]; /* off the LRU, and still mapped */
	union {
		struct farmem_swapout_scratch scratch;
		struct farmem_remap remaps[FARMEM_BATCH_PAGES];
	};
	struct farmem_batch batches[FARMEM_PIPELINE_DEPTH];
};

size_t farmem_pipelines_reserved_bytes(void);
int farmem_pipelines_init(void);
void farmem_pipelines_exit(void);
struct farmem_pipeline *farmem_pipeline_create(struct farmem_attachment *att);
struct farmem_pipeline *farmem_pipeline_create_nofail(struct farmem_attachment *att);
void farmem_pipeline_destroy(struct farmem_pipeline *pipeline);
void farmem_pipeline_send(struct farmem_pipeline *pipeline, struct farmem_destination *to,
			  struct list_head *passed);
void farmem_pipeline_make_room(struct farmem_pipeline *pipeline);
void farmem_pipeline_credit(struct farmem_pipeline *pipeline, struct mem_cgroup *target,
			    unsigned int nr);
void farmem_pipeline_retire(struct farmem_pipeline *pipeline);
void farmem_pipeline_drain(struct farmem_pipeline *pipeline);

/* dispatch.c */

struct farmem_placement farmem_pipeline_placement(const struct farmem_pipeline *pipeline);
void farmem_pipeline_push(struct farmem_pipeline *pipeline);

/* demote.c */

void farmem_demote(struct farmem_pipeline *pipeline);

/* Pages gathered for the next push. */
static inline unsigned int farmem_pipeline_gathered(const struct farmem_pipeline *pipeline)
{
	return pipeline->nr_victims + (pipeline->thp ? FARMEM_THP_PAGES : 0);
}

/* Pages that are about to be freed. Other threads read this as a hint. */
static inline long farmem_pipeline_pages(const struct farmem_pipeline *pipeline)
{
	return data_race(farmem_pipeline_gathered(pipeline) + pipeline->writing);
}

#endif

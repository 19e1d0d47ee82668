/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_PIPELINE_H
#define FARMEM_PIPELINE_H

#include <linux/completion.h>
#include <linux/pagevec.h>
#include <linux/swap.h>

#include "backends/store.h"
#include "hooks/twins.h"

#define FARMEM_BATCH_PAGES 256
#define FARMEM_PIPELINE_DEPTH 3

struct farmem_attachment;

/* Dirty pages that are unmapped, and being written or waiting to be freed. */
struct farmem_batch {
	struct farmem_io io;
	struct farmem_io_page pages[FARMEM_IO_MAX_PAGES];
	struct swap_info_struct *si;
	struct mem_cgroup *target;
	struct completion written;
	int error;
};

/* Belongs to one thread at a time. It holds all the memory that eviction needs. */
struct farmem_pipeline {
	struct farmem_attachment *att;
	/* The cgroup whose limit the victims are for; NULL if they are the policy's idea. */
	struct mem_cgroup *target;
	bool uncharge; /* the limit is one of Linux's, so a move to the node is no use */

	unsigned int nr_victims;
	struct folio *huge; /* one more, which goes whole as a batch of its own */
	bool missed; /* a victim was not on the LRU */

	unsigned int oldest;
	unsigned int nr_batches;
	unsigned int writing; /* pages in all batches */

	unsigned long freed; /* ever */

	struct folio *victims[FARMEM_BATCH_PAGES]; /* off the LRU, and still mapped */
	union {
		swp_entry_t slots[FARMEM_BATCH_PAGES];
		struct farmem_twins twins[FARMEM_BATCH_PAGES];
	};
	struct farmem_batch batches[FARMEM_PIPELINE_DEPTH];
	struct folio_batch frames; /* out of the swap cache, and still charged */
};

int farmem_pipelines_init(void);
void farmem_pipelines_exit(void);
struct farmem_pipeline *farmem_pipeline_create(struct farmem_attachment *att);
struct farmem_pipeline *farmem_pipeline_create_surely(struct farmem_attachment *att);
void farmem_pipeline_destroy(struct farmem_pipeline *pipeline);
void farmem_pipeline_push(struct farmem_pipeline *pipeline);
void farmem_pipeline_retire(struct farmem_pipeline *pipeline);
void farmem_pipeline_drain(struct farmem_pipeline *pipeline);

/* Pages gathered for the next push. */
static inline unsigned int farmem_pipeline_gathered(const struct farmem_pipeline *pipeline)
{
	return pipeline->nr_victims + (pipeline->huge ? HPAGE_PMD_NR : 0);
}

/* Pages that are about to be freed. Other threads read this as a hint. */
static inline long farmem_pipeline_pages(const struct farmem_pipeline *pipeline)
{
	return data_race(farmem_pipeline_gathered(pipeline) + pipeline->writing);
}

#endif

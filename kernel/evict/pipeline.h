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
	struct farmem_leavers leavers;
	struct completion written;
	int error;
};

/* Where a victim was taken from. Kept only for a policy that follows its victims. */
struct farmem_origin {
	struct farmem_victim victim;
	struct folio *folio; /* valid until the victim is sent */
	u8 tier; /* that the policy has chosen; 0 for the usual order */
	bool whole; /* it is the pipeline's huge page */
	bool barred; /* from the node */
	bool reported; /* to the left hook */
};

/* Belongs to one thread at a time. It holds all the memory that eviction needs. */
struct farmem_pipeline {
	struct farmem_attachment *att;
	/* The cgroup whose limit the victims are for; NULL if the policy evicts unprompted. */
	struct mem_cgroup *target;
	bool uncharge; /* the limit is one of Linux's, so a move to the node is no use */
	bool moving; /* the victims have come from one backend, to go to another */
	unsigned int first_tier; /* the first swap-like one that they may go to */

	unsigned int nr_victims;
	unsigned int nr_origins;
	struct folio *thp; /* one more, which goes whole as a batch of its own */
	bool missed; /* a victim was not on the LRU */
	bool shunned; /* a victim was passed over, as no tier wants its contents */

	unsigned int oldest;
	unsigned int nr_batches;
	unsigned int writing; /* pages in all batches */

	unsigned long freed; /* ever */
	unsigned long unwanted; /* victims that a tier has refused for their contents, ever */

	struct folio *victims[FARMEM_BATCH_PAGES]; /* off the LRU, and still mapped */
	DECLARE_BITMAP(barred, FARMEM_BATCH_PAGES); /* the victims that may not go to the node */
	union {
		struct farmem_swapout_scratch scratch;
		struct farmem_remap remaps[FARMEM_BATCH_PAGES];
	};
	struct farmem_batch batches[FARMEM_PIPELINE_DEPTH];
	struct farmem_origin origins[FARMEM_BATCH_PAGES + 1];
};

/**
 * farmem_pipelines_reserved_bytes() - measure the reserve of pipelines
 *
 * Context: Any.
 * Return: Its size in bytes when it is full.
 */
size_t farmem_pipelines_reserved_bytes(void);

/**
 * farmem_pipelines_init() - allocate the reserve for __farmem_pipeline_create()
 *
 * Context: Module load. Sleeps.
 * Return: 0 or -ENOMEM.
 */
int farmem_pipelines_init(void);

/**
 * farmem_pipelines_exit() - free the reserve of pipelines
 *
 * Context: Module unload, or a failed load. May sleep.
 */
void farmem_pipelines_exit(void);

/**
 * farmem_pipeline_create() - allocate a pipeline, for work that can be left undone
 * @att: the attachment
 *
 * Context: May sleep, but starts no I/O.
 * Return: An empty pipeline, or NULL if memory is short.
 */
struct farmem_pipeline *farmem_pipeline_create(struct farmem_attachment *att);

/**
 * __farmem_pipeline_create() - allocate a pipeline, from the reserve if need be
 * @att: the attachment
 * @nofail: may use the reserve, which is for each attachment's first evictor
 *
 * Context: May sleep. With @nofail, if memory and the reserve are both exhausted, waits until
 * either has a pipeline to give.
 * Return: An empty pipeline, or NULL if memory is short and @nofail is not set.
 */
struct farmem_pipeline *__farmem_pipeline_create(struct farmem_attachment *att, bool nofail);

/**
 * farmem_pipeline_destroy() - drain a pipeline and free it
 * @pipeline: the caller's pipeline, or NULL
 *
 * Context: Sleeps, as farmem_pipeline_drain() does.
 */
void farmem_pipeline_destroy(struct farmem_pipeline *pipeline);

/**
 * farmem_pipeline_send() - unmap the victims that a tier takes, and start their write
 * @pipeline: the caller's pipeline, with room for another batch
 * @to: the tier
 *
 * The victims that the tier does not take stay gathered, and mapped. Finished batches are then
 * retired, which leaves room for a new one.
 *
 * Context: The caller holds the tier's device. Sleeps, and waits for the oldest write if the
 * pipeline is full, or pipelining is switched off.
 */
void farmem_pipeline_send(struct farmem_pipeline *pipeline, struct farmem_destination *to);

/**
 * farmem_pipeline_credit() - count pages as freed, and tell the threads that wait for them
 * @pipeline: the caller's pipeline
 * @target: the cgroup that they were freed for, or NULL
 * @nr: how many
 *
 * Context: Process context. Does not sleep. Takes demands_lock.
 */
void farmem_pipeline_credit(struct farmem_pipeline *pipeline, struct mem_cgroup *target,
			    unsigned int nr);

/**
 * farmem_pipeline_retire() - wait for the oldest batch's write, and free its pages
 * @pipeline: the caller's pipeline, with at least one batch
 *
 * A page stays if its write failed, or if it has been mapped again.
 *
 * Context: Sleeps uninterruptibly until the backend ends the write.
 */
void farmem_pipeline_retire(struct farmem_pipeline *pipeline);

/**
 * farmem_pipeline_drain() - push the gathered victims, and retire every batch
 * @pipeline: the caller's pipeline
 *
 * Context: Sleeps uninterruptibly until the backends end the writes.
 */
void farmem_pipeline_drain(struct farmem_pipeline *pipeline);

/* dispatch.c */

/**
 * farmem_pipeline_placement() - work out the rules for placing a pipeline's victims
 * @pipeline: the caller's pipeline
 *
 * Context: Does not sleep.
 * Return: The placement, which reflects whether the target is at a limit of Linux's right now.
 */
struct farmem_placement farmem_pipeline_placement(const struct farmem_pipeline *pipeline);

/**
 * farmem_pipeline_push() - send the gathered victims to the tiers
 * @pipeline: the caller's pipeline
 *
 * Victims that nothing takes go back on the LRU. Writes may still be in flight afterwards, but
 * there is room for the next batch.
 *
 * Context: Sleeps, perhaps for an earlier write. Called without the walk lock.
 */
void farmem_pipeline_push(struct farmem_pipeline *pipeline);

/* origins.c */

/**
 * farmem_origins_steer() - send each gathered victim to the tier that the policy chooses for it
 * @pipeline: the caller's pipeline, which has origins
 *
 * The victims that it chooses none for stay gathered, and so do those that their tier does not take.
 *
 * Context: As for farmem_pipeline_push().
 */
void farmem_origins_steer(struct farmem_pipeline *pipeline);

/**
 * farmem_origins_report() - tell the policy of the victims that have left since it was last told
 * @pipeline: the caller's pipeline
 *
 * Context: Process context. Does not sleep.
 */
void farmem_origins_report(struct farmem_pipeline *pipeline);

/* demote.c */

/**
 * farmem_demote() - move as many local victims to the node as it has room for
 * @pipeline: the caller's pipeline, which keeps the other victims
 *
 * Context: Sleeps. Locks the folios.
 */
void farmem_demote(struct farmem_pipeline *pipeline);

/**
 * farmem_pipeline_gathered() - count the pages that are gathered for the next push
 * @pipeline: the pipeline
 *
 * Context: Any. Exact only for the thread that uses @pipeline.
 * Return: The number of pages, with a huge page counted in full.
 */
static inline unsigned int farmem_pipeline_gathered(const struct farmem_pipeline *pipeline)
{
	return pipeline->nr_victims + (pipeline->thp ? FARMEM_THP_PAGES : 0);
}

/**
 * farmem_pipeline_pages() - count the pages that a pipeline is about to free
 * @pipeline: the pipeline
 *
 * Context: Any. Another thread gets an estimate, and must keep @pipeline alive with demands_lock.
 * Return: The pages that are gathered or being written.
 */
static inline long farmem_pipeline_pages(const struct farmem_pipeline *pipeline)
{
	return data_race(farmem_pipeline_gathered(pipeline) + pipeline->writing);
}

#endif

// SPDX-License-Identifier: GPL-2.0
/*
 * Eviction, in three stages that work on different batches at once:
 *
 *   unmap   lock, give slots, clear the PTEs, one TLB shootdown for all
 *   write   one request for the dirty pages; clean ones skip this
 *   free    out of the swap cache, and the frames to the faulting CPUs
 *
 * Pages are not locked while they are written. A fault can then map one again,
 * and the last stage leaves it be; only a shared or huge page must wait for
 * its write. A shared page leaves its file after the shootdown.
 */
#include <linux/mempool.h>
#include <linux/pagemap.h>
#include <linux/sched/mm.h>

#include "backends/backend.h"
#include "core/switches.h"
#include "core/trace.h"
#include "evict/evictor.h"
#include "evict/pipeline.h"
#include "mm/lru.h"

#define RESERVED_PIPELINES 8

static mempool_t reserve;

void farmem_pipeline_credit(struct farmem_pipeline *pipeline, struct mem_cgroup *target,
			    unsigned int nr)
{
	if (pipeline->moving)
		farmem_count(pipeline->att, moved_pages, nr);
	else
		farmem_count(pipeline->att, evicted_pages, nr);
	pipeline->freed += nr;
	/* Pages that left for an ancestor's sake are still the attachment's. */
	if (!target || !farmem_memcg_within(target, pipeline->att->memcg))
		target = pipeline->att->memcg;
	farmem_evictors_credit(pipeline->att, target, nr);
}

/* For a locked victim that was clean and unmapped a moment ago. */
static void free_victim(struct farmem_pipeline *pipeline, struct farmem_batch *batch,
			struct folio *folio)
{
	bool large = folio_test_large(folio);
	unsigned int pages = farmem_swapout_free(&batch->leavers, folio);

	if (!pages)
		return;
	if (large)
		farmem_count(pipeline->att, evicted_huge_pages, 1);
	farmem_pipeline_credit(pipeline, batch->target, pages);
}

static void release_frames(struct farmem_pipeline *pipeline, struct farmem_batch *batch)
{
	unsigned int pages = farmem_swapout_flush(&batch->leavers);

	if (pages)
		farmem_pipeline_credit(pipeline, batch->target, pages);
}

static bool has_good_copy(struct farmem_swapdev *dev, struct folio *folio)
{
	struct farmem_backend *backend = farmem_backend_of(dev);
	struct farmem_store *store = backend->store;

	if (folio_test_dirty(folio) || farmem_health_is_unreadable(&backend->monitor))
		return false;
	for (u32 i = 0, slot = farmem_folio_slot(folio);
	     store->ops->holds && i < folio_nr_pages(folio); i++)
		if (!farmem_slot_is_zero(dev, slot + i) && !store->ops->holds(store, slot + i))
			return false;
	return true;
}

/* Returns false, and leaves the folio locked, if it turns out to be all zeros. */
static bool begin_write(struct farmem_pipeline *pipeline, struct farmem_batch *batch,
			struct folio *folio)
{
	unsigned int nr =
		farmem_swapout_start_write(batch->dev, folio, batch->pages + batch->io.nr);
	struct farmem_store *store = farmem_backend_of(batch->dev)->store;

	for (u32 zeros = folio_nr_pages(folio) - nr, slot = farmem_folio_slot(folio); zeros;
	     slot++) {
		if (!farmem_slot_is_zero(batch->dev, slot))
			continue;
		if (store->ops->free_slot)
			store->ops->free_slot(store, slot);
		farmem_count(pipeline->att, zero_pages, 1);
		zeros--;
	}
	batch->io.nr += nr;
	if (nr)
		folio_unlock(folio);
	return nr;
}

static void write_or_free(struct farmem_pipeline *pipeline, struct farmem_batch *batch,
			  struct folio *folio)
{
	if (farmem_folio_is_lazyfree(folio) ||
	    (farmem_switches.shadows && has_good_copy(batch->dev, folio)) ||
	    !begin_write(pipeline, batch, folio))
		free_victim(pipeline, batch, folio);
}

static void write_done(struct farmem_io *io, int error)
{
	struct farmem_batch *batch = container_of(io, struct farmem_batch, io);
	unsigned int next = 0;
	struct folio *folio;

	while ((folio = farmem_io_next_folio(io, &next))) {
		if (error)
			folio_set_dirty(folio);
		folio_end_writeback(folio);
	}
	batch->error = error;
	complete(&batch->written);
}

static noinline void close_batch(struct farmem_batch *batch)
{
	farmem_swapdev_put(batch->dev);
	mem_cgroup_put(batch->target);
}

static void write_victims(struct farmem_pipeline *pipeline, struct farmem_swapdev *dev)
{
	unsigned int next = (pipeline->oldest + pipeline->nr_batches) % FARMEM_PIPELINE_DEPTH;
	struct farmem_batch *batch = &pipeline->batches[next];

	/* The batch may outlast the caller's hold. */
	farmem_swapdev_hold(dev);
	batch->dev = dev;
	batch->target = pipeline->target;
	farmem_memcg_hold(batch->target);
	batch->io.nr = 0;
	batch->leavers = (struct farmem_leavers){
		.dev = dev,
		/* A cached frame still uses RAM, and saves little time next to a compression. */
		.recycle = farmem_switches.frame_caches && !farmem_backend_of(dev)->store->takes_ram
	};
	for (unsigned int i = 0; i < pipeline->nr_victims; i++)
		write_or_free(pipeline, batch, pipeline->victims[i]);
	release_frames(pipeline, batch);
	trace_farmem_batch(pipeline->att->memcg, pipeline->nr_victims, batch->io.nr,
			   pipeline->nr_batches);
	pipeline->writing += batch->io.nr;
	pipeline->nr_victims = 0;
	if (!batch->io.nr)
		return close_batch(batch);
	pipeline->nr_batches++;
	reinit_completion(&batch->written);
	farmem_io_submit(farmem_backend_of(dev), &batch->io);
}

static void retire_victim(struct farmem_pipeline *pipeline, struct farmem_batch *batch,
			  struct folio *folio)
{
	if (!folio_trylock(folio))
		return farmem_folio_putback(folio);
	if (!farmem_folio_has_slot_on(batch->dev, folio))
		return farmem_folio_unlock_and_putback(folio);
	if (has_good_copy(batch->dev, folio))
		return free_victim(pipeline, batch, folio);
	/* Otherwise Linux's reclaim would trust the copy in the slot. */
	folio_set_dirty(folio);
	farmem_folio_unlock_and_putback(folio);
}

void farmem_pipeline_retire(struct farmem_pipeline *pipeline)
{
	struct farmem_batch *batch = &pipeline->batches[pipeline->oldest];
	unsigned int next = 0;
	struct folio *folio;

	wait_for_completion_io(&batch->written);
	if (batch->error) {
		farmem_count(pipeline->att, write_errors, batch->io.nr);
	} else {
		farmem_count(pipeline->att, written_pages, batch->io.nr);
		count_vm_events(PSWPOUT, batch->io.nr);
	}
	while ((folio = farmem_io_next_folio(&batch->io, &next)))
		retire_victim(pipeline, batch, folio);
	release_frames(pipeline, batch);
	close_batch(batch);
	pipeline->writing -= batch->io.nr;
	pipeline->oldest = (pipeline->oldest + 1) % FARMEM_PIPELINE_DEPTH;
	pipeline->nr_batches--;
}

static bool must_retire(struct farmem_pipeline *pipeline)
{
	return pipeline->nr_batches == FARMEM_PIPELINE_DEPTH || !farmem_switches.pipelining ||
	       completion_done(&pipeline->batches[pipeline->oldest].written);
}

void farmem_pipeline_send(struct farmem_pipeline *pipeline, struct farmem_destination *to)
{
	/* As for kswapd: zram and the network allocate in order to write. */
	unsigned int flags = memalloc_noreclaim_save();
	struct folio *folio, *next;
	LIST_HEAD(passed);

	pipeline->nr_victims = farmem_swapout_unmap(
		&to->out, pipeline->victims, pipeline->nr_victims, &pipeline->scratch, &passed);
	pipeline->unwanted += to->unwanted;
	farmem_count(pipeline->att, refused_pages, to->out.uncharged);
	farmem_count(pipeline->att, shootdowns, to->out.shootdowns);
	/* While the victims are locked, so that none can be heard to arrive before it has left. */
	if (unlikely(pipeline->nr_origins))
		farmem_origins_report(pipeline);
	if (pipeline->nr_victims)
		write_victims(pipeline, to->out.dev);
	memalloc_noreclaim_restore(flags);

	list_for_each_entry_safe(folio, next, &passed, lru) {
		list_del(&folio->lru);
		pipeline->victims[pipeline->nr_victims++] = folio;
	}
	while (pipeline->nr_batches && must_retire(pipeline))
		farmem_pipeline_retire(pipeline);
}

void farmem_pipeline_drain(struct farmem_pipeline *pipeline)
{
	farmem_pipeline_push(pipeline);
	while (pipeline->nr_batches)
		farmem_pipeline_retire(pipeline);
	/* Pages that were put back would sit in this CPU's LRU batch, hidden from evictors. */
	farmem_lru_drain();
}

struct farmem_pipeline *__farmem_pipeline_create(struct farmem_attachment *att, bool nofail)
{
	unsigned int flags = memalloc_noio_save();
	struct farmem_pipeline *pipeline =
		nofail ? mempool_alloc(&reserve, GFP_KERNEL) :
			 kvmalloc(sizeof(*pipeline), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);

	memalloc_noio_restore(flags);
	if (!pipeline)
		return NULL;
	/* The arrays need no clearing. */
	memset(pipeline, 0, offsetof(struct farmem_pipeline, victims));
	pipeline->att = att;
	for (int i = 0; i < FARMEM_PIPELINE_DEPTH; i++) {
		struct farmem_batch *batch = &pipeline->batches[i];

		batch->io = (struct farmem_io){
			.kind = FARMEM_IO_WRITE,
			.pages = batch->pages,
			.done = write_done,
		};
		init_completion(&batch->written);
	}
	return pipeline;
}

struct farmem_pipeline *farmem_pipeline_create(struct farmem_attachment *att)
{
	return __farmem_pipeline_create(att, false);
}

void farmem_pipeline_destroy(struct farmem_pipeline *pipeline)
{
	if (!pipeline)
		return;
	farmem_pipeline_drain(pipeline);
	mempool_free(pipeline, &reserve);
}

size_t farmem_pipelines_reserved_bytes(void)
{
	return RESERVED_PIPELINES * kmalloc_size_roundup(sizeof(struct farmem_pipeline));
}

static void *reserve_alloc(gfp_t gfp, void *unused)
{
	return kvmalloc(sizeof(struct farmem_pipeline), gfp);
}

static void reserve_free(void *pipeline, void *unused)
{
	kvfree(pipeline);
}

int farmem_pipelines_init(void)
{
	return mempool_init(&reserve, RESERVED_PIPELINES, reserve_alloc, reserve_free, NULL);
}

void farmem_pipelines_exit(void)
{
	mempool_exit(&reserve);
}

// SPDX-License-Identifier: GPL-2.0
/*
 * Eviction, in three stages that work on different batches at once:
 *
 *   unmap   lock, give slots, clear the PTEs, one TLB shootdown for all
 *   write   one request for the dirty pages; clean ones skip this
 *   free    out of the swap cache, and the frames to the faulting CPUs
 *
 * Pages are locked in the first stage alone. Later a fault can map one again
 * and the last stage then leaves it be; only a shared or huge page must wait for
 * its write. A shared page leaves its file after the shootdown.
 */
#include <linux/mempool.h>
#include <linux/pagemap.h>
#include <linux/sched/mm.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "core/switches.h"
#include "core/trace.h"
#include "evict/pipeline.h"
#include "fault/frames.h"
#include "hooks/huge.h"
#include "hooks/shmem.h"
#include "hooks/swap.h"

#define RESERVED_PIPELINES 8

static mempool_t reserve;

/* A private huge page was opened when it was taken; a shared one may still have PMDs. */
static enum ttu_flags unmap_flags(struct folio *folio)
{
	return TTU_BATCH_FLUSH | (folio_test_large(folio) ? TTU_SPLIT_HUGE_PMD | TTU_SYNC : 0);
}

static void unmap_victims(struct farmem_pipeline *pipeline)
{
	unsigned int nr = 0;

	for (unsigned int i = 0; i < pipeline->nr_victims; i++) {
		struct folio *folio = pipeline->victims[i];
		swp_entry_t slot = pipeline->slots[i];

		if (slot.val && folio_test_anon(folio) && !farmem_cache_add_victim(folio, slot)) {
			farmem_count(pipeline->att, refused_pages, folio_nr_pages(folio));
			farmem_victim_keep(folio);
			continue;
		}
		pipeline->slots[nr] = slot;
		kcall(try_to_unmap)(folio, unmap_flags(folio));
		pipeline->victims[nr++] = folio;
	}
	pipeline->nr_victims = nr;
	/* Until this returns, another CPU can still write to the pages. */
	if (current->tlb_ubc.flush_required)
		farmem_count(pipeline->att, shootdowns, 1);
	kcall(try_to_unmap_flush)();
}

/* To Linux's statistics this is background reclaim. */
static void count_reclaimed(struct mem_cgroup *memcg, unsigned int nr)
{
	farmem_count_event(memcg, PGSCAN_KSWAPD, nr);
	farmem_count_event(memcg, PGSTEAL_KSWAPD, nr);
}

void farmem_pipeline_credit(struct farmem_pipeline *pipeline, struct mem_cgroup *target,
			    unsigned int nr)
{
	if (pipeline->moving)
		farmem_count(pipeline->att, moved_pages, nr);
	else
		farmem_count(pipeline->att, evicted_pages, nr);
	pipeline->freed += nr;
	farmem_evictors_credit(pipeline->att, target, nr);
}

/* A cached frame is memory that was not saved, and beside a compression it spares little time. */
static void release_frames(struct farmem_pipeline *pipeline, struct farmem_batch *batch)
{
	struct folio_batch *frames = &pipeline->frames;
	unsigned int nr = folio_batch_count(frames);

	if (!nr)
		return;
	count_reclaimed(folio_memcg(frames->folios[0]), nr);
	kcall(__mem_cgroup_uncharge_folios)(frames);
	farmem_frames_put(frames, !farmem_backend_of(batch->si)->store->takes_ram);
	farmem_pipeline_credit(pipeline, batch->target, nr);
}

static void release_huge_frame(struct farmem_pipeline *pipeline, struct folio *folio,
			       struct mem_cgroup *target)
{
	count_reclaimed(folio_memcg(folio), FARMEM_HUGE_PAGES);
	farmem_count_event(folio_memcg(folio), THP_SWPOUT, 1);
	__folio_put(folio);
	farmem_count(pipeline->att, evicted_huge_pages, 1);
	farmem_pipeline_credit(pipeline, target, FARMEM_HUGE_PAGES);
}

/* For a locked victim that was clean and unmapped a moment ago. */
static void free_victim(struct farmem_pipeline *pipeline, struct folio *folio,
			struct farmem_batch *batch)
{
	struct folio_batch *frames = &pipeline->frames;
	bool gone;

	/* Linux marks a page so as it ages; a refault of one counts as pressure. */
	if (folio_test_active(folio)) {
		folio_clear_active(folio);
		folio_set_workingset(folio);
	}
	if (farmem_is_lazyfree(folio))
		gone = folio_ref_freeze(folio, 1);
	else
		gone = folio_test_swapcache(folio) && !folio_test_writeback(folio) &&
		       farmem_cache_remove(folio, folio_memcg(folio));
	if (!gone)
		return farmem_victim_keep(folio);
	folio_unlock(folio);
	if (folio_test_large(folio))
		return release_huge_frame(pipeline, folio, batch->target);
	if (folio_batch_count(frames) && folio_memcg(frames->folios[0]) != folio_memcg(folio))
		release_frames(pipeline, batch);
	if (!folio_batch_add(frames, folio))
		release_frames(pipeline, batch);
}

static bool has_good_copy(struct swap_info_struct *si, struct folio *folio)
{
	struct farmem_backend *backend = farmem_backend_of(si);
	struct farmem_store *store = backend->store;

	if (folio_test_dirty(folio) || farmem_health_is_unreadable(&backend->monitor))
		return false;
	for (long i = 0; store->ops->holds && i < folio_nr_pages(folio); i++)
		if (!farmem_cache_is_zero(si, folio_page(folio, i)) &&
		    !store->ops->holds(store, swp_offset(folio->swap) + i))
			return false;
	return true;
}

static void add_to_write(struct farmem_pipeline *pipeline, struct farmem_batch *batch,
			 struct page *page)
{
	struct farmem_store *store = farmem_backend_of(batch->si)->store;
	u32 slot = swp_offset(page_swap_entry(page));

	if (!farmem_cache_store_locally(batch->si, page)) {
		batch->pages[batch->io.nr++] = (struct farmem_io_page){ page, slot };
		return;
	}
	if (store->ops->free_slot)
		store->ops->free_slot(store, slot);
	farmem_count(pipeline->att, zero_pages, 1);
}

/* Returns false if the page turns out to need no write. */
static bool begin_write(struct farmem_pipeline *pipeline, struct farmem_batch *batch,
			struct folio *folio)
{
	unsigned int before = batch->io.nr;

	folio_clear_dirty(folio);
	for (long i = 0; i < folio_nr_pages(folio); i++)
		add_to_write(pipeline, batch, folio_page(folio, i));
	if (batch->io.nr == before)
		return false;
	folio_start_writeback(folio);
	folio_unlock(folio);
	return true;
}

/* Whoever holds a pin, or any reference beside ours and a cache's, may be writing. */
static bool is_ours_alone(struct folio *folio)
{
	return !folio_mapped(folio) && folio_ref_count(folio) == 1 + folio_nr_pages(folio);
}

static bool may_leave(struct swap_info_struct *si, struct folio *folio)
{
	return farmem_is_lazyfree(folio) ? !folio_mapped(folio) :
					   farmem_has_slot_on(si, folio) && is_ours_alone(folio);
}

static void sort_victim(struct farmem_pipeline *pipeline, struct farmem_batch *batch,
			struct folio *folio, swp_entry_t slot)
{
	if (!folio_test_anon(folio) && slot.val) {
		if (is_ours_alone(folio))
			farmem_shmem_to_cache(folio, slot);
		else
			farmem_slots_free_run(slot, folio_nr_pages(folio));
	}
	if (!may_leave(batch->si, folio))
		return farmem_victim_keep(folio);
	if (farmem_is_lazyfree(folio) ||
	    (farmem_switches.shadows && has_good_copy(batch->si, folio)) ||
	    !begin_write(pipeline, batch, folio))
		free_victim(pipeline, folio, batch);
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

static void close_batch(struct farmem_batch *batch)
{
	put_swap_device(batch->si);
	mem_cgroup_put(batch->target);
}

static void write_victims(struct farmem_pipeline *pipeline, struct swap_info_struct *si)
{
	unsigned int next = (pipeline->oldest + pipeline->nr_batches) % FARMEM_PIPELINE_DEPTH;
	struct farmem_batch *batch = &pipeline->batches[next];

	/* The batch may outlast the caller's hold. */
	percpu_ref_get(&si->users);
	batch->si = si;
	batch->target = pipeline->target;
	if (batch->target)
		css_get(&batch->target->css);
	batch->io.nr = 0;
	for (unsigned int i = 0; i < pipeline->nr_victims; i++)
		sort_victim(pipeline, batch, pipeline->victims[i], pipeline->slots[i]);
	release_frames(pipeline, batch);
	trace_farmem_batch(pipeline->att->memcg, pipeline->nr_victims, batch->io.nr,
			   pipeline->nr_batches);
	pipeline->writing += batch->io.nr;
	pipeline->nr_victims = 0;
	if (!batch->io.nr)
		return close_batch(batch);
	pipeline->nr_batches++;
	reinit_completion(&batch->written);
	farmem_io_submit(farmem_backend_of(si), &batch->io);
}

static void retire_victim(struct farmem_pipeline *pipeline, struct farmem_batch *batch,
			  struct folio *folio)
{
	if (!folio_trylock(folio))
		return kcall(folio_putback_lru)(folio);
	if (!farmem_has_slot_on(batch->si, folio))
		return farmem_victim_keep(folio);
	if (has_good_copy(batch->si, folio))
		return free_victim(pipeline, folio, batch);
	/* Or Linux's reclaim would trust the copy. */
	folio_set_dirty(folio);
	farmem_victim_keep(folio);
}

/* Waits for the oldest batch's write, and frees its pages. */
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

/*
 * Unmaps the victims and starts their write to @si. Each is locked, and has a slot in @slots
 * unless it needs none. The caller has access to the reserves.
 */
void farmem_pipeline_send(struct farmem_pipeline *pipeline, struct swap_info_struct *si)
{
	unmap_victims(pipeline);
	write_victims(pipeline, si);
}

/* Retires the batches that are done, and one more if there is no room for the next. */
void farmem_pipeline_make_room(struct farmem_pipeline *pipeline)
{
	while (pipeline->nr_batches && must_retire(pipeline))
		farmem_pipeline_retire(pipeline);
}

void farmem_pipeline_drain(struct farmem_pipeline *pipeline)
{
	farmem_pipeline_push(pipeline);
	while (pipeline->nr_batches)
		farmem_pipeline_retire(pipeline);
	/* Pages that were kept would sit in this CPU's batch, where no evictor finds them. */
	kcall(lru_add_drain)();
}

/* The arrays need no clearing. */
static struct farmem_pipeline *prepare(struct farmem_pipeline *pipeline,
				       struct farmem_attachment *att)
{
	memset(pipeline, 0, offsetof(struct farmem_pipeline, victims));
	folio_batch_init(&pipeline->frames);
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

/* For work that can be left undone. NULL if memory is short. */
struct farmem_pipeline *farmem_pipeline_create(struct farmem_attachment *att)
{
	unsigned int flags = memalloc_noio_save();
	struct farmem_pipeline *pipeline =
		kvmalloc(sizeof(*pipeline), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);

	memalloc_noio_restore(flags);
	return pipeline ? prepare(pipeline, att) : NULL;
}

/* For an attachment's first evictor. It waits for another's only if no memory can be had. */
struct farmem_pipeline *farmem_pipeline_create_surely(struct farmem_attachment *att)
{
	unsigned int flags = memalloc_noio_save();
	struct farmem_pipeline *pipeline = mempool_alloc(&reserve, GFP_KERNEL);

	memalloc_noio_restore(flags);
	return prepare(pipeline, att);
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

int farmem_pipelines_init(void)
{
	return mempool_init_kvmalloc_pool(&reserve, RESERVED_PIPELINES,
					  sizeof(struct farmem_pipeline));
}

void farmem_pipelines_exit(void)
{
	mempool_exit(&reserve);
}

// SPDX-License-Identifier: GPL-2.0
/*
 * A trim brings services down to the budgets that their controller has set. Nobody waits for it,
 * so a budget that is too small costs misses but never blocks a thread. The policy chooses among
 * the mapped pages that are cold enough. The sweep has picked the others.
 */
#include "core/meter.h"
#include "evict/victims.h"
#include "mm/lru.h"
#include "mm/pagecache.h"
#include "pressure/round.h"
#include "service/services.h"

/* A lap costs about as much as a scan, so it needs an excess of max(32 pages, usage / 512). */
#define MIN_TRIM_PAGES 32UL
#define MIN_TRIM_SHARE 512
/* How long one service is trimmed before the next has its turn. */
#define TIME_SLICE (HZ / 2)
/* Give up after this many batches in a row free nothing. The first few only fill the pipeline. */
#define PATIENCE 9
#define EMPTY_ROUND_WEIGHT 3
/* A trim that frees fewer pages per CPU second rests for COSTLY_REST times its CPU time. */
#define WORTHWHILE_PAGES_PER_SECOND 2048
#define COSTLY_REST 16
#define MIN_REST HZ
#define MAX_REST (32 * HZ)

/* Tells the tracker what the pipeline has freed since @told, and returns whether that is any. */
static bool report_freed(struct farmem_pipeline *pipeline, struct farmem_tracker *tracker,
			 enum farmem_kind kind, unsigned long *told)
{
	unsigned long pages = pipeline->freed - *told;

	*told = pipeline->freed;
	farmem_tracker_trimmed(tracker, kind, pages);
	return pages;
}

static long still_wanted(struct farmem_pipeline *pipeline, struct farmem_tracker *tracker,
			 enum farmem_kind kind)
{
	if (farmem_is_closing(pipeline->att))
		return 0;
	return (long)farmem_tracker_excess(tracker, kind) - farmem_pipeline_pages(pipeline);
}

/* Returns the pages freed. */
static unsigned long trim_mapped(struct farmem_meter *meter, struct farmem_pipeline *pipeline,
				 struct farmem_tracker *tracker)
{
	struct farmem_hand *hand = &pipeline->att->rounds->hand;
	unsigned long deadline = jiffies + TIME_SLICE;
	unsigned long first = pipeline->freed, told = first;
	unsigned int fruitless = 0;
	bool more = true;
	long wanted;

	farmem_hand_restrict(hand, farmem_tracker_pick(tracker, FARMEM_KIND_MAPPED).bucket);
	while (more && fruitless < PATIENCE && time_before(jiffies, deadline) &&
	       farmem_work_for(meter, tracker->memcg) &&
	       (wanted = still_wanted(pipeline, tracker, FARMEM_KIND_MAPPED)) > 0) {
		unsigned long unwanted = pipeline->unwanted;

		pipeline->shunned = false;
		more = farmem_hand_gather(hand, pipeline, min(wanted, FARMEM_BATCH_PAGES), wanted);
		fruitless += farmem_pipeline_gathered(pipeline) ? 1 : EMPTY_ROUND_WEIGHT;
		farmem_pipeline_push(pipeline);
		/* A page that no tier wants is not offered again, so that is progress too. */
		if (report_freed(pipeline, tracker, FARMEM_KIND_MAPPED, &told) ||
		    pipeline->shunned || pipeline->unwanted != unwanted)
			fruitless = 0;
		cond_resched();
	}
	farmem_pipeline_drain(pipeline);
	report_freed(pipeline, tracker, FARMEM_KIND_MAPPED, &told);
	return told - first;
}

static void trim_mapped_if_due(struct farmem_meter *meter, struct farmem_pipeline *pipeline,
			       struct farmem_tracker *tracker)
{
	unsigned long least =
		max(READ_ONCE(tracker->service.usage) / MIN_TRIM_SHARE, MIN_TRIM_PAGES);
	u64 began = current->se.sum_exec_runtime;
	unsigned long freed, cost;

	if (farmem_tracker_excess(tracker, FARMEM_KIND_MAPPED) < least ||
	    (tracker->rest && time_before(jiffies, tracker->rest_until)))
		return;
	freed = trim_mapped(meter, pipeline, tracker);
	cost = nsecs_to_jiffies(current->se.sum_exec_runtime - began);
	if (farmem_payer_rest(tracker->memcg))
		tracker->rest = 0;
	else if (freed < MIN_TRIM_PAGES / 2)
		tracker->rest = clamp(2 * tracker->rest, MIN_REST, MAX_REST);
	else if (freed < cost * WORTHWHILE_PAGES_PER_SECOND / HZ)
		tracker->rest = min(cost * COSTLY_REST, MAX_REST);
	else
		tracker->rest = 0;
	tracker->rest_until = jiffies + tracker->rest;
}

/* The frame may have changed hands since it was picked, or its page may have been used. */
static struct folio *get_picked(struct farmem_tracker *tracker, unsigned long pfn)
{
	unsigned long frames;
	struct folio *folio = farmem_file_folio_get(pfn, &frames);
	bool ours;

	if (!folio)
		return NULL;
	scoped_guard(rcu)
		ours = farmem_attachment_covers(tracker->att, farmem_memcg_of_folio(folio)) &&
		       farmem_tracker_of(tracker->att, farmem_memcg_of_folio(folio)) == tracker;
	if (ours && !folio_test_referenced(folio))
		return folio;
	folio_put(folio);
	return NULL;
}

static void trim_frames(struct farmem_pipeline *pipeline, struct farmem_tracker *tracker,
			const struct farmem_frame_list *list)
{
	long cache = still_wanted(pipeline, tracker, FARMEM_KIND_CACHE);
	unsigned long told = pipeline->freed;
	LIST_HEAD(clean);

	for (unsigned long i = 0; i < list->nr; i++) {
		struct folio *folio = get_picked(tracker, list->pfns[i]);

		if (!folio)
			continue;
		if (!folio_test_swapbacked(folio)) {
			if (cache > 0 && farmem_file_isolate(folio, &clean))
				cache -= folio_nr_pages(folio);
		} else if (still_wanted(pipeline, tracker, FARMEM_KIND_TMPFS) > 0) {
			farmem_victims_take_unmapped(pipeline, folio);
		}
		folio_put(folio);
		if (farmem_pipeline_gathered(pipeline) < FARMEM_BATCH_PAGES)
			continue;
		/* A write may hang, and the clean pages are not to wait off the LRU meanwhile. */
		farmem_tracker_trimmed(tracker, FARMEM_KIND_CACHE, farmem_folios_reclaim(&clean));
		farmem_pipeline_push(pipeline);
		report_freed(pipeline, tracker, FARMEM_KIND_TMPFS, &told);
	}
	farmem_tracker_trimmed(tracker, FARMEM_KIND_CACHE, farmem_folios_reclaim(&clean));
	farmem_pipeline_drain(pipeline);
	report_freed(pipeline, tracker, FARMEM_KIND_TMPFS, &told);
}

static void trim_service(struct farmem_meter *meter, struct farmem_pipeline *pipeline,
			 struct farmem_tracker *tracker)
{
	struct farmem_frame_list *list, *next;

	pipeline->target = tracker->memcg;
	/* No demotion: a scan would never see an unmapped page on the node, to promote it. */
	pipeline->uncharge = true;
	llist_for_each_entry_safe(list, next, llist_del_all(&tracker->picked), node) {
		/* What is left out, the next sweep picks again. */
		if (farmem_work_for(meter, tracker->memcg))
			trim_frames(pipeline, tracker, list);
		kfree(list);
		cond_resched();
	}
	pipeline->uncharge = false;
	trim_mapped_if_due(meter, pipeline, tracker);
}

void farmem_trim_work(struct work_struct *work)
{
	struct farmem_attachment *att = container_of(work, struct farmem_rounds, trim)->att;
	CLASS(farmem_meter, meter)(att);
	struct farmem_pipeline *pipeline = farmem_pipeline_create(att);
	struct farmem_tracker *tracker;
	unsigned long id;

	if (!pipeline)
		return;
	farmem_for_each_tracker(tracker, att, id)
		trim_service(&meter, pipeline, tracker);
	farmem_pipeline_destroy(pipeline);
}

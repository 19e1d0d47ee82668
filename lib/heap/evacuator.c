// SPDX-License-Identifier: MIT
/* The thread that makes segments free again. heap.h describes its rounds. */
#include <stdio.h>
#include <stdlib.h>

#include "worker.h"

#define RETRY_MS 1000 /* another client of a full server may have made room by then */

struct evacuator {
	struct farmem_heap *heap;
	pthread_t thread;
	struct crew crew;
	enum mode mode;
	size_t pinned; /* segments, in this round */
	size_t barren; /* victims since the free segments last grew */
	long gain; /* segments freed, less those taken, since then */
	int refusal; /* the errno for which an object could not leave, since then */
	char why[ERROR_LEN];
	bool drained; /* the store is lost, and all that can leave without it has left */
};

static void note_refusal(struct evacuator *evacuator, int refusal, const char *why)
{
	if (evacuator->refusal || !refusal)
		return;
	evacuator->refusal = refusal;
	snprintf(evacuator->why, sizeof(evacuator->why), "%s", why);
}

static void collect(struct evacuator *evacuator, struct tally *tally)
{
	add_relaxed(&evacuator->heap->counters.evictions, tally->evictions);
	add_relaxed(&evacuator->heap->counters.moves, tally->moves);
	evacuator->pinned += tally->pinned;
	evacuator->gain += tally->gain;
	note_refusal(evacuator, tally->refusal, tally->why);
	*tally = (struct tally){ 0 };
}

static void run_round(struct evacuator *evacuator, struct segment **victims, size_t count,
		      bool insist)
{
	struct farmem_heap *heap = evacuator->heap;
	struct crew *crew = &evacuator->crew;

	scopes_begin_round(&heap->scopes, insist);
	crew_run(crew, worker_mark, victims, count);
	scopes_settle(&heap->scopes);

	pthread_mutex_lock(&heap->lock);
	heap->evacuating = true;
	pthread_mutex_unlock(&heap->lock);
	for (size_t i = 0; i < crew->nr_workers; i++)
		crew->members[i].worker->mode = evacuator->mode;
	crew_run(crew, worker_empty, victims, count);
	evacuator->pinned = 0;
	for (size_t i = 0; i < crew->nr_workers; i++)
		collect(evacuator, &crew->members[i].worker->tally);
}

/*
 * The rest run under the heap's lock. What was kept must come up again even if
 * little is kept after it, and in this lane it is not just compacted once more.
 */
static void seal_if_stale(struct worker *worker)
{
	struct farmem_heap *heap = worker->heap;

	if (!worker->open || heap->next_age - worker->opened < heap->nr_segments)
		return;
	log_seal(heap, worker->open, LANE_ONCE);
	worker->open = NULL;
}

/* After a lap with no gain, heat no longer counts. */
static size_t pick(struct evacuator *evacuator, struct segment **victims)
{
	struct farmem_heap *heap = evacuator->heap;
	size_t count = evacuator->barren ? 0 : victims_pick_sparse(heap, victims);

	if (count)
		evacuator->mode = KEEP_ALL;
	else
		evacuator->mode = evacuator->barren > heap->nr_segments ? KEEP_NONE : KEEP_HOT;
	return count ?: victims_pick_oldest(heap, victims);
}

static void forget_failures(struct evacuator *evacuator)
{
	evacuator->barren = 0;
	evacuator->gain = 0;
	evacuator->refusal = 0;
}

static void give_up(struct evacuator *evacuator)
{
	struct farmem_heap *heap = evacuator->heap;

	snprintf(heap->why_stuck, sizeof(heap->why_stuck), "%s", evacuator->why);
	store_release(&heap->stuck, evacuator->refusal);
	farmem_cond_broadcast(&heap->freed);
	evacuator->drained = store_is_lost(heap->store);
	forget_failures(evacuator);
}

/* With no store, room comes only from what is freed, and from what handlers discard. */
static bool is_futile(const struct evacuator *evacuator)
{
	const struct farmem_heap *heap = evacuator->heap;

	return evacuator->drained && !heap->nr_handlers &&
	       victims_dead_bytes(heap) < segment_bytes(heap);
}

/* Returns whether to go on at once. */
static bool evacuate(struct evacuator *evacuator)
{
	struct farmem_heap *heap = evacuator->heap;
	bool insist = heap->nr_waiters && evacuator->barren && evacuator->pinned;
	struct segment *victims[MAX_VICTIMS];
	size_t count, workers = heap->nr_workers;

	if (is_futile(evacuator)) {
		store_explain(heap->store, OUTCOME_LOST);
		note_refusal(evacuator, ENOTCONN, farmem_error());
		give_up(evacuator);
		return false;
	}
	count = pick(evacuator, victims);
	if (!count)
		return false;
	pthread_mutex_unlock(&heap->lock);
	crew_muster(&evacuator->crew, workers);
	run_round(evacuator, victims, count, insist);
	pthread_mutex_lock(&heap->lock);
	heap->evacuating = false;
	if (heap->nr_scoped_waiters)
		farmem_cond_broadcast(&heap->freed);
	for (size_t i = 0; i < evacuator->crew.nr_workers; i++)
		seal_if_stale(evacuator->crew.members[i].worker);

	evacuator->barren += count;
	if (evacuator->gain > 0) {
		store_release(&heap->stuck, 0);
		forget_failures(evacuator);
	}
	if (evacuator->barren > 2 * heap->nr_segments && evacuator->refusal) {
		give_up(evacuator);
		return false;
	}
	return heap->nr_free < heap->high + heap->nr_waiters;
}

/* The heap stays stuck during a retry, so that no thread waits for what will likely fail. */
static void *run(void *argument)
{
	struct evacuator *evacuator = argument;
	struct farmem_heap *heap = evacuator->heap;
	bool retry = false;

	pthread_mutex_lock(&heap->lock);
	while (!heap->stopping) {
		if (heap->nr_free >= heap->low + heap->nr_waiters)
			store_release(&heap->stuck, 0);
		else if (!heap->stuck || retry)
			while (!heap->stopping && evacuate(evacuator))
				;
		if (heap->stopping)
			break;
		if (heap->stuck)
			retry = !wait_ms(&heap->needed, &heap->lock, RETRY_MS);
		else
			pthread_cond_wait(&heap->needed, &heap->lock);
	}
	pthread_mutex_unlock(&heap->lock);
	return NULL;
}

int evacuator_start(struct farmem_heap *heap)
{
	struct evacuator *evacuator = allocate(1, sizeof(*evacuator));
	int err;

	if (!evacuator)
		return -ENOMEM;
	evacuator->heap = heap;
	pthread_mutex_init(&heap->handling, NULL);
	err = crew_init(&evacuator->crew, heap) ?:
		      start_thread(&evacuator->thread, "farmem-evacuate", run, evacuator);
	if (!err) {
		heap->evacuator = evacuator;
		return 0;
	}
	crew_destroy(&evacuator->crew);
	free(evacuator);
	return err;
}

void evacuator_stop(struct farmem_heap *heap)
{
	pthread_mutex_lock(&heap->lock);
	heap->stopping = true;
	pthread_cond_signal(&heap->needed);
	pthread_mutex_unlock(&heap->lock);
	pthread_join(heap->evacuator->thread, NULL);
	crew_destroy(&heap->evacuator->crew);
	free(heap->evacuator);
}

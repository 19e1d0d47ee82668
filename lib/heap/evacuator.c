// SPDX-License-Identifier: MIT
/* The thread that makes segments free again. heap.h describes its rounds. */
#include <stdio.h>
#include <stdlib.h>

#include "heap.h"

#define MAX_WRITES 512
#define RETRY_MS 1000 /* another client of a full server may have made room by then */

/* Which objects stay local, and move to the end of the log. */
enum mode {
	KEEP_ALL,
	KEEP_HOT, /* and they have to become hot again */
	KEEP_NONE,
};

struct evacuator {
	struct farmem_heap *heap;
	pthread_t thread;
	struct segment *open;
	uint64_t opened; /* as a segment's age */
	enum mode mode;
	size_t pinned; /* segments, in this round */
	uint64_t evictions, moves;
	bool store_full; /* in this round */
	size_t barren; /* victims since the free segments last grew */
	long gain; /* segments freed, less those taken, since then */
	int refusal; /* the errno for which an object could not leave, since then */
	char why[ERROR_LEN];
	bool drained; /* the store is lost, and all that can leave without it has left */

	size_t nr_writes;
	struct request writes[MAX_WRITES];
	struct {
		uint64_t *owner;
		uint64_t word;
	} written[MAX_WRITES];
};

/* Returns the object's word, which cannot go away before let_go(), or NULL if it is dead. */
static uint64_t *follow(struct object *object)
{
	uintptr_t owner = load_acquire(&object->owner);

	while (owner && !try_swap(&object->owner, &owner, owner | 1))
		;
	return (uint64_t *)owner;
}

static void let_go(struct object *object, uint64_t *owner)
{
	store_release(&object->owner, (uintptr_t)owner);
}

static struct object *first_object(const struct farmem_heap *heap, const struct segment *segment)
{
	return segment->used ? (struct object *)segment_memory(heap, segment) : NULL;
}

static struct object *next_object(const struct farmem_heap *heap, const struct segment *segment,
				  struct object *object)
{
	unsigned char *next = (unsigned char *)object + footprint(object->size);

	return next < segment_memory(heap, segment) + segment->used ? (struct object *)next : NULL;
}

static void mark(struct farmem_heap *heap, struct segment *segment)
{
	store_release(&segment->pinned, false);
	for (struct object *object = first_object(heap, segment); object;
	     object = next_object(heap, segment, object)) {
		uint64_t *owner = follow(object), word;

		if (!owner)
			continue;
		word = load_acquire(owner);
		while (!(word & WORD_BUSY) &&
		       !try_swap(owner, &word, word_finish(word | WORD_MARKED)))
			;
		if (word & WORD_BUSY)
			store_release(&segment->pinned, true);
		let_go(object, owner);
	}
}

static void note_refusal(struct evacuator *evacuator, int err)
{
	if (!evacuator->refusal)
		snprintf(evacuator->why, sizeof(evacuator->why), "%s", farmem_error());
	evacuator->refusal = evacuator->refusal ?: -err;
}

/* In the rest, @owner is BUSY and was @word. Those that return false have left it so. */
static void drop(struct evacuator *evacuator, uint64_t *owner, uint64_t word, uint64_t far_word)
{
	object_kill(evacuator->heap, object_at(word));
	word_unlock(owner, far_word);
	evacuator->evictions++;
}

static bool keep(struct evacuator *evacuator, uint64_t *owner, uint64_t word)
{
	struct farmem_heap *heap = evacuator->heap;
	size_t size = object_at(word)->size;
	struct object *copy = log_append(heap, evacuator->open, owner, size);

	if (!copy) {
		pthread_mutex_lock(&heap->lock);
		if (evacuator->open)
			log_seal(heap, evacuator->open, LANE_MAIN);
		evacuator->open = log_take_any(heap);
		evacuator->opened = heap->next_age;
		pthread_mutex_unlock(&heap->lock);
		evacuator->gain -= !!evacuator->open;
		copy = log_append(heap, evacuator->open, owner, size);
	}
	if (!copy)
		return false;
	word_unlock(owner, object_relocate(heap, word, copy));
	evacuator->moves++;
	return true;
}

/* An object whose write fails stays local. */
static void flush(struct evacuator *evacuator)
{
	int err = store_run(evacuator->heap->store, evacuator->writes, evacuator->nr_writes);

	if (err)
		note_refusal(evacuator, err);
	for (size_t i = 0; i < evacuator->nr_writes; i++) {
		uint64_t *owner = evacuator->written[i].owner, word = evacuator->written[i].word;

		if (evacuator->writes[i].outcome) {
			word_unlock(owner, word);
			continue;
		}
		word = object_written(evacuator->heap, word);
		drop(evacuator, owner, word, object_far_word(object_at(word)));
	}
	evacuator->nr_writes = 0;
}

static bool find_place(struct evacuator *evacuator, struct farmem_ptr *ptr)
{
	struct far far = far_of(ptr);
	uint64_t address = 0;
	int err;

	if (far.place || evacuator->store_full)
		return far.place;
	err = space_alloc(evacuator->heap->space, far.size, false, &address);
	if (err) {
		evacuator->store_full = true;
		note_refusal(evacuator, err);
		return false;
	}
	far.place = address + 1;
	far_set(ptr, far);
	return true;
}

static bool write_out(struct evacuator *evacuator, struct farmem_ptr *ptr, uint64_t word)
{
	size_t i = evacuator->nr_writes;

	if (!find_place(evacuator, ptr))
		return false;
	evacuator->writes[i] = object_write_request(object_at(word), far_of(ptr));
	evacuator->written[i].owner = &ptr->word;
	evacuator->written[i].word = word;
	if (++evacuator->nr_writes == MAX_WRITES)
		flush(evacuator);
	return true;
}

static enum farmem_verdict consult(struct evacuator *evacuator, struct farmem_ptr *ptr,
				   const struct object *object)
{
	struct farmem_heap *heap = evacuator->heap;
	unsigned int number = far_of(ptr).handler;
	enum farmem_verdict verdict = FARMEM_EVACUATE;

	if (number)
		verdict = heap->handlers[number].run(heap->handlers[number].context, ptr,
						     object->bytes, object->size);
	if (verdict == FARMEM_RETAIN) {
		note_refusal(evacuator, fail(ENOMEM, "handlers retain them; raise local_bytes"));
	} else if (verdict != FARMEM_DISCARD && store_is_lost(heap->store)) {
		/* Even a clean one is now the only copy. */
		note_refusal(evacuator, store_explain(heap->store, OUTCOME_LOST));
		verdict = FARMEM_RETAIN;
	}
	return verdict;
}

static bool evict(struct evacuator *evacuator, uint64_t *owner, uint64_t word)
{
	struct farmem_ptr *ptr = container_of(owner, struct farmem_ptr, word);
	const struct object *object = object_at(word);
	enum farmem_verdict verdict = FARMEM_EVACUATE;

	if (object->kind != OBJECT_CACHED)
		verdict = consult(evacuator, ptr, object);
	if (verdict == FARMEM_RETAIN)
		return false;
	if (verdict != FARMEM_DISCARD && (word & WORD_DIRTY))
		return write_out(evacuator, ptr, word);
	drop(evacuator, owner, word,
	     verdict == FARMEM_DISCARD ? WORD_DISCARDED : object_far_word(object));
	return true;
}

static void dispose(struct evacuator *evacuator, uint64_t *owner, uint64_t word)
{
	bool wanted =
		evacuator->mode == KEEP_ALL || (evacuator->mode == KEEP_HOT && word & WORD_HOT);

	if (evacuator->mode != KEEP_ALL)
		word &= ~WORD_HOT;
	if (wanted && keep(evacuator, owner, word))
		return;
	/* A mark that is left on does no harm: nobody holds the object until it is taken off. */
	if (!evict(evacuator, owner, word) && !keep(evacuator, owner, word))
		word_unlock(owner, word);
}

static void empty(struct evacuator *evacuator, struct segment *segment)
{
	struct farmem_heap *heap = evacuator->heap;

	for (struct object *object = first_object(heap, segment); object;
	     object = next_object(heap, segment, object)) {
		uint64_t *owner = follow(object), word;
		bool claimed;

		if (!owner)
			continue;
		word = load_acquire(owner);
		claimed = (word & WORD_MARKED) && word_try_lock(owner, word);
		let_go(object, owner);
		if (claimed)
			dispose(evacuator, owner, word);
	}
	flush(evacuator);
}

/* The order of the loads matters: whoever pins an object does so before it can be killed. */
static void retire(struct evacuator *evacuator, struct segment *segment)
{
	struct farmem_heap *heap = evacuator->heap;
	bool dead = load_acquire(&segment->dead) == segment->used;
	bool pinned = load_acquire(&segment->pinned);

	evacuator->pinned += pinned;
	evacuator->gain += dead && !pinned;
	pthread_mutex_lock(&heap->lock);
	if (dead && !pinned)
		log_release(heap, segment);
	else
		log_seal(heap, segment, LANE_MAIN);
	pthread_mutex_unlock(&heap->lock);
}

static void run_round(struct evacuator *evacuator, struct segment **victims, size_t count,
		      bool insist)
{
	struct farmem_heap *heap = evacuator->heap;

	evacuator->pinned = 0;
	evacuator->evictions = evacuator->moves = 0;
	evacuator->store_full = false;
	scopes_begin_round(&heap->scopes, insist);
	for (size_t i = 0; i < count; i++)
		mark(heap, victims[i]);
	scopes_settle(&heap->scopes);

	pthread_mutex_lock(&heap->lock);
	heap->evacuating = true;
	pthread_mutex_unlock(&heap->lock);
	for (size_t i = 0; i < count; i++) {
		empty(evacuator, victims[i]);
		retire(evacuator, victims[i]);
	}
	add_relaxed(&heap->counters.evictions, evacuator->evictions);
	add_relaxed(&heap->counters.moves, evacuator->moves);
}

/*
 * The rest run under the heap's lock. What was kept must come up again even if
 * little is kept after it, and in this lane it is not just compacted once more.
 */
static void seal_if_stale(struct evacuator *evacuator)
{
	struct farmem_heap *heap = evacuator->heap;

	if (!evacuator->open || heap->next_age - evacuator->opened < heap->nr_segments)
		return;
	log_seal(heap, evacuator->open, LANE_ONCE);
	evacuator->open = NULL;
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
	size_t count;

	if (is_futile(evacuator)) {
		note_refusal(evacuator, store_explain(heap->store, OUTCOME_LOST));
		give_up(evacuator);
		return false;
	}
	count = pick(evacuator, victims);
	if (!count)
		return false;
	pthread_mutex_unlock(&heap->lock);
	run_round(evacuator, victims, count, insist);
	pthread_mutex_lock(&heap->lock);
	heap->evacuating = false;
	farmem_cond_broadcast(&heap->freed);
	seal_if_stale(evacuator);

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
	err = start_thread(&evacuator->thread, "farmem-evacuate", run, evacuator);
	if (err)
		free(evacuator);
	else
		heap->evacuator = evacuator;
	return err;
}

void evacuator_stop(struct farmem_heap *heap)
{
	pthread_mutex_lock(&heap->lock);
	heap->stopping = true;
	pthread_cond_signal(&heap->needed);
	pthread_mutex_unlock(&heap->lock);
	pthread_join(heap->evacuator->thread, NULL);
	free(heap->evacuator);
}

// SPDX-License-Identifier: MIT
#include "worker.h"

#include <stdio.h>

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

void worker_mark(struct worker *worker, struct segment *segment)
{
	const struct farmem_heap *heap = worker->heap;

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

static void note_refusal(struct worker *worker, int err)
{
	if (!worker->tally.refusal)
		snprintf(worker->tally.why, sizeof(worker->tally.why), "%s", farmem_error());
	worker->tally.refusal = worker->tally.refusal ?: -err;
}

/* In the rest, @owner is BUSY and was @word. Those that return false have left it so. */
static void drop(struct worker *worker, uint64_t *owner, uint64_t word, uint64_t far_word)
{
	object_kill(worker->heap, object_at(word));
	word_unlock(owner, far_word);
	worker->tally.evictions++;
}

static bool keep(struct worker *worker, uint64_t *owner, uint64_t word)
{
	struct farmem_heap *heap = worker->heap;
	size_t size = object_at(word)->size;
	struct object *copy = log_append(heap, worker->open, owner, size);

	if (!copy) {
		pthread_mutex_lock(&heap->lock);
		if (worker->open)
			log_seal(heap, worker->open, LANE_MAIN);
		worker->open = log_take_any(heap);
		worker->opened = heap->next_age;
		pthread_mutex_unlock(&heap->lock);
		worker->tally.gain -= !!worker->open;
		copy = log_append(heap, worker->open, owner, size);
	}
	if (!copy)
		return false;
	word_unlock(owner, object_relocate(heap, word, copy));
	worker->tally.moves++;
	return true;
}

/* An object whose write fails stays local. */
static void flush(struct worker *worker)
{
	int err = store_run(worker->heap->store, worker->writes, worker->nr_writes);

	if (err)
		note_refusal(worker, err);
	for (size_t i = 0; i < worker->nr_writes; i++) {
		uint64_t *owner = worker->written[i].owner, word = worker->written[i].word;

		if (worker->writes[i].outcome) {
			word_unlock(owner, word);
			continue;
		}
		word = object_written(worker->heap, word);
		drop(worker, owner, word, object_far_word(object_at(word)));
	}
	worker->nr_writes = 0;
}

static bool find_place(struct worker *worker, struct farmem_ptr *ptr)
{
	struct far far = far_of(ptr);
	uint64_t address = 0;
	int err;

	if (far.place || worker->tally.store_full)
		return far.place;
	err = space_alloc(worker->heap->space, far.size, false, &address);
	if (err) {
		worker->tally.store_full = true;
		note_refusal(worker, err);
		return false;
	}
	far.place = address + 1;
	far_set(ptr, far);
	return true;
}

static bool write_out(struct worker *worker, struct farmem_ptr *ptr, uint64_t word)
{
	size_t i = worker->nr_writes;

	if (!find_place(worker, ptr))
		return false;
	worker->writes[i] = object_write_request(object_at(word), far_of(ptr));
	worker->written[i].owner = &ptr->word;
	worker->written[i].word = word;
	if (++worker->nr_writes == MAX_WRITES)
		flush(worker);
	return true;
}

static enum farmem_verdict consult(struct worker *worker, struct farmem_ptr *ptr,
				   const struct object *object)
{
	struct farmem_heap *heap = worker->heap;
	unsigned int number = far_of(ptr).handler;
	enum farmem_verdict verdict = FARMEM_EVACUATE;

	if (number) {
		pthread_mutex_lock(&heap->handling);
		verdict = heap->handlers[number].run(heap->handlers[number].context, ptr,
						     object->bytes, object->size);
		pthread_mutex_unlock(&heap->handling);
	}
	if (verdict == FARMEM_RETAIN) {
		note_refusal(worker, fail(ENOMEM, "handlers retain them; raise local_bytes"));
	} else if (verdict != FARMEM_DISCARD && store_is_lost(heap->store)) {
		/* Even a clean one is now the only copy. */
		note_refusal(worker, store_explain(heap->store, OUTCOME_LOST));
		verdict = FARMEM_RETAIN;
	}
	return verdict;
}

static bool evict(struct worker *worker, uint64_t *owner, uint64_t word)
{
	struct farmem_ptr *ptr = container_of(owner, struct farmem_ptr, word);
	const struct object *object = object_at(word);
	enum farmem_verdict verdict = FARMEM_EVACUATE;

	if (object->kind != OBJECT_CACHED)
		verdict = consult(worker, ptr, object);
	if (verdict == FARMEM_RETAIN)
		return false;
	if (verdict != FARMEM_DISCARD && (word & WORD_DIRTY))
		return write_out(worker, ptr, word);
	drop(worker, owner, word,
	     verdict == FARMEM_DISCARD ? WORD_DISCARDED : object_far_word(object));
	return true;
}

static void dispose(struct worker *worker, uint64_t *owner, uint64_t word)
{
	bool wanted = worker->mode == KEEP_ALL || (worker->mode == KEEP_HOT && word & WORD_HOT);

	if (worker->mode != KEEP_ALL)
		word &= ~WORD_HOT;
	if (wanted && keep(worker, owner, word))
		return;
	/* A mark that is left on does no harm: nobody holds the object until it is taken off. */
	if (!evict(worker, owner, word) && !keep(worker, owner, word))
		word_unlock(owner, word);
}

static void empty(struct worker *worker, struct segment *segment)
{
	struct farmem_heap *heap = worker->heap;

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
			dispose(worker, owner, word);
	}
	flush(worker);
}

/* The order of the loads matters: whoever pins an object does so before it can be killed. */
static void retire(struct worker *worker, struct segment *segment)
{
	struct farmem_heap *heap = worker->heap;
	bool dead = load_acquire(&segment->dead) == segment->used;
	bool pinned = load_acquire(&segment->pinned);

	worker->tally.pinned += pinned;
	worker->tally.gain += dead && !pinned;
	pthread_mutex_lock(&heap->lock);
	if (dead && !pinned)
		log_release(heap, segment);
	else
		log_seal(heap, segment, LANE_MAIN);
	pthread_mutex_unlock(&heap->lock);
}

void worker_empty(struct worker *worker, struct segment *segment)
{
	empty(worker, segment);
	retire(worker, segment);
}

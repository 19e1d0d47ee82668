// SPDX-License-Identifier: MIT
/*
 * Handing out segments, and objects within them.
 *
 * A thread cannot wait for memory inside a scope, since the evacuator may be
 * waiting for that scope. So it enters with a spare segment in hand, and if it
 * uses that up, it waits for another before it enters again.
 */
#include "heap.h"
#include "lib/tasks/scheduler.h"

#define THREAD_SEGMENTS (NR_LANES + 1)

/*
 * Under the lock. More threads use memory faster, so they get more workers, and a
 * larger stock of free segments to draw on during a round.
 */
static void scale_to_threads(struct farmem_heap *heap)
{
	size_t affordable = heap->nr_segments / 16;
	size_t stock = most(heap->nr_segments / 32, least(heap->nr_threads, affordable));

	heap->nr_workers = most(least(heap->nr_threads / 2, least(affordable, MAX_WORKERS)), 1);
	heap->low = heap->nr_workers + most(stock, 2);
	heap->high = heap->low + most(heap->nr_segments / 32, 1);
}

void log_init(struct farmem_heap *heap)
{
	pthread_mutex_init(&heap->lock, NULL);
	pthread_cond_init(&heap->needed, NULL);
	TAILQ_INIT(&heap->free);
	TAILQ_INIT(&heap->sealed[LANE_MAIN]);
	TAILQ_INIT(&heap->sealed[LANE_ONCE]);
	for (size_t i = heap->nr_segments; i--;)
		log_release(heap, &heap->segments[i]);
	scale_to_threads(heap);
}

void log_seal(struct farmem_heap *heap, struct segment *segment, enum lane lane)
{
	segment->age = heap->next_age++;
	TAILQ_INSERT_TAIL(&heap->sealed[lane], segment, entry);
	heap->nr_sealed[lane]++;
}

void log_release(struct farmem_heap *heap, struct segment *segment)
{
	segment->used = 0;
	segment->dead = 0;
	TAILQ_INSERT_HEAD(&heap->free, segment, entry);
	heap->nr_free++;
	if (heap->nr_waiters)
		cond_signal(&heap->freed);
}

void log_put(struct farmem_heap *heap, struct segment *segment)
{
	pthread_mutex_lock(&heap->lock);
	if (segment->used)
		log_seal(heap, segment, LANE_MAIN);
	else
		log_release(heap, segment);
	pthread_mutex_unlock(&heap->lock);
}

struct segment *log_take_any(struct farmem_heap *heap)
{
	struct segment *segment = TAILQ_FIRST(&heap->free);

	if (segment) {
		TAILQ_REMOVE(&heap->free, segment, entry);
		heap->nr_free--;
	}
	return segment;
}

/* Under the lock. Leaves one for each worker to compact into, and @keep more for others. */
static struct segment *take(struct farmem_heap *heap, size_t keep)
{
	if (heap->nr_free <= heap->low + heap->nr_waiters && !heap->stuck)
		pthread_cond_signal(&heap->needed);
	return heap->nr_free > heap->nr_workers + keep ? log_take_any(heap) : NULL;
}

struct segment *log_take_waiting(struct farmem_heap *heap, bool in_scope)
{
	struct segment *segment;

	pthread_mutex_lock(&heap->lock);
	segment = take(heap, heap->nr_waiters);
	if (!segment)
		add_relaxed(&heap->counters.waits, 1);
	heap->nr_waiters++;
	heap->nr_scoped_waiters += in_scope;
	while (!segment && !heap->stuck && (heap->evacuating || !in_scope)) {
		cond_wait(&heap->freed, &heap->lock);
		segment = take(heap, 0);
	}
	heap->nr_waiters--;
	heap->nr_scoped_waiters -= in_scope;
	if (!segment && heap->stuck)
		set_error(heap->stuck, "no object can leave local memory: %.400s", heap->why_stuck);
	else if (!segment)
		set_error(ENOMEM, "this scope holds too much; leave it sooner, raise scope_bytes, "
				  "or nest scopes of several heaps in one order");
	pthread_mutex_unlock(&heap->lock);
	return segment;
}

/* The reserves of all threads together may borrow an eighth of the budget. */
struct segment *log_take_loan(struct farmem_heap *heap)
{
	struct segment *segment = NULL;

	pthread_mutex_lock(&heap->lock);
	if (heap->nr_lent < heap->nr_segments / 8)
		segment = take(heap, heap->nr_waiters);
	heap->nr_lent += !!segment;
	pthread_mutex_unlock(&heap->lock);
	return segment;
}

void log_end_loan(struct farmem_heap *heap)
{
	pthread_mutex_lock(&heap->lock);
	heap->nr_lent--;
	pthread_mutex_unlock(&heap->lock);
}

/* A scope of another heap can hold this one's evacuator up, just as one of its own does. */
struct segment *log_take_outside_scope(struct farmem_heap *heap)
{
	struct segment *segment = log_take_waiting(heap, !nesting_begin_wait(heap));

	nesting_end_wait();
	return segment;
}

/* Outside a scope. It goes without only if the heap is stuck, or to wait might never end. */
bool log_restock(struct thread *thread)
{
	thread->spare = log_take_outside_scope(thread->heap);
	return thread->spare;
}

/* Something has been freed, so it is worth trying again. */
void log_unstick(struct farmem_heap *heap)
{
	if (!load_relaxed(&heap->stuck))
		return;
	pthread_mutex_lock(&heap->lock);
	store_release(&heap->stuck, 0);
	pthread_mutex_unlock(&heap->lock);
}

/* What is left must be enough for the evacuator to work with. */
int log_promise(struct farmem_heap *heap, size_t count, const char *what)
{
	bool fits;

	pthread_mutex_lock(&heap->lock);
	fits = heap->nr_promised + count <= heap->nr_segments * 5 / 8;
	if (fits)
		heap->nr_promised += count;
	pthread_mutex_unlock(&heap->lock);
	if (fits)
		return 0;
	return fail(ENOMEM, "the budget has no room for another %s; raise local_bytes by %zu", what,
		    2 * count * segment_bytes(heap));
}

void log_end_promise(struct farmem_heap *heap, size_t count)
{
	pthread_mutex_lock(&heap->lock);
	heap->nr_promised -= count;
	pthread_mutex_unlock(&heap->lock);
}

int log_attach(struct farmem_heap *heap)
{
	int err = log_promise(heap, THREAD_SEGMENTS, "thread");

	if (err)
		return err;
	pthread_mutex_lock(&heap->lock);
	add_relaxed(&heap->nr_threads, 1);
	scale_to_threads(heap);
	pthread_mutex_unlock(&heap->lock);
	return 0;
}

void log_detach(struct thread *thread)
{
	struct farmem_heap *heap = thread->heap;

	pthread_mutex_lock(&heap->lock);
	for (enum lane lane = 0; lane < NR_LANES; lane++)
		if (thread->open[lane])
			log_seal(heap, thread->open[lane], lane);
	if (thread->spare)
		log_release(heap, thread->spare);
	heap->nr_promised -= THREAD_SEGMENTS;
	add_relaxed(&heap->nr_threads, -1);
	scale_to_threads(heap);
	/* Fewer segments may now be kept for the workers. */
	farmem_cond_broadcast(&heap->freed);
	pthread_mutex_unlock(&heap->lock);
}

/* How far a thread or task may fetch ahead, and not have it evicted before it gets there. */
size_t log_prefetch_bytes(const struct thread *thread)
{
	const struct farmem_heap *heap = thread->heap;
	const struct task *task = task_current();

	return victims_once_floor(heap) * segment_bytes(heap) / 2 /
	       load_relaxed(&heap->nr_threads) / (task ? task->scheduler->nr_tasks : 1);
}

/* Returns NULL if there is no room, or no @segment. */
struct object *log_append(struct farmem_heap *heap, struct segment *segment, uint64_t *owner,
			  size_t size)
{
	struct object *object;

	if (!segment || segment->used + footprint(size) > segment_bytes(heap))
		return NULL;
	object = (struct object *)(segment_memory(heap, segment) + segment->used);
	*object = (struct object){ .owner = (uintptr_t)owner, .size = size };
	segment->used += footprint(size);
	return object;
}

/* With no @segment, it takes a free one if that can be spared. */
static bool reopen(struct thread *thread, enum lane lane, struct segment *segment)
{
	struct farmem_heap *heap = thread->heap;

	pthread_mutex_lock(&heap->lock);
	segment = segment ?: take(heap, heap->nr_waiters);
	if (segment && thread->open[lane])
		log_seal(heap, thread->open[lane], lane);
	pthread_mutex_unlock(&heap->lock);
	if (segment)
		thread->open[lane] = segment;
	return segment;
}

/* No segment is free, and the scope cannot go on without the object. */
static struct object *alloc_from_spare(struct thread *thread, enum lane lane, uint64_t *owner,
				       size_t size)
{
	struct farmem_heap *heap = thread->heap;
	struct object *object = thread->reserve ? reserve_alloc(thread, owner, size) : NULL;
	struct segment *segment;

	/* The one spare has to do for both lanes. */
	if (!object && !thread->spare)
		object = log_append(heap, thread->host->open[!lane], owner, size);
	if (object)
		return object;
	segment = thread->spare ?: log_take_waiting(heap, true);
	if (!segment)
		return NULL;
	thread->spare = NULL;
	thread->public.detour = true;
	reopen(thread->host, lane, segment);
	return log_append(heap, segment, owner, size);
}

struct object *log_alloc(struct thread *thread, uint64_t *owner, size_t size, unsigned int flags,
			 bool needed)
{
	enum lane lane = flags & FARMEM_ONCE ? LANE_ONCE : LANE_MAIN;
	struct thread *host = thread->host;
	struct object *object;

	/* What is left of the spare is promised to the scope that took it. */
	if (!needed && host->public.depth && !host->spare)
		return NULL;
	object = log_append(thread->heap, host->open[lane], owner, size);
	if (object)
		return object;
	if (reopen(host, lane, NULL))
		return log_append(thread->heap, host->open[lane], owner, size);
	return needed ? alloc_from_spare(thread, lane, owner, size) : NULL;
}

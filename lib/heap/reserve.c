// SPDX-License-Identifier: MIT
/*
 * The memory that tasks' scopes can count on. A spare segment for each task would
 * soon take the whole budget, so one thread's tasks share a few. A task enters a
 * scope with an allowance of them, and gives that up when it is suspended outside
 * one. If too little is left for another allowance, tasks queue to enter.
 *
 * Only the one thread comes here, so there is no lock.
 */
#include "heap.h"
#include "lib/tasks/scheduler.h"

/* An object may not fit in what is left at a segment's end. */
static size_t usable_bytes(const struct reserve *reserve)
{
	return segment_bytes(reserve->heap) -
	       least(reserve->scope_bytes, footprint(FARMEM_MAX_OBJECT));
}

static bool has_allowance_left(const struct reserve *reserve)
{
	size_t usable = usable_bytes(reserve), bytes = reserve->nr_spares * usable;

	if (reserve->tapped)
		bytes += usable - least(reserve->tapped->used, usable);
	return bytes >= reserve->allowed + reserve->scope_bytes;
}

static bool add_spare(struct reserve *reserve, struct segment *segment)
{
	if (segment) {
		TAILQ_INSERT_HEAD(&reserve->spares, segment, entry);
		reserve->nr_spares++;
	}
	return segment;
}

/* All but the last are on loan. */
static struct segment *take_spare(struct reserve *reserve)
{
	struct segment *segment = TAILQ_FIRST(&reserve->spares);

	TAILQ_REMOVE(&reserve->spares, segment, entry);
	if (--reserve->nr_spares)
		log_end_loan(reserve->heap);
	return segment;
}

static void give_back_spares(struct reserve *reserve, size_t keep)
{
	while (reserve->nr_spares > keep)
		log_put(reserve->heap, take_spare(reserve));
}

int reserve_init(struct reserve *reserve, struct farmem_heap *heap, size_t scope_bytes)
{
	*reserve = (struct reserve){ .heap = heap, .scope_bytes = scope_bytes };
	TAILQ_INIT(&reserve->spares);
	STAILQ_INIT(&reserve->queue);
	return log_promise(heap, RESERVE_SEGMENTS, "set of tasks");
}

void reserve_destroy(struct reserve *reserve)
{
	give_back_spares(reserve, 0);
	if (reserve->tapped)
		log_put(reserve->heap, reserve->tapped);
	log_end_promise(reserve->heap, RESERVE_SEGMENTS);
}

static void revoke_allowance(struct thread *thread)
{
	struct reserve *reserve = thread->reserve;

	if (thread->admitted && reserve->starved) {
		task_wake(reserve->starved);
		reserve->starved = NULL;
	}
	reserve->allowed -= thread->allowance;
	thread->allowance = 0;
	thread->admitted = false;
	thread->public.detour = true;
}

void reserve_note_suspended(struct thread *thread)
{
	struct reserve *reserve = thread->reserve;

	if (!thread->public.scope)
		revoke_allowance(thread);
	/* Or a task that waits only inside its scopes would never let the queue have a turn. */
	if (!STAILQ_EMPTY(&reserve->queue))
		thread->public.detour = true;
	else if (!reserve->allowed)
		give_back_spares(reserve, 1);
}

/* For the head of the queue. One spare is enough, unless others' scopes have it. */
static bool restock(struct reserve *reserve, struct task *task)
{
	while (!has_allowance_left(reserve)) {
		if (!reserve->nr_spares) {
			if (!add_spare(reserve, log_take_waiting(reserve->heap, false)))
				return false;
		} else if (!add_spare(reserve, log_take_loan(reserve->heap))) {
			reserve->starved = task;
			task_suspend(task);
		}
	}
	return true;
}

static bool queue_up(struct reserve *reserve)
{
	struct entrant entrant = { .task = task_current() };
	bool stocked;

	STAILQ_INSERT_TAIL(&reserve->queue, &entrant, entry);
	if (STAILQ_FIRST(&reserve->queue) != &entrant)
		task_suspend(entrant.task);
	stocked = restock(reserve, entrant.task);
	STAILQ_REMOVE_HEAD(&reserve->queue, entry);
	if (!STAILQ_EMPTY(&reserve->queue))
		task_wake(STAILQ_FIRST(&reserve->queue)->task);
	return stocked;
}

bool reserve_admit(struct thread *thread)
{
	struct reserve *reserve = thread->reserve;
	bool admitted;

	revoke_allowance(thread);
	admitted = STAILQ_EMPTY(&reserve->queue) && has_allowance_left(reserve);
	if (!admitted) {
		admitted = nesting_begin_wait(reserve->heap) && queue_up(reserve);
		nesting_end_wait();
	}
	if (admitted) {
		thread->admitted = true;
		thread->allowance = reserve->scope_bytes;
		reserve->allowed += reserve->scope_bytes;
	}
	return admitted;
}

struct object *reserve_alloc(struct thread *thread, uint64_t *owner, size_t size)
{
	struct reserve *reserve = thread->reserve;
	struct object *object;

	if (footprint(size) > thread->allowance)
		return NULL;
	thread->allowance -= footprint(size);
	reserve->allowed -= footprint(size);
	thread->public.detour = true;
	object = log_append(reserve->heap, reserve->tapped, owner, size);
	if (object)
		return object;
	if (reserve->tapped)
		log_put(reserve->heap, reserve->tapped);
	reserve->tapped = take_spare(reserve);
	return log_append(reserve->heap, reserve->tapped, owner, size);
}

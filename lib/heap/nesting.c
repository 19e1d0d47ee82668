// SPDX-License-Identifier: MIT
/*
 * A thread that waits for one heap's memory inside a scope of another makes that
 * heap wait too. This finds the wait that would close a circle of heaps, so that
 * those that do take place never form one.
 */
#include "heap.h"
#include "lib/tasks/scheduler.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, thread) handles; /* of all heaps */
static int nr_heaps; /* with only one, there is no circle to look for */

/* An address that names the calling task or thread. */
static const void *self(void)
{
	static __thread char thread;

	return (const void *)task_current() ?: &thread;
}

static void lock_handles(void)
{
	pthread_mutex_lock(&lock);
}

static void unlock_handles(void)
{
	pthread_mutex_unlock(&lock);
}

/* A child may open heaps of its own. */
static void prepare_for_forks(void)
{
	pthread_atfork(lock_handles, unlock_handles, unlock_handles);
}

void nesting_count_heap(int change)
{
	add_relaxed(&nr_heaps, change);
}

void nesting_add(struct thread *thread)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, prepare_for_forks);
	lock_handles();
	LIST_INSERT_HEAD(&handles, thread, nesting.entry);
	unlock_handles();
}

void nesting_remove(struct thread *thread)
{
	lock_handles();
	LIST_REMOVE(thread, nesting.entry);
	unlock_handles();
}

void nesting_claim(struct thread *thread)
{
	store_release(&thread->nesting.user, self());
}

/* These two run under the lock. */
static void set_awaited(const struct farmem_heap *heap)
{
	struct thread *thread;

	LIST_FOREACH(thread, &handles, nesting.entry) {
		if (thread->nesting.waiter == self())
			thread->nesting.waiter = NULL;
		if (!heap || thread->heap == heap || thread->nesting.waiter ||
		    load_relaxed(&thread->nesting.user) != self() ||
		    !load_relaxed(&thread->public.scope))
			continue;
		thread->nesting.waiter = self();
		thread->nesting.awaited = heap;
	}
}

static bool waits_for_caller(const struct farmem_heap *heap)
{
	const struct thread *thread;

	LIST_FOREACH(thread, &handles, nesting.entry)
		if (thread->heap == heap && thread->nesting.waiter &&
		    (thread->nesting.waiter == self() || waits_for_caller(thread->nesting.awaited)))
			return true;
	return false;
}

bool nesting_begin_wait(const struct farmem_heap *heap)
{
	bool circle;

	if (load_relaxed(&nr_heaps) == 1)
		return true;
	lock_handles();
	set_awaited(heap);
	circle = waits_for_caller(heap);
	if (circle)
		set_awaited(NULL);
	unlock_handles();
	return !circle;
}

void nesting_end_wait(void)
{
	if (load_relaxed(&nr_heaps) == 1)
		return;
	lock_handles();
	set_awaited(NULL);
	unlock_handles();
}

/* SPDX-License-Identifier: MIT */
/*
 * One thread's tasks. Only that thread runs them, in turns: it looks for events,
 * runs the tasks that are ready, and then sends the requests that they made.
 *
 * A task that waits leaves its address with exactly one waker, and suspends. Any
 * thread may be the waker, and may come before the task has got as far as that.
 */
#ifndef LIBFARMEM_SCHEDULER_H
#define LIBFARMEM_SCHEDULER_H

#include "fiber.h"
#include "poller.h"

struct task {
	struct fiber fiber;
	struct scheduler *scheduler;
	struct task *next; /* for its waker, and then for the list of those that are ready */
	char error[ERROR_LEN];
};

struct scheduler {
	pthread_mutex_t lock; /* for these four */
	struct task *ready, **ready_end;
	bool awake; /* it will look at the list again without being told */
	bool rung; /* the poller's bell */

	struct poller poller;
	struct task host; /* the thread itself, when it waits as a task does */
	struct task *current;
	size_t nr_tasks; /* spawned, and not ended */
	int turn_left; /* tasks that may yet run in this turn */
	bool host_woken;
	void (*suspended)(struct task *task); /* on the host's stack, after each run of a task */
	struct {
		void (*run)(void *argument);
		void *argument;
		const struct task *task;
	} deferred;
};

/* For the calling thread, which can have only one. */
int scheduler_init(struct scheduler *scheduler, void (*suspended)(struct task *task));
void scheduler_destroy(struct scheduler *scheduler);
bool scheduler_is_own(const struct scheduler *scheduler);

/* Takes one turn, or with @to_the_end as many as the tasks need. */
void scheduler_run(struct scheduler *scheduler, bool to_the_end);

/* The task that is running, or NULL. */
struct task *task_current(void);
/* Likewise, or else the host, if the calling thread has tasks that it must keep going. */
struct task *task_or_host(void);

/* Until it is woken. A host runs its tasks meanwhile. errno is kept. */
void task_suspend(struct task *task);
void task_wake(struct task *task);
/* Those of one scheduler become ready at once, so that their next requests share a batch. */
void task_wake_list(struct task *first);

/*
 * Calls @run by the end of this turn, and before @task runs again. One call stands
 * for all the tasks that ask for the same.
 */
void task_defer(struct task *task, void (*run)(void *argument), void *argument);

#endif

// SPDX-License-Identifier: MIT
#include "scheduler.h"

#include <libfarmem/tasks.h>
#include <sched.h>

/* Tasks that keep waking each other must not keep requests and events waiting. */
#define RUNS_IN_A_TURN 1024

static __thread struct scheduler *own;

/* A child must not run its parent's tasks, and may make a set of its own. */
static void forget_own(void)
{
	own = NULL;
}

static void prepare_for_forks(void)
{
	pthread_atfork(NULL, NULL, forget_own);
}

int scheduler_init(struct scheduler *scheduler, void (*suspended)(struct task *task))
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	int err;

	pthread_once(&once, prepare_for_forks);
	if (own)
		return fail(EBUSY, "this thread has a set of tasks already; spawn into that one");
	*scheduler = (struct scheduler){ .ready_end = &scheduler->ready, .suspended = suspended };
	err = poller_init(&scheduler->poller);
	if (err)
		return err;
	pthread_mutex_init(&scheduler->lock, NULL);
	scheduler->host.scheduler = scheduler;
	own = scheduler;
	return 0;
}

void scheduler_destroy(struct scheduler *scheduler)
{
	poller_destroy(&scheduler->poller);
	own = NULL;
}

bool scheduler_is_own(const struct scheduler *scheduler)
{
	return scheduler == own;
}

struct task *task_current(void)
{
	return own ? own->current : NULL;
}

struct task *task_or_host(void)
{
	return own && own->nr_tasks ? own->current ?: &own->host : NULL;
}

/* Under the lock, without which the scheduler could be gone already. */
static void ring_if_needed(struct scheduler *scheduler)
{
	if (scheduler->ready && !scheduler->awake && !scheduler->rung) {
		scheduler->rung = true;
		poller_ring(&scheduler->poller);
	}
}

void task_wake_list(struct task *first)
{
	while (first) {
		struct scheduler *scheduler = first->scheduler;
		struct task **rest = &first;

		pthread_mutex_lock(&scheduler->lock);
		while (*rest) {
			struct task *task = *rest;

			if (task->scheduler != scheduler) {
				rest = &task->next;
				continue;
			}
			*rest = task->next;
			task->next = NULL;
			*scheduler->ready_end = task;
			scheduler->ready_end = &task->next;
		}
		ring_if_needed(scheduler);
		pthread_mutex_unlock(&scheduler->lock);
	}
}

void task_wake(struct task *task)
{
	task->next = NULL;
	task_wake_list(task);
}

static void run_deferred(struct scheduler *scheduler)
{
	if (scheduler->deferred.task)
		scheduler->deferred.run(scheduler->deferred.argument);
	scheduler->deferred.task = NULL;
}

void task_defer(struct task *task, void (*run)(void *argument), void *argument)
{
	struct scheduler *scheduler = task->scheduler;

	if (scheduler->deferred.run != run || scheduler->deferred.argument != argument)
		run_deferred(scheduler);
	scheduler->deferred.run = run;
	scheduler->deferred.argument = argument;
	scheduler->deferred.task = scheduler->deferred.task ?: task;
}

static void resume(struct scheduler *scheduler, struct task *task)
{
	if (task == &scheduler->host) {
		scheduler->host_woken = true;
		return;
	}
	if (task == scheduler->deferred.task)
		run_deferred(scheduler);
	scheduler->current = task;
	redirect_errors(task->error);
	fiber_switch(&scheduler->host.fiber, &task->fiber);
	redirect_errors(NULL);
	scheduler->current = NULL;
	scheduler->suspended(task);
}

static struct task *take_ready(struct scheduler *scheduler)
{
	struct task *first;

	pthread_mutex_lock(&scheduler->lock);
	first = scheduler->ready;
	scheduler->ready = NULL;
	scheduler->ready_end = &scheduler->ready;
	scheduler->awake = true;
	if (scheduler->rung)
		poller_silence(&scheduler->poller);
	scheduler->rung = false;
	pthread_mutex_unlock(&scheduler->lock);
	return first;
}

/* Returns true if no task is ready, and the next to become so will ring. */
static bool fall_asleep(struct scheduler *scheduler)
{
	bool idle;

	pthread_mutex_lock(&scheduler->lock);
	idle = !scheduler->ready;
	scheduler->awake = !idle;
	pthread_mutex_unlock(&scheduler->lock);
	return idle;
}

static void resume_all(struct scheduler *scheduler, struct task *task)
{
	for (struct task *next; task; task = next) {
		next = task->next;
		scheduler->turn_left--;
		resume(scheduler, task);
	}
}

static void take_turn(struct scheduler *scheduler, bool may_sleep)
{
	bool sleep = may_sleep && fall_asleep(scheduler);
	struct task *polled = poller_collect(&scheduler->poller, sleep);
	struct task *ready = take_ready(scheduler);

	scheduler->turn_left = RUNS_IN_A_TURN;
	resume_all(scheduler, polled);
	resume_all(scheduler, ready);
	while (scheduler->turn_left > 0 && (ready = take_ready(scheduler)))
		resume_all(scheduler, ready);
	run_deferred(scheduler);
}

/* From here on, the program's event loop must hear of any task that is ready. */
static void hand_back(struct scheduler *scheduler)
{
	pthread_mutex_lock(&scheduler->lock);
	scheduler->awake = false;
	ring_if_needed(scheduler);
	pthread_mutex_unlock(&scheduler->lock);
}

void scheduler_run(struct scheduler *scheduler, bool to_the_end)
{
	do
		take_turn(scheduler, to_the_end && scheduler->nr_tasks);
	while (to_the_end && scheduler->nr_tasks);
	hand_back(scheduler);
}

void task_suspend(struct task *task)
{
	struct scheduler *scheduler = task->scheduler;
	int error = errno;

	if (task == &scheduler->host) {
		for (scheduler->host_woken = false; !scheduler->host_woken;)
			take_turn(scheduler, true);
		hand_back(scheduler);
	} else {
		fiber_switch(&task->fiber, &scheduler->host.fiber);
	}
	errno = error;
}

void farmem_yield(void)
{
	struct task *task = task_or_host();

	if (!task) {
		sched_yield();
		return;
	}
	task->scheduler->turn_left = 0;
	task_wake(task);
	task_suspend(task);
}

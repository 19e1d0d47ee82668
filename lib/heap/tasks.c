// SPDX-License-Identifier: MIT
/* Spawning tasks, each with a handle on the heap. lib/tasks/ runs them. */
#include <stdlib.h>

#include "heap.h"
#include "lib/tasks/scheduler.h"

#define FIRST_OPTIONS_SIZE (offsetof(struct farmem_task_options, scope_bytes) + sizeof(size_t))
#define DEFAULT_STACK_BYTES (256UL << 10)
#define MIN_STACK_BYTES (64UL << 10) /* the library may log in to the server on it */
#define MAX_STACK_BYTES (1UL << 30)
#define MAX_IDLE 256

/* Runs one function after another, so that most spawns map no stack and take no heap's lock. */
struct runner {
	struct task task;
	struct thread thread;
	farmem_task *run; /* NULL once it has returned */
	void *argument;
	SLIST_ENTRY(runner) entry;
};

struct farmem_tasks {
	struct scheduler scheduler;
	struct reserve reserve;
	struct thread *host;
	size_t stack_bytes;
	SLIST_HEAD(, runner) idle;
	size_t nr_idle;
};

static void serve(struct fiber *fiber)
{
	struct runner *runner = container_of(fiber, struct runner, task.fiber);

	for (;;) {
		runner->task.error[0] = '\0';
		runner->run(&runner->thread.public, runner->argument);
		/* A scope that was left open would stop the evacuator for good. */
		while (runner->thread.public.depth)
			farmem_leave(&runner->thread.public);
		runner->run = NULL;
		task_suspend(&runner->task);
	}
}

static struct runner *create_runner(struct farmem_tasks *tasks)
{
	struct runner *runner = allocate(1, sizeof(*runner));

	if (!runner)
		return NULL;
	if (fiber_init(&runner->task.fiber, tasks->stack_bytes, serve)) {
		free(runner);
		return NULL;
	}
	runner->task.scheduler = &tasks->scheduler;
	runner->thread.host = tasks->host;
	runner->thread.reserve = &tasks->reserve;
	thread_register(&runner->thread, tasks->host->heap);
	return runner;
}

static void destroy_runner(struct runner *runner)
{
	thread_unregister(&runner->thread);
	fiber_destroy(&runner->task.fiber);
	free(runner);
}

static struct runner *take_idle(struct farmem_tasks *tasks)
{
	struct runner *runner = SLIST_FIRST(&tasks->idle);

	if (runner) {
		SLIST_REMOVE_HEAD(&tasks->idle, entry);
		tasks->nr_idle--;
	}
	return runner;
}

static void note_suspended(struct task *task)
{
	struct farmem_tasks *tasks = container_of(task->scheduler, struct farmem_tasks, scheduler);
	struct runner *runner = container_of(task, struct runner, task);

	reserve_note_suspended(&runner->thread);
	if (runner->run)
		return;
	tasks->scheduler.nr_tasks--;
	if (tasks->nr_idle == MAX_IDLE) {
		destroy_runner(runner);
		return;
	}
	SLIST_INSERT_HEAD(&tasks->idle, runner, entry);
	tasks->nr_idle++;
}

int farmem_spawn(struct farmem_tasks *tasks, farmem_task *run, void *argument)
{
	struct runner *runner;

	if (!run)
		return fail(EINVAL, "the task's function is NULL");
	if (!scheduler_is_own(&tasks->scheduler))
		return fail(EINVAL, "only the thread that made a set of tasks can spawn into it");
	runner = take_idle(tasks) ?: create_runner(tasks);
	if (!runner)
		return -ENOMEM;
	runner->run = run;
	runner->argument = argument;
	tasks->scheduler.nr_tasks++;
	task_wake(&runner->task);
	return 0;
}

static int complete_options(const struct farmem_heap *heap, const struct farmem_task_options *given,
			    struct farmem_task_options *options)
{
	int err = given ? copy_options(options, sizeof(*options), given, FIRST_OPTIONS_SIZE,
				       "farmem_task_options") :
			  0;

	if (err)
		return err;
	options->stack_bytes = options->stack_bytes ?: DEFAULT_STACK_BYTES;
	options->scope_bytes = options->scope_bytes ?: heap->scope_bytes;
	if (options->stack_bytes < MIN_STACK_BYTES || options->stack_bytes > MAX_STACK_BYTES)
		return fail(EINVAL, "stack_bytes is %zu; give from 64 KiB to 1 GiB",
			    options->stack_bytes);
	if (options->scope_bytes > heap->scope_bytes)
		return fail(EINVAL, "a task's scope_bytes cannot pass the heap's, which is %zu",
			    heap->scope_bytes);
	return 0;
}

struct farmem_tasks *farmem_tasks_new(struct farmem_thread *thread,
				      const struct farmem_task_options *given)
{
	struct farmem_heap *heap = thread_of(thread)->heap;
	struct farmem_task_options options = { 0 };
	struct farmem_tasks *tasks;

	if (complete_options(heap, given, &options))
		return NULL;
	tasks = allocate(1, sizeof(*tasks));
	if (!tasks)
		return NULL;
	if (scheduler_init(&tasks->scheduler, note_suspended))
		goto free_tasks;
	if (reserve_init(&tasks->reserve, heap, options.scope_bytes))
		goto destroy_scheduler;
	tasks->host = thread_of(thread);
	tasks->stack_bytes = options.stack_bytes;
	return tasks;

destroy_scheduler:
	scheduler_destroy(&tasks->scheduler);
free_tasks:
	free(tasks);
	return NULL;
}

static int run_tasks(struct farmem_tasks *tasks, bool to_the_end)
{
	if (!scheduler_is_own(&tasks->scheduler) || task_current())
		return fail(EINVAL, "only the thread that made a set of tasks can run them");
	if (tasks->host->public.depth)
		return fail(EINVAL, "leave the scope before running tasks");
	scheduler_run(&tasks->scheduler, to_the_end);
	return tasks->scheduler.nr_tasks;
}

int farmem_tasks_run(struct farmem_tasks *tasks)
{
	return run_tasks(tasks, true);
}

int farmem_tasks_poll(struct farmem_tasks *tasks)
{
	return run_tasks(tasks, false);
}

int farmem_tasks_fd(const struct farmem_tasks *tasks)
{
	return tasks->scheduler.poller.epoll;
}

void farmem_tasks_free(struct farmem_tasks *tasks)
{
	if (!tasks || farmem_tasks_run(tasks))
		return;
	for (struct runner *runner; (runner = take_idle(tasks));)
		destroy_runner(runner);
	reserve_destroy(&tasks->reserve);
	scheduler_destroy(&tasks->scheduler);
	free(tasks);
}

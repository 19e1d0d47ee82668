/* SPDX-License-Identifier: MIT */
/*
 * Tasks: functions with stacks of their own that take turns on one thread. Where
 * a thread would wait in this library, a task lets the others run, and their
 * requests share round trips. Errors are as in objects.h.
 *
 * A task has its own handle, scopes, errno and farmem_error(). It never changes
 * thread, and shares the signal mask and the program's thread-local variables with
 * the tasks beside it. Anything that blocks outside this library stops all of them,
 * so use farmem_wait_fd() for I/O, and hold no pthread lock across a call that may wait.
 */
#ifndef LIBFARMEM_TASKS_H
#define LIBFARMEM_TASKS_H

#include "objects.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The tasks of one thread. Only that thread and those tasks may use it. */
struct farmem_tasks;

/* Start from all zeros. Later releases add fields at the end. */
struct farmem_task_options {
	size_t size; /* sizeof(struct farmem_task_options) */
	size_t stack_bytes; /* from 64 KiB to 1 GiB; default 256 KiB, taken as it is used */
	/*
	 * What a task's scope is sure to be able to fetch: by default, and at most,
	 * the heap's. The less it is, the more tasks can wait inside scopes at once.
	 */
	size_t scope_bytes;
};

/* @options may be NULL. Fails with EBUSY if the calling thread has a set of tasks already. */
struct farmem_tasks *farmem_tasks_new(struct farmem_thread *thread,
				      const struct farmem_task_options *options);

/* Outside tasks and scopes, and before farmem_detach(). First runs the tasks to their end. */
void farmem_tasks_free(struct farmem_tasks *tasks);

/* @thread is the task's own handle, which ends with it and is not to be detached. */
typedef void farmem_task(struct farmem_thread *thread, void *argument);

/* The caller goes on. Tasks start in the order in which they were spawned. */
int farmem_spawn(struct farmem_tasks *tasks, farmem_task *run, void *argument);

/* Outside tasks and scopes. Runs the tasks until all have ended. */
int farmem_tasks_run(struct farmem_tasks *tasks);

/*
 * For a program with its own event loop: whenever the descriptor is readable,
 * call farmem_tasks_poll(), outside tasks and scopes. That runs the tasks that
 * can run, does not wait, and returns how many have yet to end, or a negative
 * errno. Do not read or close the descriptor.
 *
 * The loop may use the heap too. If it has to wait for a lock, an object or local
 * memory, a task may be holding that, so the tasks run meanwhile.
 */
int farmem_tasks_fd(const struct farmem_tasks *tasks);
int farmem_tasks_poll(struct farmem_tasks *tasks);

/* The rest work in threads too, and between the tasks of different threads. */

/* Lets the others run. */
void farmem_yield(void);

/*
 * As poll() on one descriptor, for POLLIN, POLLPRI, POLLOUT and POLLRDHUP. Returns
 * the events that are ready, 0 once @timeout_ms have passed, or a negative errno.
 * A negative @timeout_ms never passes, and with a negative @fd this only sleeps.
 * Leave any scope first, and do not close a descriptor that a task waits for.
 */
int farmem_wait_fd(int fd, int events, int timeout_ms);

/* A mutex that may be held across a wait. All zeros is unlocked. It is not recursive. */
struct farmem_mutex {
	uint32_t state;
};

void farmem_lock(struct farmem_mutex *mutex);
void farmem_unlock(struct farmem_mutex *mutex);

/* A condition variable, which starts as all zeros. A wait may end for no reason. */
struct farmem_cond {
	uint32_t state;
};

void farmem_cond_wait(struct farmem_cond *cond, struct farmem_mutex *mutex);
void farmem_cond_broadcast(struct farmem_cond *cond);

#ifdef __cplusplus
}
#endif

#endif

/* SPDX-License-Identifier: MIT */
/*
 * Waiting that puts a thread to sleep, and only suspends a task. Whatever a task
 * may hold while it is suspended must be waited for in one of these ways: to block
 * its thread would keep it from ever letting go. A pthread mutex will do for the rest.
 */
#ifndef LIBFARMEM_WAIT_H
#define LIBFARMEM_WAIT_H

#include <libfarmem/tasks.h>

#include "lib/util.h"

/* As futexes. park() returns at once unless the 32 bits at @address are @expected. */
void park(const void *address, uint32_t expected);
/* Wakes up to @count threads and as many tasks. It does not touch @address. */
void unpark(const void *address, int count);

/* farmem_cond_wait(), under a mutex of the other kind. */
void cond_wait(struct farmem_cond *cond, pthread_mutex_t *mutex);
/* Wakes one thread, but every task: there is no telling when any one of those will next run. */
void cond_signal(struct farmem_cond *cond);

/* All zeros is unlocked. A writer that waits keeps new readers out. */
struct rwlock {
	struct farmem_mutex writing;
	uint32_t state;
};

void read_lock(struct rwlock *lock);
void read_unlock(struct rwlock *lock);
void write_lock(struct rwlock *lock);
void write_unlock(struct rwlock *lock);

#endif

// SPDX-License-Identifier: MIT
#include "wait.h"

#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "scheduler.h"

#define LOT_BITS 6

enum {
	UNLOCKED,
	LOCKED,
	CONTENDED
};

#define COND_WAITERS 1U /* the other bits count wake-ups */
#define RWLOCK_WRITER (1U << 31) /* the other bits count readers */

struct parked {
	TAILQ_ENTRY(parked) entry;
	const void *address;
	struct task *task;
};

/* For tasks, what the kernel keeps for threads. */
static struct lot {
	pthread_mutex_t lock;
	TAILQ_HEAD(, parked) tasks;
} lots[1 << LOT_BITS];

static void empty_lots(void)
{
	for (struct lot *lot = lots; lot < lots + (1 << LOT_BITS); lot++) {
		pthread_mutex_init(&lot->lock, NULL);
		TAILQ_INIT(&lot->tasks);
	}
}

/* A child may open heaps of its own. */
static void set_up_lots(void)
{
	empty_lots();
	pthread_atfork(NULL, NULL, empty_lots);
}

static struct lot *lock_lot(const void *address)
{
	struct lot *lot = &lots[(uintptr_t)address * 0x9e3779b97f4a7c15 >> (64 - LOT_BITS)];
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, set_up_lots);
	pthread_mutex_lock(&lot->lock);
	return lot;
}

static void futex(const void *address, int operation, uint32_t value)
{
	int error = errno;

	syscall(SYS_futex, address, operation, value, NULL);
	errno = error;
}

void park(const void *address, uint32_t expected)
{
	struct parked parked = { .address = address, .task = task_or_host() };
	struct lot *lot;
	bool unchanged;

	if (!parked.task) {
		futex(address, FUTEX_WAIT_PRIVATE, expected);
		return;
	}
	lot = lock_lot(address);
	unchanged = load_acquire((const uint32_t *)address) == expected;
	if (unchanged)
		TAILQ_INSERT_TAIL(&lot->tasks, &parked, entry);
	pthread_mutex_unlock(&lot->lock);
	if (unchanged)
		task_suspend(parked.task);
}

static void unpark_tasks(const void *address, int count)
{
	struct lot *lot = lock_lot(address);
	struct task *first, **end = &first;
	int left = count;

	for (struct parked *parked = TAILQ_FIRST(&lot->tasks), *next; parked && left;
	     parked = next) {
		next = TAILQ_NEXT(parked, entry);
		if (parked->address != address)
			continue;
		TAILQ_REMOVE(&lot->tasks, parked, entry);
		*end = parked->task;
		end = &parked->task->next;
		left--;
	}
	*end = NULL;
	pthread_mutex_unlock(&lot->lock);
	task_wake_list(first);
}

void unpark(const void *address, int count)
{
	unpark_tasks(address, count);
	futex(address, FUTEX_WAKE_PRIVATE, count);
}

void farmem_lock(struct farmem_mutex *mutex)
{
	if (try_swap(&mutex->state, &(uint32_t){ UNLOCKED }, LOCKED))
		return;
	while (__atomic_exchange_n(&mutex->state, CONTENDED, __ATOMIC_ACQUIRE) != UNLOCKED)
		park(&mutex->state, CONTENDED);
}

void farmem_unlock(struct farmem_mutex *mutex)
{
	if (__atomic_exchange_n(&mutex->state, UNLOCKED, __ATOMIC_RELEASE) == CONTENDED)
		unpark(&mutex->state, 1);
}

static uint32_t join_waiters(struct farmem_cond *cond)
{
	return __atomic_or_fetch(&cond->state, COND_WAITERS, __ATOMIC_ACQ_REL);
}

void farmem_cond_wait(struct farmem_cond *cond, struct farmem_mutex *mutex)
{
	uint32_t seen = join_waiters(cond);

	farmem_unlock(mutex);
	park(&cond->state, seen);
	farmem_lock(mutex);
}

void cond_wait(struct farmem_cond *cond, pthread_mutex_t *mutex)
{
	uint32_t seen = join_waiters(cond);

	pthread_mutex_unlock(mutex);
	park(&cond->state, seen);
	pthread_mutex_lock(mutex);
}

/* Adding one both clears COND_WAITERS and counts. If the swap fails, another has done that. */
void farmem_cond_broadcast(struct farmem_cond *cond)
{
	uint32_t seen = load_acquire(&cond->state);

	if ((seen & COND_WAITERS) && try_swap(&cond->state, &seen, seen + 1))
		unpark(&cond->state, INT_MAX);
}

/* Others may still wait, so COND_WAITERS stays. */
void cond_signal(struct farmem_cond *cond)
{
	__atomic_add_fetch(&cond->state, 2 * COND_WAITERS, __ATOMIC_ACQ_REL);
	unpark_tasks(&cond->state, INT_MAX);
	futex(&cond->state, FUTEX_WAKE_PRIVATE, 1);
}

void read_lock(struct rwlock *lock)
{
	uint32_t seen = load_relaxed(&lock->state);

	while (!(seen & RWLOCK_WRITER))
		if (try_swap(&lock->state, &seen, seen + 1))
			return;
	farmem_lock(&lock->writing);
	__atomic_add_fetch(&lock->state, 1, __ATOMIC_ACQUIRE);
	farmem_unlock(&lock->writing);
}

void read_unlock(struct rwlock *lock)
{
	if (__atomic_sub_fetch(&lock->state, 1, __ATOMIC_RELEASE) == RWLOCK_WRITER)
		unpark(&lock->state, 1);
}

void write_lock(struct rwlock *lock)
{
	uint32_t seen;

	farmem_lock(&lock->writing);
	while ((seen = __atomic_or_fetch(&lock->state, RWLOCK_WRITER, __ATOMIC_ACQUIRE)) !=
	       RWLOCK_WRITER)
		park(&lock->state, seen);
}

void write_unlock(struct rwlock *lock)
{
	store_release(&lock->state, 0);
	farmem_unlock(&lock->writing);
}

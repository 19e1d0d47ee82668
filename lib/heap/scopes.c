// SPDX-License-Identifier: MIT
/*
 * Grace periods, in the manner of liburcu's membarrier flavour. That library
 * cannot tell a reader whether the present grace period is waiting for it, which
 * is what lets a scope use a marked object in place. Its grace periods also span
 * the process, so that one heap's scopes would hold up another's.
 */
#include <linux/membarrier.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "heap.h"

#define EAGER_LOOKS 3
#define MAX_NAP_US 1000

static bool membarrier(int command)
{
	return !syscall(SYS_membarrier, command, 0, 0);
}

void scopes_init(struct scopes *scopes)
{
	pthread_mutex_init(&scopes->lock, NULL);
	pthread_cond_init(&scopes->settling, NULL);
	scopes->epoch = 1;
	scopes->settled = true;
	scopes->fenceless = membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) &&
			    membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED);
}

void farmem_enter_slowly(struct farmem_thread *handle)
{
	struct thread *thread = thread_of(handle);
	bool stocked;

	nesting_claim(thread);
	stocked = thread->reserve ? reserve_admit(thread) : thread->spare || log_restock(thread);
	handle->detour = !stocked || !thread->heap->scopes.fenceless;
	store_release(&handle->scope, load_acquire(handle->epoch));
	__atomic_thread_fence(__ATOMIC_SEQ_CST);
}

/* Before anything is marked. */
void scopes_begin_round(struct scopes *scopes, bool insist)
{
	pthread_mutex_lock(&scopes->lock);
	scopes->round = scopes->epoch + 1;
	scopes->settled = false;
	scopes->insist = insist;
	pthread_mutex_unlock(&scopes->lock);
}

/* Under the lock. */
static bool any_older(const struct scopes *scopes, uint64_t epoch)
{
	const struct thread *thread;

	LIST_FOREACH(thread, &scopes->threads, entry) {
		uint64_t scope = load_acquire(&thread->public.scope);

		if (scope && scope < epoch)
			return true;
	}
	return false;
}

/*
 * A thread may show its old epoch late. It takes the lock before it relies on
 * being waited for, so this look either sees it or has settled the round first.
 */
static bool try_to_settle(struct scopes *scopes)
{
	bool settled;

	pthread_mutex_lock(&scopes->lock);
	settled = !any_older(scopes, scopes->round);
	if (settled) {
		scopes->settled = true;
		pthread_cond_broadcast(&scopes->settling);
	}
	pthread_mutex_unlock(&scopes->lock);
	return settled;
}

static void fence_all_threads(const struct scopes *scopes)
{
	__atomic_thread_fence(__ATOMIC_SEQ_CST);
	while (scopes->fenceless && !membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED))
		usleep(MAX_NAP_US);
}

/* After marking. A scope that this does not see is one that sees the marks. */
void scopes_settle(struct scopes *scopes)
{
	store_release(&scopes->epoch, scopes->round);
	fence_all_threads(scopes);
	for (uint64_t looks = 0; !try_to_settle(scopes); looks++)
		if (looks >= EAGER_LOOKS)
			usleep(least(looks, MAX_NAP_US));
}

/* If none is, nobody holds an object whose word the caller has made BUSY. */
bool scopes_any_open(struct scopes *scopes)
{
	bool open;

	fence_all_threads(scopes);
	pthread_mutex_lock(&scopes->lock);
	open = any_older(scopes, UINT64_MAX);
	pthread_mutex_unlock(&scopes->lock);
	return open;
}

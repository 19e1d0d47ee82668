/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_EVICTOR_H
#define FARMEM_EVICTOR_H

#include <linux/wait.h>

#include "evict/hand.h"

#define FARMEM_MAX_EVICTORS 4

/* Whether the hand or Linux should free memory next; see reclaim.c. */
struct farmem_balance {
	enum {
		FARMEM_TAKE_ANON,
		FARMEM_TAKE_CACHE,
		FARMEM_TAKE_ANY
	} take;
	unsigned long decided;
	unsigned long anon_refaults;
	unsigned long file_refaults;
};

struct farmem_evictor {
	struct work_struct work;
	struct farmem_attachment *att;
	struct farmem_pipeline *pipeline; /* while it runs; changed under @demands_lock */
	struct farmem_balance balance;
	unsigned int fruitless; /* batches in a row */
	u64 fruitful_lap; /* of the hand, when the evictor began or last freed a page */
};

/* Each attachment has its own evictors, so one that thrashes or stalls holds up no other. */
struct farmem_evictors {
	unsigned long running; /* a bit for each */
	unsigned long stalled_until; /* in jiffies, if @stall */
	unsigned long stall;

	spinlock_t demands_lock ____cacheline_aligned;
	struct list_head demands;

	struct farmem_evictor evictor[FARMEM_MAX_EVICTORS];
	struct farmem_hand hand;
	struct farmem_hand node_hand;
	u32 spill_from; /* @node_hand found nothing, and rests until this scan */
};

/* What a thread waits for. */
enum farmem_wait_reason {
	FARMEM_WAIT_ROOM, /* under the budget, by whatever means */
	FARMEM_WAIT_CHARGE, /* under a limit of Linux's, which it will meet again */
	FARMEM_WAIT_EXACT, /* an operator's figure for memory.reclaim */
};

/*
 * What room under the budget is wanted for. If the cgroup is already over its budget, a fault or a
 * prefetch waits only for as many pages as it asked for, and the other two give up.
 */
enum farmem_room_user {
	FARMEM_ROOM_FAULT, /* its wait counts as a stall */
	FARMEM_ROOM_PREFETCH,
	FARMEM_ROOM_THP_PREFETCH,
	FARMEM_ROOM_PROMOTION, /* needs no charge, and leaves faults half of the headroom */
};

/**
 * farmem_evictors_init() - set up an attachment's evictors and their hands
 * @att: the attachment
 *
 * Context: Any, before @att is in use.
 */
void farmem_evictors_init(struct farmem_attachment *att);

/**
 * farmem_evictors_stop() - stop the evictors for good
 * @att: an attachment that is closing
 *
 * Context: Sleeps until they have finished.
 */
void farmem_evictors_stop(struct farmem_attachment *att);

/**
 * farmem_evictors_bytes() - measure the memory that the running evictors use
 * @att: the attachment
 *
 * Context: Any. Takes no lock.
 * Return: The size of their pipelines, in bytes.
 */
size_t farmem_evictors_bytes(struct farmem_attachment *att);

/**
 * farmem_evictors_kick() - start an evictor if the room is less than the headroom
 * @att: the attachment
 *
 * No evictor starts while they rest after a failure, or if @att is closing.
 *
 * Context: Does not sleep. Cheap enough for the fault path.
 * Return: farmem_room(), which is negative if @att is over its budget.
 */
long farmem_evictors_kick(struct farmem_attachment *att);

/**
 * farmem_evictors_wait() - have the evictors free pages, and wait for them
 * @att: the attachment
 * @target: the cgroup that the pages must leave
 * @pages: how many to wait for
 * @reason: the kind of limit, which decides whether a demotion counts
 *
 * Context: Sleeps killably, for about a second at most. Takes demands_lock.
 * Return: The pages freed meanwhile. 0 means that the evictors cannot help.
 */
unsigned long farmem_evictors_wait(struct farmem_attachment *att, struct mem_cgroup *target,
				   unsigned long pages, enum farmem_wait_reason reason);

/**
 * farmem_wait_for_room() - wait until some pages fit under the budget
 * @att: the attachment
 * @pages: how many the caller is about to bring in
 * @user: what they are for, which decides how much to wait for
 *
 * Context: May sleep, as farmem_evictors_wait() does. The fault's lock may be held.
 * Return: True if there was room, or if the evictors freed as much as the caller waited for.
 */
bool farmem_wait_for_room(struct farmem_attachment *att, long pages, enum farmem_room_user user);

/**
 * farmem_evictors_credit() - tell the waiters that pages were uncharged
 * @att: the attachment
 * @target: the cgroup that they were freed for, or NULL
 * @pages: how many
 *
 * Waiters that now have enough are woken.
 *
 * Context: Process context. Does not sleep. Takes demands_lock.
 */
void farmem_evictors_credit(struct farmem_attachment *att, struct mem_cgroup *target,
			    unsigned long pages);

/**
 * farmem_evictors_credit_room() - tell the waiters that pages were demoted
 * @att: the attachment
 * @pages: how many
 *
 * The pages are still charged, so they count only for FARMEM_WAIT_ROOM.
 *
 * Context: Process context. Does not sleep. Takes demands_lock.
 */
void farmem_evictors_credit_room(struct farmem_attachment *att, unsigned long pages);

/**
 * farmem_evictors_release_waiters() - wake every thread in farmem_evictors_wait()
 * @att: the attachment
 *
 * Context: Process context. Does not sleep. Takes demands_lock.
 */
void farmem_evictors_release_waiters(struct farmem_attachment *att);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_EVICTOR_H
#define FARMEM_EVICTOR_H

#include <linux/wait.h>

#include "core/budget.h"
#include "evict/hand.h"

#define FARMEM_MAX_ASKERS 16
/* Allocations wait once a cgroup is so many pages over farmem's own limit. */
#define FARMEM_OVERDRAFT 256L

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
	unsigned long taken; /* by Linux; halved at each decision */
};

struct farmem_evictor {
	struct work_struct work;
	struct farmem_attachment *att;
	struct farmem_pipeline *pipeline; /* while it runs; changed under @demands_lock */
	unsigned int promised; /* the size of the batch that it has set out to gather, or 0 */
	struct farmem_balance balance;
	unsigned int fruitless; /* batches in a row */
	u64 fruitful_lap; /* of the hand, when the evictor began or last freed a page */
};

/* Each attachment has its own evictors, so one that thrashes or stalls holds up no other. */
struct farmem_evictors {
	unsigned long running; /* a bit for each */
	unsigned long stalled_until; /* in jiffies, if @stall */
	unsigned long stall;
	unsigned long children_tended; /* in jiffies */
	int nid; /* where they start: the node of the last thread that woke them, or waited */

	/*
	 * Both tables have cgroups by their short ids, at that id modulo their size, and take no
	 * lock. An asker that loses its place to another asks again at its next fault or charge.
	 */
	unsigned short askers[FARMEM_MAX_ASKERS];
	struct farmem_hopeless {
		unsigned short id;
		unsigned long since; /* in jiffies */
	} hopeless[FARMEM_MAX_ASKERS];

	spinlock_t demands_lock ____cacheline_aligned;
	struct list_head demands;
	unsigned int last_asker;

	struct farmem_evictor evictor[FARMEM_MAX_EVICTORS];
	struct farmem_hand hand;
	struct farmem_hand node_hand;
	u32 spill_from; /* @node_hand found nothing, and rests until this scan */
};

/* What a thread waits for. */
enum farmem_wait_reason {
	FARMEM_WAIT_ROOM, /* before it meets a limit, or after it has passed farmem's own */
	FARMEM_WAIT_CHARGE, /* under a limit of Linux's, which it will meet again */
	FARMEM_WAIT_EXACT, /* an operator's figure for memory.reclaim */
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
 * farmem_evictors_kick() - have the evictors restore the headroom that a cgroup lacks, if any
 * @att: the attachment
 * @memcg: a cgroup in it, which is to pay
 *
 * No evictor starts while they rest after a failure, or if @att is closing.
 *
 * Context: Any context but an interrupt. Cheap enough for the fault path.
 * Return: farmem_margin().
 */
struct farmem_margin farmem_evictors_kick(struct farmem_attachment *att, struct mem_cgroup *memcg);

/**
 * farmem_evictors_tend() - have the evictors restore headroom that nobody is asking for
 * @att: the attachment
 * @thoroughly: check the limits of the cgroups below it, even if that was done a moment ago
 *
 * This also resumes the work that was left because of a cpu.max.
 *
 * Context: May sleep.
 * Return: True if the evictors may have work to do, now or after such a rest.
 */
bool farmem_evictors_tend(struct farmem_attachment *att, bool thoroughly);

/**
 * farmem_evictors_wait() - have the evictors free pages, and wait for them
 * @att: the attachment
 * @target: the cgroup that the pages must leave
 * @payer: the cgroup that pays for the work
 * @pages: how many to wait for
 * @reason: the kind of limit, which decides whether a demotion counts
 *
 * Context: Sleeps killably, and takes demands_lock. Gives up after a second, not counting the time
 * for which the evictors serve earlier waiters, nor up to 5 s for which @payer is over its cpu.max.
 * A worker does not wait for a payer that is.
 * Return: The pages freed meanwhile. 0 means that the evictors cannot help.
 */
unsigned long farmem_evictors_wait(struct farmem_attachment *att, struct mem_cgroup *target,
				   struct mem_cgroup *payer, unsigned long pages,
				   enum farmem_wait_reason reason);

/**
 * farmem_evictors_credit() - tell the waiters that pages were uncharged
 * @att: the attachment
 * @source: the lowest cgroup that they are known to have left
 * @pages: how many
 *
 * Waiters that now have enough are woken.
 *
 * Context: Process context. Does not sleep. Takes demands_lock.
 */
void farmem_evictors_credit(struct farmem_attachment *att, struct mem_cgroup *source,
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

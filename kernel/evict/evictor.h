/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_EVICTOR_H
#define FARMEM_EVICTOR_H

#include <linux/wait.h>
#include <linux/workqueue.h>

#include "evict/hand.h"

#define FARMEM_MAX_EVICTORS 4

struct farmem_attachment;
struct mem_cgroup;

/* Whether the hand or Linux should free memory next. reclaim.c */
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

/* Each attachment has its own, so one that thrashes or stalls holds up no other. */
struct farmem_evictors {
	unsigned long running; /* a bit for each */
	unsigned long stalled_until; /* in jiffies, if @stall */
	unsigned long stall;

	spinlock_t demands_lock ____cacheline_aligned;
	struct list_head demands;

	struct farmem_evictor evictor[FARMEM_MAX_EVICTORS];
	struct farmem_hand hand;
	struct farmem_hand node_hand;
	u32 spill_from; /* that hand found nothing, and rests until this scan */
};

/* What a thread waits for. */
enum farmem_wait_reason {
	FARMEM_WAIT_ROOM, /* under the budget, by whatever means */
	FARMEM_WAIT_CHARGE, /* under a limit of Linux's, which it will meet again */
	FARMEM_WAIT_EXACT, /* an operator's figure for memory.reclaim */
};

/*
 * Who wants room under the budget. If the cgroup is over its budget, the first two wait only for
 * as many pages as they will use, and the others give up, since the room is needed for that.
 */
enum farmem_room_user {
	FARMEM_ROOM_FAULT, /* its wait counts as a stall */
	FARMEM_ROOM_PREFETCH,
	FARMEM_ROOM_THP_PREFETCH,
	FARMEM_ROOM_PROMOTION, /* needs no charge, and leaves faults half of the headroom */
};

void farmem_evictors_init(struct farmem_attachment *att);
void farmem_evictors_stop(struct farmem_attachment *att);
size_t farmem_evictors_bytes(struct farmem_attachment *att);

long farmem_evictors_kick(struct farmem_attachment *att);
unsigned long farmem_evictors_wait(struct farmem_attachment *att, struct mem_cgroup *target,
				   unsigned long pages, enum farmem_wait_reason reason);
bool farmem_wait_for_room(struct farmem_attachment *att, long pages, enum farmem_room_user user);
void farmem_evictors_credit(struct farmem_attachment *att, struct mem_cgroup *target,
			    unsigned long pages);
void farmem_evictors_credit_room(struct farmem_attachment *att, unsigned long pages);
void farmem_evictors_release_waiters(struct farmem_attachment *att);

#endif

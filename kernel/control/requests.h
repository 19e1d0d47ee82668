/* SPDX-License-Identifier: GPL-2.0 */
/* The ranges that policies want fetched or evicted, and that no thread is waiting for. */
#ifndef FARMEM_REQUESTS_H
#define FARMEM_REQUESTS_H

#include <linux/list.h>
#include <linux/spinlock.h>
#include <linux/workqueue.h>

#include "fault/prefetch.h"

/* A range that a policy wants fetched or evicted. */
struct farmem_request {
	struct list_head node;
	struct farmem_range range;
	bool evict;
};

struct farmem_requests {
	struct farmem_attachment *att;
	spinlock_t lock;
	struct list_head queue;
	unsigned int nr;
	struct delayed_work work;

	/* The worker's own. */
	struct list_head left; /* for later; they count in @nr */
	unsigned int nr_left;
	unsigned long retry_at; /* in jiffies */
};

/**
 * farmem_requests_init() - set up an attachment's request queue
 * @att: the attachment
 *
 * Context: Any, before @att is in use.
 */
void farmem_requests_init(struct farmem_attachment *att);

/**
 * farmem_request_queue() - queue a range for the worker to fetch or evict
 * @att: the attachment
 * @request: is copied, and the copy takes its own reference to the space
 *
 * Context: Process context. Does not sleep. Takes the queue's spinlock, so not from an interrupt.
 * Return: 0, or -EBUSY if the queue is full, memory is short or @att is closing.
 */
int farmem_request_queue(struct farmem_attachment *att, const struct farmem_request *request);

/**
 * farmem_requests_stop() - stop the worker for good, and drop the queued requests
 * @att: an attachment that is closing
 *
 * Context: Sleeps until the worker has finished.
 */
void farmem_requests_stop(struct farmem_attachment *att);

#endif

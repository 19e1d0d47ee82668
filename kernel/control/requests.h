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
	struct work_struct work;
};

void farmem_requests_init(struct farmem_attachment *att);
int farmem_request_queue(struct farmem_attachment *att, const struct farmem_request *request);
void farmem_requests_stop(struct farmem_attachment *att);

#endif

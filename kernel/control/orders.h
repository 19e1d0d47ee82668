/* SPDX-License-Identifier: GPL-2.0 */
/* Checking what a policy or an agent asks to have fetched or evicted, and queueing it. */
#ifndef FARMEM_ORDERS_H
#define FARMEM_ORDERS_H

#include "control/requests.h"

/**
 * farmem_order_range() - check a range, and queue it
 * @att: the attachment
 * @pid: the process
 * @request: the range, without its space; is used up
 * @urgent: a short prefetch goes before the background requests, even if @pid is not running
 *
 * A request that is refused is counted.
 *
 * Context: Process context. Does not sleep.
 * Return: 0, -EINVAL, -ESRCH if @pid is not the attachment's, or -EBUSY if the queue is full.
 */
int farmem_order_range(struct farmem_attachment *att, u32 pid, struct farmem_request *request,
		       bool urgent);

/**
 * farmem_order_list() - check a list of scattered pages, and queue their prefetch
 * @att: the attachment
 * @pid: the process
 * @addresses: one in each page, the most urgent first
 * @size: of @addresses, in bytes
 *
 * Context: Process context. Does not sleep.
 * Return: As farmem_order_range().
 */
int farmem_order_list(struct farmem_attachment *att, u32 pid, const u64 *addresses, size_t size);

/**
 * farmem_order_drop() - count a request that is out of range
 * @att: the attachment
 * @err: why it is refused
 *
 * Context: Any context.
 * Return: @err.
 */
static inline int farmem_order_drop(struct farmem_attachment *att, int err)
{
	farmem_count(att, dropped_requests, 1);
	return err;
}

#endif

// SPDX-License-Identifier: GPL-2.0
/*
 * A queue pair for one-sided transfers, and the ring that remembers them.
 *
 * A work request's id is the ring position after its last page. Only the last of
 * a chain asks for a completion, which then vouches for all before it.
 */
#include <linux/delay.h>
#include <linux/slab.h>

#include "pool.h"

#define MAX_SGES 16
#define POLL_BATCH 4

static const struct {
	u32 depth; /* a power of two */
	u32 chain;
} shapes[FR_NR_QUEUE_CLASSES] = {
	[FR_QUEUE_DEMAND] = { 128, 16 },
	[FR_QUEUE_BULK] = { 512, 64 },
	[FR_QUEUE_WRITE] = { 1024, 256 },
};

static struct fr_server *server_of(struct fr_queue *queue)
{
	return queue->endpoint.server;
}

static enum dma_data_direction direction(struct fr_queue *queue)
{
	return queue->class == FR_QUEUE_WRITE ? DMA_TO_DEVICE : DMA_FROM_DEVICE;
}

static bool is_empty(struct fr_queue *queue)
{
	return READ_ONCE(queue->head) == READ_ONCE(queue->tail);
}

static bool is_full(struct fr_queue *queue)
{
	return READ_ONCE(queue->head) - READ_ONCE(queue->tail) >= queue->depth;
}

static void schedule_reap(struct fr_queue *queue)
{
	queue_work(server_of(queue)->pool->io_wq, &queue->reap);
}

static void handle_interrupt(struct ib_cq *cq, void *queue)
{
	schedule_reap(queue);
}

static void arm_locked(struct fr_queue *queue)
{
	if (queue->cq && !is_empty(queue) &&
	    ib_req_notify_cq(queue->cq, IB_CQ_NEXT_COMP | IB_CQ_REPORT_MISSED_EVENTS))
		schedule_reap(queue);
}

/* From here on, what is in the ring completes without anybody polling. */
void fr_queue_arm(struct fr_queue *queue)
{
	guard(spinlock)(&queue->lock);
	arm_locked(queue);
}

static void poll_locked(struct fr_queue *queue)
{
	struct ib_wc wcs[POLL_BATCH];
	int n;

	do {
		n = ib_poll_cq(queue->cq, POLL_BATCH, wcs);
		for (int i = 0; i < n; i++) {
			if (wcs[i].status != IB_WC_SUCCESS)
				fr_server_fail(server_of(queue), -EIO);
			else if (queue->succeeded == queue->completed)
				queue->succeeded = wcs[i].wr_id;
			queue->completed = wcs[i].wr_id;
		}
	} while (n == POLL_BATCH);
}

/* Drops the lock around each transfer, whose checksum and callback take a while. */
static void retire_locked(struct fr_queue *queue)
{
	while (queue->tail != queue->completed) {
		struct fr_transfer transfer = queue->ring[queue->tail & (queue->depth - 1)];
		bool succeeded = (s32)(queue->succeeded - queue->tail) > 0;

		ib_dma_unmap_page(server_of(queue)->pd->device, transfer.dma, PAGE_SIZE,
				  direction(queue));
		WRITE_ONCE(queue->tail, queue->tail + 1);
		spin_unlock(&queue->lock);
		fr_io_transferred(&transfer, succeeded);
		spin_lock(&queue->lock);
	}
	/* Sleepers enter the wait queue under the lock, so no barrier is needed. */
	if (waitqueue_active(&queue->space) && !is_full(queue))
		wake_up_all(&queue->space);
}

void fr_queue_reap(struct fr_queue *queue)
{
	guard(spinlock)(&queue->lock);
	if (queue->cq)
		poll_locked(queue);
	retire_locked(queue);
}

static void reap_work(struct work_struct *work)
{
	struct fr_queue *queue = container_of(work, struct fr_queue, reap);

	fr_queue_reap(queue);
	fr_queue_arm(queue);
}

/* Once a tick. Ticks are counted, not time, which also passes while this machine is paused. */
bool fr_queue_stalled(struct fr_queue *queue)
{
	u32 tail = READ_ONCE(queue->tail);

	if (is_empty(queue) || tail != queue->watched_tail) {
		queue->watched_tail = tail;
		queue->stalled_ticks = 0;
		return false;
	}
	/* It may be the poller that is held up, not the server. */
	schedule_reap(queue);
	return ++queue->stalled_ticks >= FR_STALL_TICKS;
}

static void post_locked(struct fr_queue *queue)
{
	struct ib_send_wr *last;
	int err;

	if (!queue->nr_wrs)
		return;
	last = &queue->wrs[queue->nr_wrs - 1].wr;
	last->next = NULL;
	last->send_flags = IB_SEND_SIGNALED;
	queue->nr_wrs = 0;
	queue->nr_sges = 0;

	/* Some of the chain may have been taken, so only closing the queue can fail it. */
	err = ib_post_send(queue->endpoint.id->qp, &queue->wrs[0].wr, NULL);
	if (err) {
		queue->accepting = false;
		fr_server_fail(server_of(queue), err);
	}
}

void fr_chain_post(struct fr_chain *chain)
{
	struct fr_queue *queue = chain->queue;

	if (!queue)
		return;
	post_locked(queue);
	if (!chain->polled)
		arm_locked(queue);
	spin_unlock(&queue->lock);
	chain->queue = NULL;
}

static void await_space_locked(struct fr_queue *queue)
{
	DEFINE_WAIT(wait);

	post_locked(queue);
	arm_locked(queue);
	while (queue->accepting && is_full(queue)) {
		prepare_to_wait(&queue->space, &wait, TASK_UNINTERRUPTIBLE);
		spin_unlock(&queue->lock);
		schedule();
		spin_lock(&queue->lock);
	}
	finish_wait(&queue->space, &wait);
}

/* The request that covers @address: the last one, if that is where it ends. */
static struct ib_rdma_wr *request_for(struct fr_queue *queue, u64 address, u32 rkey)
{
	struct ib_rdma_wr *next = &queue->wrs[queue->nr_wrs];

	if (queue->nr_wrs) {
		struct ib_rdma_wr *last = next - 1;

		if (last->rkey == rkey && last->wr.num_sge < queue->max_sges &&
		    last->remote_addr + last->wr.num_sge * PAGE_SIZE == address)
			return last;
		last->wr.next = &next->wr;
	}
	*next = (struct ib_rdma_wr){
		.wr.opcode = queue->class == FR_QUEUE_WRITE ? IB_WR_RDMA_WRITE : IB_WR_RDMA_READ,
		.wr.sg_list = &queue->sges[queue->nr_sges],
		.remote_addr = address,
		.rkey = rkey,
	};
	queue->nr_wrs++;
	return next;
}

/* Sleeps while the ring is full. Unless it fails, fr_io_transferred() follows. */
int fr_chain_add(struct fr_chain *chain, struct fr_queue *queue, const struct fr_transfer *transfer,
		 u64 address, u32 rkey)
{
	struct fr_transfer *entry;
	struct ib_rdma_wr *request;
	struct ib_pd *pd;

	if (chain->queue != queue) {
		fr_chain_post(chain);
		spin_lock(&queue->lock);
		chain->queue = queue;
	}
	if (queue->nr_sges == shapes[queue->class].chain)
		post_locked(queue);
	if (is_full(queue))
		await_space_locked(queue);
	if (!queue->accepting)
		return -ENOTCONN;

	pd = server_of(queue)->pd;
	entry = &queue->ring[queue->head & (queue->depth - 1)];
	*entry = *transfer;
	entry->dma = ib_dma_map_page(pd->device, transfer->io->pages[transfer->index].page, 0,
				     PAGE_SIZE, direction(queue));
	if (ib_dma_mapping_error(pd->device, entry->dma))
		return -ENOMEM;
	WRITE_ONCE(queue->head, queue->head + 1);

	request = request_for(queue, address, rkey);
	request->wr.wr_id = queue->head;
	request->wr.num_sge++;
	queue->sges[queue->nr_sges++] = (struct ib_sge){
		.addr = entry->dma,
		.length = PAGE_SIZE,
		.lkey = pd->local_dma_lkey,
	};
	return 0;
}

static int create_cq(struct fr_queue *queue, struct ib_device *device, u32 number)
{
	struct ib_cq_init_attr attributes = {
		.cqe = queue->depth + 1,
		.comp_vector = number % device->num_comp_vectors,
	};
	struct ib_cq *cq = ib_create_cq(device, handle_interrupt, NULL, queue, &attributes);

	if (IS_ERR(cq))
		return PTR_ERR(cq);
	guard(spinlock)(&queue->lock);
	queue->cq = cq;
	return 0;
}

/* Even after an error, the caller owes fr_queue_close(). */
int fr_queue_open(struct fr_queue *queue, u32 number)
{
	struct ib_device *device = server_of(queue)->pd->device;
	struct ib_qp_cap cap = { .max_send_wr = queue->depth, .max_recv_wr = 1, .max_recv_sge = 1 };
	struct wire_join join;
	int err;

	err = fr_session_sign_join(server_of(queue), number, &join) ?:
		      fr_endpoint_resolve(&queue->endpoint);
	if (err)
		return err;
	if (queue->endpoint.id->device != device)
		return -EXDEV;

	queue->max_sges = min(device->attrs.max_send_sge, MAX_SGES);
	if (queue->class != FR_QUEUE_WRITE)
		queue->max_sges = clamp_t(u32, device->attrs.max_sge_rd, 1, queue->max_sges);
	cap.max_send_sge = queue->max_sges;
	err = create_cq(queue, device, number) ?:
		      fr_endpoint_connect(&queue->endpoint, queue->cq, cap, &join.header);
	if (err)
		return err;

	guard(spinlock)(&queue->lock);
	queue->accepting = true;
	return 0;
}

/* Has the device flush the ring, so that reads fall over long before the queue is closed. */
void fr_queue_stop(struct fr_queue *queue)
{
	scoped_guard(spinlock, &queue->lock)
		queue->accepting = false;
	wake_up_all(&queue->space);
	fr_endpoint_disconnect(&queue->endpoint);
	fr_queue_arm(queue);
}

void fr_queue_await_flush(struct fr_queue *queue, unsigned long deadline)
{
	while (!is_empty(queue) && time_before(jiffies, deadline))
		fsleep(1000);
}

void fr_queue_close(struct fr_queue *queue)
{
	struct ib_cq *cq = queue->cq;

	scoped_guard(spinlock, &queue->lock)
		queue->cq = NULL;
	fr_endpoint_destroy_qp(&queue->endpoint);

	/* Only now is it certain that the device leaves the remaining pages alone. */
	scoped_guard(spinlock, &queue->lock) {
		queue->completed = queue->head;
		retire_locked(queue);
		queue->succeeded = queue->head;
	}
	if (cq)
		ib_destroy_cq(cq);
	cancel_work_sync(&queue->reap);
	fr_endpoint_release(&queue->endpoint);
}

/* Even after an error, the caller owes fr_queue_exit(). */
int fr_queue_init(struct fr_queue *queue, struct fr_server *server, enum fr_queue_class class)
{
	spin_lock_init(&queue->lock);
	init_waitqueue_head(&queue->space);
	INIT_WORK(&queue->reap, reap_work);
	queue->endpoint.server = server;
	queue->class = class;
	queue->depth = shapes[class].depth;
	queue->ring = kvcalloc(queue->depth, sizeof(*queue->ring), GFP_KERNEL);
	queue->wrs = kvcalloc(shapes[class].chain, sizeof(*queue->wrs), GFP_KERNEL);
	queue->sges = kvcalloc(shapes[class].chain, sizeof(*queue->sges), GFP_KERNEL);
	return queue->ring && queue->wrs && queue->sges ? 0 : -ENOMEM;
}

void fr_queue_exit(struct fr_queue *queue)
{
	kvfree(queue->sges);
	kvfree(queue->wrs);
	kvfree(queue->ring);
}

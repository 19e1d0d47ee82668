// SPDX-License-Identifier: GPL-2.0
/* The pool's end of a queue: adding transfers to its ring, and retiring those that have ended. */
#include <linux/delay.h>
#include <linux/slab.h>

#include "pool.h"

static const u32 depths[FR_NR_QUEUE_CLASSES] = {
	[FR_QUEUE_DEMAND] = 128,
	[FR_QUEUE_BULK] = 1024,
	[FR_QUEUE_WRITE] = 1024,
};

static const struct fr_transport *transport_of(struct fr_queue *queue)
{
	return queue->link->transport;
}

static bool is_empty(struct fr_queue *queue)
{
	return READ_ONCE(queue->head) == READ_ONCE(queue->tail);
}

static bool is_full(struct fr_queue *queue)
{
	return READ_ONCE(queue->head) - READ_ONCE(queue->tail) >= queue->depth;
}

/* From here on, what is in the ring completes without anybody polling. */
void fr_queue_arm(struct fr_queue *queue)
{
	transport_of(queue)->arm(queue);
}

/* Drops the lock around each transfer, whose checksum and callback take a while. */
static void retire_locked(struct fr_queue *queue)
{
	while (queue->tail != queue->completed) {
		struct fr_transfer transfer = *fr_queue_at(queue, queue->tail);
		bool succeeded = (s32)(queue->succeeded - queue->tail) > 0;

		WRITE_ONCE(queue->tail, queue->tail + 1);
		spin_unlock(&queue->lock);
		if (likely(transfer.io))
			fr_io_transferred(&transfer, succeeded);
		else
			fr_probe_transferred(fr_link_server(queue->link), succeeded);
		spin_lock(&queue->lock);
	}
	/* Sleepers enter the wait queue under the lock, so no barrier is needed. */
	if (waitqueue_active(&queue->space) && !is_full(queue))
		wake_up_all(&queue->space);
}

void fr_queue_reap(struct fr_queue *queue)
{
	transport_of(queue)->poll(queue);
	/* Whoever else moves @completed goes on to retire, or notifies. */
	if (READ_ONCE(queue->tail) == data_race(queue->completed))
		return;
	guard(spinlock)(&queue->lock);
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
	fr_queue_notify(queue);
	return ++queue->stalled_ticks >= FR_STALL_TICKS;
}

static void unlock_and_send(struct fr_queue *queue, bool polled)
{
	WRITE_ONCE(queue->cpu, smp_processor_id());
	spin_unlock(&queue->lock);
	transport_of(queue)->send(queue);
	if (!polled)
		fr_queue_arm(queue);
}

void fr_chain_post(struct fr_chain *chain)
{
	if (chain->queue)
		unlock_and_send(chain->queue, chain->polled);
	chain->queue = NULL;
}

static void await_space_locked(struct fr_queue *queue)
{
	DEFINE_WAIT(wait);

	unlock_and_send(queue, false);
	spin_lock(&queue->lock);
	while (queue->accepting && is_full(queue)) {
		prepare_to_wait(&queue->space, &wait, TASK_UNINTERRUPTIBLE);
		spin_unlock(&queue->lock);
		schedule();
		spin_lock(&queue->lock);
	}
	finish_wait(&queue->space, &wait);
}

/* Sleeps while the ring is full. Unless it fails, fr_io_transferred() follows. */
int fr_chain_add(struct fr_chain *chain, struct fr_queue *queue, const struct fr_transfer *transfer)
{
	if (chain->queue != queue) {
		fr_chain_post(chain);
		spin_lock(&queue->lock);
		chain->queue = queue;
	}
	if (is_full(queue))
		await_space_locked(queue);
	if (!queue->accepting)
		return -ENOTCONN;
	*fr_queue_at(queue, queue->head) = *transfer;
	WRITE_ONCE(queue->head, queue->head + 1);
	return 0;
}

/* Even after an error, the caller owes fr_queue_stop() and fr_queue_close(). */
int fr_queue_open(struct fr_queue *queue, u32 number)
{
	struct wire_join join;
	int err;

	err = fr_session_sign_join(fr_link_server(queue->link), number, &join) ?:
		      transport_of(queue)->open(queue, &join);
	if (err)
		return err;
	guard(spinlock)(&queue->lock);
	queue->accepting = true;
	return 0;
}

/* Has the transport flush the ring, so that reads fall over long before the queue is closed. */
void fr_queue_stop(struct fr_queue *queue)
{
	scoped_guard(spinlock, &queue->lock)
		queue->accepting = false;
	wake_up_all(&queue->space);
	transport_of(queue)->stop(queue);
	fr_queue_arm(queue);
}

void fr_queue_await_flush(struct fr_queue *queue, unsigned long deadline)
{
	while (!is_empty(queue) && time_before(jiffies, deadline))
		fsleep(1000);
}

void fr_queue_close(struct fr_queue *queue)
{
	transport_of(queue)->close(queue);
	scoped_guard(spinlock, &queue->lock) {
		queue->completed = queue->head;
		retire_locked(queue);
		queue->succeeded = queue->head;
	}
	cancel_work_sync(&queue->reap);
}

/* Even after an error, the caller owes fr_queue_exit(). */
int fr_queue_init(struct fr_queue *queue, struct fr_server *server, enum fr_queue_class class,
		  int cpu)
{
	spin_lock_init(&queue->lock);
	init_waitqueue_head(&queue->space);
	INIT_WORK(&queue->reap, reap_work);
	queue->link = &server->link;
	queue->wq = server->pool->io_wq;
	queue->class = class;
	queue->cpu = cpu;
	queue->depth = depths[class];
	queue->ring =
		kvcalloc_node(queue->depth, sizeof(*queue->ring), GFP_KERNEL, cpu_to_node(cpu));
	return transport_of(queue)->queue_init(queue) ?: queue->ring ? 0 : -ENOMEM;
}

/* Does nothing to a queue that is all zeros. */
void fr_queue_exit(struct fr_queue *queue)
{
	if (queue->link)
		transport_of(queue)->queue_exit(queue);
	kvfree(queue->ring);
}

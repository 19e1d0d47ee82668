/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the pool needs from a network: a link to each server for control messages, and queues that
 * move pages. The pool decides what is sent, and when a server has failed.
 *
 * A transport may be a module of its own. It then uses no symbol of farmem.ko, which can therefore
 * be unloaded first: all that it needs is in this header.
 */
#ifndef FARMEM_POOL_TRANSPORT_H
#define FARMEM_POOL_TRANSPORT_H

#include <linux/mm_types.h>
#include <linux/socket.h>
#include <linux/spinlock.h>
#include <linux/topology.h>
#include <linux/wait.h>
#include <linux/workqueue.h>

#include "common/protocol/wire.h"

/* Raise it with any change to this header's structures, or to what they mean. */
#define FR_TRANSPORT_VERSION 1

/* The control connection to one server. It is made and broken many times. */
struct fr_link {
	const struct fr_transport *transport;
	void *private; /* the transport's */

	struct sockaddr_storage address;
	int tos; /* the IP header's type of service, or -1 for the system's default */
	unsigned long timeout; /* in jiffies, for each step of ->connect() and ->open() */
	union wire_message *request, *reply; /* from kmalloc() */

	/*
	 * Any context. Reports that the link or an open queue is broken. The pool sets @error,
	 * wakes @wait, and soon closes all the queues and the link.
	 */
	void (*fail)(struct fr_link *link, int error);
	int error; /* the first since the latest ->connect() began; it ends every wait */
	wait_queue_head_t wait;
};

/* One page on its way to or from a server. */
struct fr_transfer {
	struct page *page;
	u64 address; /* on the server: the chunk's address plus the page's offset */
	u32 rkey; /* the chunk's */
	u32 chunk; /* its id */
	u32 offset; /* in the chunk, in bytes */

	/* The pool's. */
	u32 index; /* in @io */
	u32 checksum;
	struct farmem_io *io;
	struct fr_replica *replica; /* on which it holds a reference */
};

enum fr_queue_class {
	FR_QUEUE_DEMAND, /* reads of one page */
	FR_QUEUE_BULK, /* other reads */
	FR_QUEUE_WRITE,
	FR_NR_QUEUE_CLASSES,
};

/*
 * A ring of transfers, which end in order. The pool adds them at @head. The transport sends them,
 * and moves @completed. The pool retires them at @tail. Positions wrap around at 2^32, and
 *
 *	tail <= succeeded <= completed <= head
 *
 * The entries from @completed up to @head do not change, so the transport may use them without
 * the lock. A queue outlives its connections: a pointer to it is good as long as the pool is.
 */
struct fr_queue {
	spinlock_t lock; /* never taken in an interrupt or a softirq */
	u32 tail, succeeded, completed, head;
	u32 depth; /* a power of two */
	struct fr_transfer *ring;
	enum fr_queue_class class;
	int cpu; /* that added transfers last; before that, one that is going to */
	struct fr_link *link;
	void *private; /* the transport's */

	/* The pool's. */
	bool accepting;
	wait_queue_head_t space;
	struct workqueue_struct *wq;
	struct work_struct reap;
	u32 watched_tail, stalled_ticks;
} ____cacheline_aligned;

/*
 * All operations may sleep. Except for the two that initialize, they run while memory is short, and
 * must not wait for reclaim's I/O. An error is a negative errno; uapi/farmem_rdma.h lists those
 * that farmemctl can explain.
 */
struct fr_transport {
	u32 version; /* FR_TRANSPORT_VERSION; it stays first */

	/* Set and free @private. An exit also follows an init that failed. */
	int (*link_init)(struct fr_link *link);
	void (*link_exit)(struct fr_link *link);
	int (*queue_init)(struct fr_queue *queue);
	void (*queue_exit)(struct fr_queue *queue);

	/*
	 * Connects, and sends @request, a WIRE_HELLO. Returns the length of the answer, which it
	 * has put in @reply. ->disconnect() follows even an error.
	 */
	int (*connect)(struct fr_link *link);

	/* No queue is open, and no other call on the link is under way. It may be unconnected. */
	void (*disconnect)(struct fr_link *link);

	/* Sends @request. The previous one has had its reply. */
	int (*request)(struct fr_link *link);

	/*
	 * Returns the length of the reply, which is then in @reply and no longer changes. Returns
	 * -EAGAIN after @timeout jiffies without one, and may then be called again.
	 */
	int (*await_reply)(struct fr_link *link, unsigned long timeout);

	/*
	 * Connects an empty queue, with @join as its first message. Other queues may be in use, so
	 * an error is only returned, and does not fail the link. ->close() follows even an error.
	 */
	int (*open)(struct fr_queue *queue, const struct wire_join *join);

	/* Breaks the connection, if there is one, without waiting for the server. */
	void (*stop)(struct fr_queue *queue);

	/*
	 * After ->stop(). Once it returns, nothing touches the ring's pages or moves @completed,
	 * and the pool fails the transfers that are left.
	 */
	void (*close)(struct fr_queue *queue);

	/*
	 * The data path. These three run without the queue's lock, on many CPUs at once, and also
	 * while the queue is being closed or is closed. They sleep only briefly.
	 *
	 * ->send() starts on the transfers that the pool has added. What it cannot send now, it
	 * sends from a later ->poll().
	 *
	 * ->poll() calls fr_queue_complete() for those that have ended. A write has succeeded when
	 * the page is in the server's memory, where a read on any other queue would find it.
	 *
	 * ->arm() makes sure that fr_queue_notify() is called when ->poll() has something to do.
	 * It is left out while a thread is spinning on ->poll().
	 */
	void (*send)(struct fr_queue *queue);
	void (*poll)(struct fr_queue *queue);
	void (*arm)(struct fr_queue *queue);

	/*
	 * Optional, and under the same rules. Sleeps until ->poll() has something to do, or until
	 * the queue's @completed is no longer @completed, but for two jiffies at most.
	 */
	void (*wait)(struct fr_queue *queue, u32 completed);
};

extern const struct fr_transport farmem_rdma_transport; /* in farmem_rdma.ko */
extern const struct fr_transport farmem_tcp_transport;

static inline struct fr_transfer *fr_queue_at(const struct fr_queue *queue, u32 position)
{
	return &queue->ring[position & (queue->depth - 1)];
}

/**
 * fr_queue_complete() - end the transfers before a position in the ring
 * @queue: the queue
 * @position: after @queue->completed, and not after @queue->head
 * @succeeded: whether they all did; if not, the caller also fails the link
 *
 * After one failure, all later transfers on this connection count as failed too.
 *
 * Context: The caller holds @queue->lock, and is in ->poll() or calls fr_queue_notify() next.
 */
static inline void fr_queue_complete(struct fr_queue *queue, u32 position, bool succeeded)
{
	if (succeeded && queue->succeeded == queue->completed)
		queue->succeeded = position;
	queue->completed = position;
}

/**
 * fr_queue_notify() - have a worker call ->poll(), retire what has ended, and call ->arm()
 * @queue: the queue
 *
 * The worker runs on the submitter's NUMA node, where the pages are likely to be.
 *
 * Context: Any context, until ->close() returns.
 */
static inline void fr_queue_notify(struct fr_queue *queue)
{
	int cpu = READ_ONCE(queue->cpu);

	if (cpu_to_node(cpu) == numa_node_id() || !cpu_online(cpu))
		cpu = WORK_CPU_UNBOUND;
	queue_work_on(cpu, queue->wq, &queue->reap);
}

/* Waits on @link->wait for @condition. Gives 0, the link's error, or -ETIMEDOUT. */
#define fr_link_wait(link, condition, timeout)                                            \
	({                                                                                \
		wait_event_timeout((link)->wait, (condition) || READ_ONCE((link)->error), \
				   timeout);                                              \
		(condition) ? 0 : (READ_ONCE((link)->error) ?: -ETIMEDOUT);               \
	})

/* The errno for a server's refusal. */
static inline int fr_wire_errno(const struct wire_error *error)
{
	switch (le32_to_cpu(error->code)) {
	case WIRE_BAD_VERSION:
		return -EPROTONOSUPPORT;
	case WIRE_DENIED:
		return -EKEYREJECTED;
	case WIRE_BUSY:
		return -EUSERS;
	case WIRE_NO_ROOM:
		return -ENOSPC;
	case WIRE_NO_CHUNK:
		return -ENOENT;
	default:
		return -EPROTO;
	}
}

#endif

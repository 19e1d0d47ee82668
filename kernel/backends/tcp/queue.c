// SPDX-License-Identifier: GPL-2.0
/*
 * A queue over TCP. The transfers in the ring are gathered into requests, and the server answers
 * those in order. A request's sequence number is the ring position after its last page, so a reply
 * itself says which transfers it ends:
 *
 *	completed <= received <= announced <= sent <= gathered <= head
 *
 * Whoever submits a transfer also sends it, and a faulting thread receives its own page. The
 * queue's worker does only what is left over.
 */
#include <linux/bvec.h>
#include <linux/skbuff.h>
#include <linux/slab.h>
#include <linux/uio.h>

#include "tcp.h"

#define REQUEST_PAGES 128

static_assert(REQUEST_PAGES <= WIRE_MAX_RUNS && REQUEST_PAGES * PAGE_SIZE <= WIRE_MAX_DATA);

struct fr_tcp_request {
	struct wire_transfer transfer;
	struct wire_run runs[REQUEST_PAGES];
};

struct fr_tcp_queue {
	struct fr_queue *queue;
	struct fr_socket socket;
	bool armed; /* the socket's next event is to wake the worker */
	wait_queue_head_t pollers; /* that sleep until that event */

	struct mutex lock; /* guards the rest; nothing under it waits for memory or the network */
	bool open;

	u32 sent, gathered; /* they differ while a request is partly sent */
	struct iov_iter unsent;
	struct bio_vec parts[1 + REQUEST_PAGES]; /* @request, and the pages of a write */
	struct fr_tcp_request *request;

	u32 received, announced; /* they differ while a reply's pages are coming */
	u32 filled; /* bytes of the header or the page that is coming */
	struct wire_header reply;
};

static bool is_for_writes(const struct fr_tcp_queue *tcp)
{
	return tcp->queue->class == FR_QUEUE_WRITE;
}

static bool extends(const struct wire_run *run, const struct fr_transfer *transfer)
{
	return le32_to_cpu(run->rkey) == transfer->rkey && transfer->offset &&
	       le64_to_cpu(run->address) + le32_to_cpu(run->bytes) == transfer->address;
}

/* Lists the @nr transfers from @tcp->sent on. Returns the number of runs that they make. */
static u32 list_runs(struct fr_tcp_queue *tcp, u32 nr)
{
	struct wire_run *runs = tcp->request->runs;
	u32 count = 0;

	for (u32 i = 0; i < nr; i++) {
		const struct fr_transfer *transfer = fr_queue_at(tcp->queue, tcp->sent + i);

		if (!count || !extends(&runs[count - 1], transfer))
			runs[count++] = (struct wire_run){
				.address = cpu_to_le64(transfer->address),
				.rkey = cpu_to_le32(transfer->rkey),
			};
		le32_add_cpu(&runs[count - 1].bytes, PAGE_SIZE);
	}
	return count;
}

/* Makes a request of the next @nr transfers. */
static void gather(struct fr_tcp_queue *tcp, u32 nr)
{
	u32 count = list_runs(tcp, nr), pages = is_for_writes(tcp) ? nr : 0;
	u32 listed = sizeof(struct wire_transfer) + count * sizeof(struct wire_run);
	u32 length = listed + pages * PAGE_SIZE;

	tcp->gathered = tcp->sent + nr;
	tcp->request->transfer = (struct wire_transfer){
		.header.magic = cpu_to_le32(WIRE_MAGIC),
		.header.version = cpu_to_le16(WIRE_VERSION),
		.header.type = cpu_to_le16(pages ? WIRE_WRITE : WIRE_READ),
		.header.length = cpu_to_le32(length),
		.header.sequence = cpu_to_le32(tcp->gathered),
		.count = cpu_to_le32(count),
	};
	bvec_set_virt(&tcp->parts[0], tcp->request, listed);
	for (u32 i = 0; i < pages; i++)
		bvec_set_page(&tcp->parts[1 + i], fr_queue_at(tcp->queue, tcp->sent + i)->page,
			      PAGE_SIZE, 0);
	iov_iter_bvec(&tcp->unsent, ITER_SOURCE, tcp->parts, 1 + pages, length);
}

static u32 read_head(struct fr_queue *queue)
{
	guard(spinlock)(&queue->lock);
	return queue->head;
}

static void fail_locked(struct fr_tcp_queue *tcp, int error)
{
	WRITE_ONCE(tcp->open, false);
	tcp->queue->link->fail(tcp->queue->link, error);
}

static void send_locked(struct fr_tcp_queue *tcp)
{
	u32 head = read_head(tcp->queue);

	while (tcp->open && tcp->sent != head) {
		int err;

		if (tcp->gathered == tcp->sent)
			gather(tcp, min(head - tcp->sent, REQUEST_PAGES));
		err = fr_socket_write(&tcp->socket, &tcp->unsent);
		if (err == -EAGAIN)
			return;
		if (err)
			return fail_locked(tcp, err);
		WRITE_ONCE(tcp->sent, tcp->gathered);
	}
}

void fr_tcp_send(struct fr_queue *queue)
{
	struct fr_tcp_queue *tcp = queue->private;

	guard(mutex)(&tcp->lock);
	send_locked(tcp);
}

/* A reply that came before its request was all sent would free pages that are still needed. */
static int accept_header(struct fr_tcp_queue *tcp)
{
	const struct wire_header *reply = &tcp->reply;
	u32 nr = le32_to_cpu(reply->sequence) - tcp->received;
	bool written = is_for_writes(tcp);

	if (le32_to_cpu(reply->magic) != WIRE_MAGIC ||
	    le16_to_cpu(reply->version) != WIRE_VERSION ||
	    le16_to_cpu(reply->type) != (written ? WIRE_WRITTEN : WIRE_DATA) || !nr ||
	    nr > tcp->sent - tcp->received ||
	    le32_to_cpu(reply->length) != sizeof(*reply) + (written ? 0 : nr * PAGE_SIZE))
		return -EPROTO;
	tcp->announced += nr;
	if (written)
		tcp->received = tcp->announced;
	return 0;
}

/* Takes up to @length bytes of the header or the page that is due. Returns how many. */
static int receive_part(struct fr_tcp_queue *tcp, struct sk_buff *skb, u32 offset, u32 length)
{
	bool is_header = tcp->received == tcp->announced;
	u32 size = is_header ? sizeof(tcp->reply) : PAGE_SIZE;
	void *part = is_header ? &tcp->reply :
				 page_address(fr_queue_at(tcp->queue, tcp->received)->page);

	length = min(length, size - tcp->filled);
	if (skb_copy_bits(skb, offset, part + tcp->filled, length))
		return -EIO;
	tcp->filled += length;
	if (tcp->filled < size)
		return length;
	tcp->filled = 0;
	if (is_header)
		return accept_header(tcp) ?: length;
	tcp->received++;
	return length;
}

static int receive_segment(read_descriptor_t *descriptor, struct sk_buff *skb, unsigned int offset,
			   size_t length)
{
	for (size_t done = 0; done < length;) {
		int count = receive_part(descriptor->arg.data, skb, offset + done, length - done);

		if (count < 0) {
			descriptor->error = count;
			return count;
		}
		done += count;
	}
	return length;
}

static void wake_pollers(struct fr_tcp_queue *tcp)
{
	if (wq_has_sleeper(&tcp->pollers))
		wake_up_all(&tcp->pollers);
}

static void receive_locked(struct fr_tcp_queue *tcp)
{
	u32 before = tcp->received;
	int err = fr_socket_read(&tcp->socket, receive_segment, tcp);

	if (tcp->received != before) {
		scoped_guard(spinlock, &tcp->queue->lock)
			fr_queue_complete(tcp->queue, tcp->received, true);
		wake_pollers(tcp);
	}
	if (err)
		fail_locked(tcp, err);
}

void fr_tcp_poll(struct fr_queue *queue)
{
	struct fr_tcp_queue *tcp = queue->private;

	/* No event follows a send that failed for lack of memory, so that is always tried again. */
	if (!READ_ONCE(tcp->socket.ready) && READ_ONCE(tcp->sent) == READ_ONCE(queue->head))
		return;
	guard(mutex)(&tcp->lock);
	if (!tcp->open)
		return;
	/* What comes after this sets it again. */
	smp_store_mb(tcp->socket.ready, false);
	receive_locked(tcp);
	if (tcp->sent != READ_ONCE(queue->head))
		send_locked(tcp);
}

void fr_tcp_wait(struct fr_queue *queue, u32 completed)
{
	struct fr_tcp_queue *tcp = queue->private;

	wait_event_timeout(tcp->pollers,
			   READ_ONCE(tcp->socket.ready) || data_race(queue->completed) != completed,
			   2);
}

static void notify_if_armed(struct fr_tcp_queue *tcp)
{
	if (READ_ONCE(tcp->armed) && xchg(&tcp->armed, false))
		fr_queue_notify(tcp->queue);
}

void fr_tcp_arm(struct fr_queue *queue)
{
	struct fr_tcp_queue *tcp = queue->private;

	/* Otherwise the next reply would wake the worker, though a thread is polling for it. */
	if (READ_ONCE(queue->completed) == READ_ONCE(queue->head))
		return;
	/* Pairs with the socket's wake(): one side or the other sees both flags. */
	smp_store_mb(tcp->armed, true);
	if (READ_ONCE(tcp->socket.ready) && READ_ONCE(tcp->open))
		notify_if_armed(tcp);
}

static void handle_event(struct fr_socket *socket)
{
	struct fr_tcp_queue *tcp = container_of(socket, struct fr_tcp_queue, socket);

	wake_pollers(tcp);
	if (fr_socket_connected(socket))
		notify_if_armed(tcp);
	else if (READ_ONCE(tcp->open))
		socket->link->fail(socket->link, -ECONNRESET);
}

static int join_link(struct fr_socket *socket, const struct wire_join *join)
{
	struct wire_error reply;
	int length = fr_socket_send(socket, &join->header) ?:
			     fr_socket_receive(socket, &reply.header, sizeof(reply),
					       socket->link->timeout);

	if (length < 0)
		return length == -EAGAIN ? -ETIMEDOUT : length;
	if (length != wire_length(le16_to_cpu(reply.header.type)))
		return -EPROTO;
	if (le16_to_cpu(reply.header.type) == WIRE_ERROR)
		return fr_wire_errno(&reply);
	return le16_to_cpu(reply.header.type) == WIRE_JOINED ? 0 : -EPROTO;
}

int fr_tcp_open(struct fr_queue *queue, const struct wire_join *join)
{
	struct fr_tcp_queue *tcp = queue->private;
	int err = fr_socket_connect(&tcp->socket, queue->link) ?: join_link(&tcp->socket, join);

	if (err)
		return err;
	fr_socket_watch(&tcp->socket, handle_event);

	guard(mutex)(&tcp->lock);
	tcp->sent = tcp->gathered = tcp->received = tcp->announced = read_head(queue);
	tcp->filled = 0;
	WRITE_ONCE(tcp->open, true);
	return 0;
}

/* Only this module touches the ring's pages, so what is left can be failed at once. */
void fr_tcp_stop(struct fr_queue *queue)
{
	struct fr_tcp_queue *tcp = queue->private;

	guard(mutex)(&tcp->lock);
	WRITE_ONCE(tcp->open, false);
	guard(spinlock)(&queue->lock);
	if (queue->completed == queue->head)
		return;
	fr_queue_complete(queue, queue->head, false);
	fr_queue_notify(queue);
}

void fr_tcp_close(struct fr_queue *queue)
{
	struct fr_tcp_queue *tcp = queue->private;

	fr_socket_close(&tcp->socket);
}

int fr_tcp_queue_init(struct fr_queue *queue)
{
	struct fr_tcp_queue *tcp = kzalloc(sizeof(*tcp), GFP_KERNEL);

	if (!tcp)
		return -ENOMEM;
	queue->private = tcp;
	tcp->queue = queue;
	mutex_init(&tcp->lock);
	init_waitqueue_head(&tcp->pollers);
	tcp->request = kmalloc(sizeof(*tcp->request), GFP_KERNEL);
	return tcp->request ? 0 : -ENOMEM;
}

void fr_tcp_queue_exit(struct fr_queue *queue)
{
	struct fr_tcp_queue *tcp = queue->private;

	if (tcp)
		kfree(tcp->request);
	kfree(tcp);
}

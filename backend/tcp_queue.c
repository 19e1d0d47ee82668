// SPDX-License-Identifier: GPL-2.0
/*
 * A queue for paging over TCP, and its thread. A lone read costs one recv() and one sendmsg(), and
 * takes no lock. Bytes go straight between the socket and the chunks, apart from the few of a write
 * that arrive along with its header.
 */
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "server.h"

#define INBOX_BYTES (16 << 10)
#define MAX_REPLIES 64

_Static_assert(sizeof(struct wire_transfer) + WIRE_MAX_RUNS * sizeof(struct wire_run) <=
		       INBOX_BYTES,
	       "a request's runs must fit in the inbox");

struct tcp_queue {
	struct link *link;
	int fd;
	pthread_t thread;

	size_t start, end; /* of what has come in and has not been used */
	unsigned char inbox[INBOX_BYTES];

	/* Replies that wait to go out together, and the chunks that they point into. */
	unsigned int nr_replies, nr_pieces, nr_chunks;
	struct wire_header replies[MAX_REPLIES];
	struct iovec pieces[IOV_MAX];
	struct chunk *chunks[IOV_MAX];
};

static const char disconnected[] = "disconnected";

static void put_chunks(struct tcp_queue *queue)
{
	while (queue->nr_chunks)
		chunk_put(queue->link->server, queue->chunks[--queue->nr_chunks]);
}

static void skip_bytes(struct msghdr *message, size_t count)
{
	for (; message->msg_iovlen && count >= message->msg_iov->iov_len; message->msg_iovlen--)
		count -= message->msg_iov++->iov_len;
	if (!message->msg_iovlen)
		return;
	message->msg_iov->iov_base += count;
	message->msg_iov->iov_len -= count;
}

/* Sends or fills all of @message. */
static bool move_all(int fd, struct msghdr *message, bool sending)
{
	while (message->msg_iovlen) {
		ssize_t count = sending ? sendmsg(fd, message, MSG_NOSIGNAL) :
					  recvmsg(fd, message, MSG_WAITALL);

		if (count > 0)
			skip_bytes(message, count);
		else if (!count || errno != EINTR)
			return false;
	}
	return true;
}

/* This comes before any wait for the client, which may itself be waiting for a reply. */
static bool flush(struct tcp_queue *queue)
{
	struct msghdr message = { .msg_iov = queue->pieces, .msg_iovlen = queue->nr_pieces };
	bool sent = move_all(queue->fd, &message, true);

	queue->nr_replies = 0;
	queue->nr_pieces = 0;
	put_chunks(queue);
	return sent;
}

/* Waits until the inbox has @size bytes. */
static bool fill(struct tcp_queue *queue, size_t size)
{
	if (queue->end - queue->start >= size)
		return true;
	if (!flush(queue))
		return false;
	queue->end -= queue->start;
	memmove(queue->inbox, queue->inbox + queue->start, queue->end);
	queue->start = 0;
	while (queue->end < size) {
		ssize_t count =
			recv(queue->fd, queue->inbox + queue->end, INBOX_BYTES - queue->end, 0);

		if (count > 0)
			queue->end += count;
		else if (!count || errno != EINTR)
			return false;
	}
	return true;
}

/* Fills in the next header, and returns the piece that sends it. */
static struct iovec add_header(struct tcp_queue *queue, enum wire_type type, size_t data_bytes,
			       const struct wire_header *request)
{
	struct wire_header *reply = &queue->replies[queue->nr_replies++];

	*reply = wire_batch_header(type, sizeof(*reply) + data_bytes, request->sequence);
	return (struct iovec){ reply, sizeof(*reply) };
}

/* Takes the request's runs from the inbox, holds their chunks, and points @pieces at the bytes. */
static enum wire_code find_runs(struct tcp_queue *queue, const struct wire_transfer *request,
				struct iovec *pieces, size_t *data_bytes)
{
	const unsigned char *runs = queue->inbox + queue->start + sizeof(*request);
	struct server *server = queue->link->server;
	uint32_t count = le32toh(request->count);

	*data_bytes = transfer_data_bytes(request, runs);
	if (!*data_bytes)
		return WIRE_MALFORMED;
	for (uint32_t i = 0; i < count; i++) {
		struct chunk *chunk;
		struct wire_run run;
		uint64_t offset;

		memcpy(&run, runs + i * sizeof(run), sizeof(run));
		offset = le64toh(run.address) % WIRE_CHUNK_BYTES;
		if (offset + le32toh(run.bytes) > WIRE_CHUNK_BYTES)
			return WIRE_NO_CHUNK;
		chunk = chunk_get(server, queue->link->session,
				  le64toh(run.address) / WIRE_CHUNK_BYTES, le32toh(run.rkey));
		if (!chunk)
			return WIRE_NO_CHUNK;
		queue->chunks[queue->nr_chunks++] = chunk;
		pieces[i] =
			(struct iovec){ chunk_memory(server, chunk) + offset, le32toh(run.bytes) };
	}
	queue->start += transfer_head_bytes(request);
	return WIRE_OK;
}

static const char *refuse(struct tcp_queue *queue, enum wire_code code,
			  const struct wire_header *request)
{
	union wire_message error;

	message_error(&error, code, request);
	queue->pieces[queue->nr_pieces++] = (struct iovec){ &error, message_length(&error) };
	flush(queue);
	return code == WIRE_MALFORMED ? "sent a malformed message" :
					"named memory that is not its own";
}

/* Fills the @count pieces at @pieces, first from the inbox and then from the socket. */
static bool store(struct tcp_queue *queue, struct iovec *pieces, size_t count)
{
	struct msghdr message = { .msg_iov = pieces, .msg_iovlen = count };

	while (message.msg_iovlen && queue->start < queue->end) {
		size_t size = lesser(message.msg_iov->iov_len, queue->end - queue->start);

		memcpy(message.msg_iov->iov_base, queue->inbox + queue->start, size);
		queue->start += size;
		skip_bytes(&message, size);
	}
	return move_all(queue->fd, &message, false);
}

/* Whether the replies that are waiting must go out before @request runs. */
static bool must_flush(const struct tcp_queue *queue, const struct wire_transfer *request)
{
	/* One piece stays free for an error. */
	if (queue->nr_replies == MAX_REPLIES ||
	    queue->nr_pieces + 1 + le32toh(request->count) >= IOV_MAX)
		return true;
	/* An earlier read must not see this write's bytes, nor a reply wait for them to come. */
	return le16toh(request->header.type) == WIRE_WRITE &&
	       (queue->nr_chunks || le32toh(request->header.length) > queue->end - queue->start);
}

static const char *serve_request(struct tcp_queue *queue)
{
	struct wire_transfer request;
	struct iovec *header;
	enum wire_code code;
	size_t data_bytes;

	if (!fill(queue, sizeof(request)))
		return disconnected;
	memcpy(&request, queue->inbox + queue->start, sizeof(request));
	if (!transfer_head_bytes(&request))
		return refuse(queue, WIRE_MALFORMED, &request.header);
	if (!fill(queue, transfer_head_bytes(&request)) ||
	    (must_flush(queue, &request) && !flush(queue)))
		return disconnected;

	header = &queue->pieces[queue->nr_pieces];
	code = find_runs(queue, &request, header + 1, &data_bytes);
	if (code != WIRE_OK)
		return refuse(queue, code, &request.header);
	if (le16toh(request.header.type) == WIRE_READ) {
		*header = add_header(queue, WIRE_DATA, data_bytes, &request.header);
		queue->nr_pieces += 1 + le32toh(request.count);
		return NULL;
	}
	if (!store(queue, header + 1, le32toh(request.count)))
		return disconnected;
	put_chunks(queue);
	*header = add_header(queue, WIRE_WRITTEN, 0, &request.header);
	queue->nr_pieces++;
	return NULL;
}

static void *tcp_queue_run(void *argument)
{
	struct tcp_queue *queue = argument;
	struct link *link = queue->link;
	const char *trouble = NULL;

	while (!trouble)
		trouble = link->trouble ?: serve_request(queue);
	put_chunks(queue);
	server_lock(link->server);
	/* With no queues left to join, the link is closing them itself, and may yet reply. */
	if (link->nr_queues)
		link_interrupt_locked(link, trouble);
	server_unlock(link->server);
	return NULL;
}

struct tcp_queue *tcp_queue_start(struct link *link, int fd, const struct wire_header *join)
{
	struct tcp_queue *queue = calloc(1, sizeof(*queue));

	if (!queue)
		return NULL;
	queue->link = link;
	queue->fd = fd;
	queue->pieces[queue->nr_pieces++] = add_header(queue, WIRE_JOINED, 0, join);
	if (thread_start(&queue->thread, STACK_BYTES, tcp_queue_run, queue))
		return queue;
	free(queue);
	return NULL;
}

void tcp_queue_stop(struct tcp_queue *queue)
{
	shutdown(queue->fd, SHUT_RDWR);
}

void tcp_queue_close(struct tcp_queue *queue)
{
	pthread_join(queue->thread, NULL);
	close(queue->fd);
	free(queue);
}

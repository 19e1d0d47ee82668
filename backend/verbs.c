// SPDX-License-Identifier: GPL-2.0
/*
 * Links over RDMA. On a card, making or destroying a queue pair or a registration is a slow
 * command to its firmware. The main thread makes queue pairs and a link's own thread destroys
 * them, so no ping waits for either.
 */
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "server.h"

#define SEND_DEPTH (4 * WIRE_WINDOW) /* a reply's completion may lag behind the next request */
#define CQ_DEPTH (SEND_DEPTH + WIRE_WINDOW)
#define MAX_RETRIES 7

static const char cut_off[] = "was cut off by the device";

static void destroy_qp(struct rdma_cm_id *id)
{
	if (!id->qp)
		return;
	rdma_disconnect(id);
	rdma_destroy_qp(id);
}

static void destroy_id(struct rdma_cm_id *id)
{
	destroy_qp(id);
	rdma_destroy_id(id);
}

static void verbs_close_queues(struct link *link)
{
	struct server *server = link->server;
	unsigned int count = link->nr_queues;

	server_lock(server);
	link->nr_queues = 0;
	while (link->rdma.joining)
		pthread_cond_wait(&server->progress, &server->lock);
	server_unlock(server);
	for (unsigned int i = 0; i < count; i++)
		if (link->rdma.queues[i])
			destroy_id(link->rdma.queues[i]);
}

/* Undoes open_link(). The id may still be needed to reject the peer. */
static void close_link(struct link *link)
{
	struct rdma_link *rdma = &link->rdma;

	destroy_qp(rdma->id);
	if (rdma->mr)
		ibv_dereg_mr(rdma->mr);
	if (rdma->exchanges_mr)
		ibv_dereg_mr(rdma->exchanges_mr);
	if (rdma->cq)
		ibv_destroy_cq(rdma->cq);
	if (rdma->channel) {
		unwatch(link->server, rdma->channel->fd);
		ibv_destroy_comp_channel(rdma->channel);
	}
}

static void verbs_release(struct link *link)
{
	close_link(link);
	rdma_destroy_id(link->rdma.id);
	if (link->rdma.events)
		rdma_destroy_event_channel(link->rdma.events);
	if (link->rdma.alarm >= 0)
		close(link->rdma.alarm);
}

/* @bytes is the link's @in or @out, or part of an exchange. */
static struct ibv_sge describe_buffer(const struct link *link, const void *bytes, size_t size)
{
	bool own = bytes == &link->in || bytes == &link->out;

	return (struct ibv_sge){ (uintptr_t)bytes, size,
				 (own ? link->rdma.mr : link->rdma.exchanges_mr)->lkey };
}

/* Its completion carries the address of @bytes. */
static bool post_receive(struct link *link, void *bytes)
{
	struct ibv_sge buffer = describe_buffer(
		link, bytes, bytes == &link->in ? sizeof(link->in) : WIRE_MAX_BATCH);
	struct ibv_recv_wr *bad, request = {
		.wr_id = (uintptr_t)bytes,
		.sg_list = &buffer,
		.num_sge = 1,
	};

	return !ibv_post_recv(link->rdma.id->qp, &request, &bad);
}

/* The request's buffer is posted again first, as the client may send once it has the reply. */
static const char *verbs_send(struct link *link, const void *reply, size_t size)
{
	struct ibv_sge buffer = describe_buffer(link, reply, size);
	struct ibv_send_wr *bad, request = {
		.sg_list = &buffer,
		.num_sge = 1,
		.opcode = IBV_WR_SEND,
		.send_flags = IBV_SEND_SIGNALED,
	};

	if ((link->rdma.request && !link->parting && !post_receive(link, link->rdma.request)) ||
	    ibv_post_send(link->rdma.id->qp, &request, &bad))
		return "does not take its replies";
	return NULL;
}

/* Returns 0 if no request has come. Otherwise it is in the link, or else its trouble is. */
static int poll_request(void *argument)
{
	struct rdma_link *rdma = argument;
	struct ibv_wc completion;
	int count;

	do {
		count = ibv_poll_cq(rdma->cq, 1, &completion);
	} while (count > 0 && !completion.status && !(completion.opcode & IBV_WC_RECV));
	if (count < 0) {
		rdma->trouble = cut_off;
	} else if (count && completion.status) {
		rdma->trouble = completion.status == IBV_WC_LOC_LEN_ERR ?
					"sent an oversized message" :
					"disconnected";
	} else if (count) {
		rdma->request = (void *)(uintptr_t)completion.wr_id;
		rdma->request_size = completion.byte_len;
	}
	return count;
}

/* As poll_request(), and if that finds nothing, the channel becomes readable when there is more. */
static int poll_request_or_arm(struct rdma_link *rdma)
{
	struct ibv_cq *cq;
	void *unused;

	if (!ibv_get_cq_event(rdma->channel, &cq, &unused))
		ibv_ack_cq_events(cq, 1);
	if (!ibv_req_notify_cq(rdma->cq, 0))
		return poll_request(rdma);
	rdma->trouble = cut_off;
	return -1;
}

static const char *verbs_poll(struct link *link)
{
	if (!poll_request_or_arm(&link->rdma) || link->rdma.trouble)
		return link->rdma.trouble;
	link->rdma.request = NULL;
	return stranger_log_in(link, link->rdma.request_size);
}

/* News of any of the link's connections is bad, unless it is that one is established. */
static const char *take_event(struct rdma_link *rdma)
{
	enum rdma_cm_event_type type;
	struct rdma_cm_event *event;

	if (rdma_get_cm_event(rdma->events, &event))
		return NULL;
	type = event->event;
	rdma_ack_cm_event(event);
	if (type == RDMA_CM_EVENT_ESTABLISHED)
		return NULL;
	return type == RDMA_CM_EVENT_DEVICE_REMOVAL ? "lost its device" : "disconnected";
}

static const char *sleep_until_request(struct link *link)
{
	struct rdma_link *rdma = &link->rdma;
	struct pollfd fds[] = { { rdma->events->fd, POLLIN, 0 },
				{ rdma->channel->fd, POLLIN, 0 },
				{ rdma->alarm, POLLIN, 0 } };
	const char *trouble = NULL;

	while (!trouble && !poll_request_or_arm(rdma)) {
		poll(fds, 3, -1);
		trouble = link->trouble;
		if (!trouble && fds[0].revents)
			trouble = take_event(rdma);
		if (!trouble && fds[1].revents & (POLLERR | POLLHUP))
			trouble = cut_off;
	}
	return trouble;
}

/* A heap's next batch often follows at once. A paging client's next ping does not. */
static const char *verbs_receive(struct link *link, const void **request, size_t *size)
{
	struct rdma_link *rdma = &link->rdma;
	const char *trouble = NULL;

	if (!rdma->exchanges_mr || !poll_briefly(&rdma->polling, poll_request, rdma))
		trouble = sleep_until_request(link);
	*request = rdma->request;
	*size = rdma->request_size;
	return trouble ?: rdma->trouble;
}

static void verbs_interrupt(struct link *link)
{
	eventfd_write(link->rdma.alarm, 1);
}

/*
 * librdmacm touches an id's queue pair when it fetches an event for it. So the thread that will
 * destroy the queue pair must be the one that gets the events.
 */
static bool verbs_hand_over(struct link *link)
{
	struct rdma_link *rdma = &link->rdma;

	unwatch(link->server, rdma->channel->fd);
	rdma->alarm = eventfd(0, EFD_CLOEXEC);
	rdma->events = rdma_create_event_channel();
	return rdma->alarm >= 0 && rdma->events && !fcntl(rdma->events->fd, F_SETFL, O_NONBLOCK) &&
	       !rdma_migrate_id(rdma->id, rdma->events);
}

static const char *prepare_for_batches(struct link *link, struct objects *objects)
{
	link->rdma.exchanges_mr = ibv_reg_mr(link->rdma.id->qp->pd, objects->exchanges,
					     sizeof(objects->exchanges), IBV_ACCESS_LOCAL_WRITE);
	if (!link->rdma.exchanges_mr)
		return "needs buffers; raise RLIMIT_MEMLOCK by 2 MiB for each object client";
	for (int i = 0; i < WIRE_WINDOW; i++)
		if (!post_receive(link, objects->exchanges[i].in))
			return cut_off;
	return NULL;
}

static const char *verbs_prepare(struct link *link, unsigned int queues)
{
	struct server *server = link->server;

	if (link->session->objects)
		return prepare_for_batches(link, link->session->objects);
	if (!device_bind(server, link->session, link->rdma.id))
		return "could not get a protection domain on its device";
	server_lock(server);
	link->nr_queues = lesser(queues, device_queues_locked(server, link->session));
	server_unlock(server);
	if (link->nr_queues < WIRE_MIN_QUEUES)
		return "needs queue pairs; lower --queues, or raise RLIMIT_MEMLOCK";
	return post_receive(link, &link->in) ? NULL : cut_off;
}

const struct transport verbs_transport = {
	.name = "rdma",
	.poll = verbs_poll,
	.hand_over = verbs_hand_over,
	.interrupt = verbs_interrupt,
	.prepare = verbs_prepare,
	.receive = verbs_receive,
	.send = verbs_send,
	.close_queues = verbs_close_queues,
	.release = verbs_release,
};

/*
 * With no @pd it is for control, and in the device's default domain, which holds no client's
 * memory. Otherwise it is a queue, on which the server never posts anything.
 */
static bool create_qp(struct rdma_cm_id *id, struct link *link, struct ibv_pd *pd)
{
	struct ibv_qp_init_attr attributes = {
		.send_cq = link->rdma.cq,
		.recv_cq = link->rdma.cq,
		.cap = { .max_send_wr = pd ? 1 : SEND_DEPTH,
			 .max_recv_wr = pd ? 1 : WIRE_WINDOW,
			 .max_send_sge = 1,
			 .max_recv_sge = 1 },
		.qp_type = IBV_QPT_RC,
	};

	return !rdma_create_qp(id, pd, &attributes);
}

static bool accept_id(struct rdma_cm_id *id, const struct rdma_conn_param *request,
		      const union wire_message *greeting)
{
	struct rdma_conn_param parameters = {
		.private_data = greeting,
		.private_data_len = greeting ? message_length(greeting) : 0,
		.responder_resources = request->responder_resources,
		.rnr_retry_count = MAX_RETRIES,
	};
	struct ibv_device_attr device;

	if (ibv_query_device(id->verbs, &device))
		return false;
	if (parameters.responder_resources > device.max_qp_rd_atom)
		parameters.responder_resources = device.max_qp_rd_atom;
	return !rdma_accept(id, &parameters);
}

static bool open_link(struct link *link)
{
	struct rdma_link *rdma = &link->rdma;

	rdma->channel = ibv_create_comp_channel(rdma->id->verbs);
	if (!rdma->channel || !watch(link->server, rdma->channel->fd, link))
		return false;
	rdma->cq = ibv_create_cq(rdma->id->verbs, CQ_DEPTH, NULL, rdma->channel, 0);
	if (!rdma->cq || ibv_req_notify_cq(rdma->cq, 0) || !create_qp(rdma->id, link, NULL))
		return false;
	rdma->mr = ibv_reg_mr(rdma->id->qp->pd, link, offsetof(struct link, entry),
			      IBV_ACCESS_LOCAL_WRITE);
	return rdma->mr && post_receive(link, &link->in);
}

static enum wire_code greet(struct server *server, struct rdma_cm_id *id,
			    const struct rdma_conn_param *request, const struct wire_hello *hello)
{
	struct link *link = stranger_create(server, &verbs_transport, rdma_get_peer_addr(id),
					    rdma_get_local_addr(id));

	if (!link)
		return WIRE_BUSY;
	link->rdma.id = id;
	link->rdma.alarm = -1;
	stranger_greet(link, hello);
	if (!open_link(link) || !accept_id(id, request, &link->out)) {
		close_link(link);
		free(link);
		return WIRE_BUSY;
	}
	TAILQ_INSERT_TAIL(&server->strangers, link, entry);
	return WIRE_OK;
}

/* A queue pair that is left behind on failure would outlive the link's completion queue. */
static bool add_queue(struct link *link, struct rdma_cm_id *id,
		      const struct rdma_conn_param *request)
{
	if (id->verbs == link->rdma.id->verbs && create_qp(id, link, link->session->binding.pd) &&
	    accept_id(id, request, NULL) && !rdma_migrate_id(id, link->rdma.events))
		return true;
	destroy_qp(id);
	return false;
}

static enum wire_code join(struct server *server, struct rdma_cm_id *id,
			   const struct rdma_conn_param *request, const union wire_message *message)
{
	uint32_t queue = le32toh(message->join.queue);
	enum wire_code code;
	struct link *link;
	bool added;

	server_lock(server);
	code = link_to_join_locked(server, &verbs_transport, message, &link);
	if (code == WIRE_OK && link->rdma.queues[queue])
		code = WIRE_DENIED;
	if (code == WIRE_OK)
		link->rdma.joining = true;
	server_unlock(server);
	if (code != WIRE_OK)
		return code;

	added = add_queue(link, id, request);
	server_lock(server);
	if (added) {
		link->rdma.queues[queue] = id;
		link->expires_ms = server->now_ms + SILENCE_MS;
	}
	link->rdma.joining = false;
	pthread_cond_broadcast(&server->progress);
	server_unlock(server);
	return added ? WIRE_OK : WIRE_BUSY;
}

void verbs_request(struct server *server, struct rdma_cm_id *id,
		   const struct rdma_conn_param *request)
{
	union wire_message message, reply;
	char peer[PEER_LEN];
	enum wire_code code;

	code = message_parse(request->private_data, request->private_data_len, true, &message);
	if (code == WIRE_OK && message_type(&message) == WIRE_HELLO)
		code = greet(server, id, request, &message.hello);
	else if (code == WIRE_OK && message_type(&message) == WIRE_JOIN)
		code = join(server, id, request, &message);
	else if (code != WIRE_BAD_VERSION)
		code = WIRE_MALFORMED;
	if (code == WIRE_OK)
		return;

	name_peer(rdma_get_peer_addr(id), peer);
	status_refused(server, peer,
		       code == WIRE_BAD_VERSION ? "speaks another version of the protocol" :
						  "made a request that cannot be granted");
	message_error(&reply, code, &message.header);
	rdma_reject(id, &reply, message_length(&reply));
	destroy_id(id);
}

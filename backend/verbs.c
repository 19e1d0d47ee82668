// SPDX-License-Identifier: GPL-2.0
/* Links over RDMA. */
#include <err.h>
#include <stdlib.h>
#include <sys/epoll.h>

#include "server.h"

#define SEND_DEPTH (4 * WIRE_WINDOW) /* a reply's completion may lag behind the next request */
#define CQ_DEPTH (SEND_DEPTH + WIRE_WINDOW)
#define MAX_RETRIES 7

static void destroy_id(struct rdma_cm_id *id)
{
	if (id->qp) {
		rdma_disconnect(id);
		rdma_destroy_qp(id);
	}
	rdma_destroy_id(id);
}

void verbs_close_queues(struct link *link)
{
	for (unsigned int i = 0; i < link->nr_queues; i++)
		if (link->queues[i])
			destroy_id(link->queues[i]);
	link->nr_queues = 0;
}

/* All but the id, which may still be needed to reject the peer. */
void verbs_release(struct link *link)
{
	if (link->id->qp) {
		rdma_disconnect(link->id);
		rdma_destroy_qp(link->id);
	}
	if (link->mr)
		ibv_dereg_mr(link->mr);
	if (link->exchanges_mr)
		ibv_dereg_mr(link->exchanges_mr);
	if (link->cq)
		ibv_destroy_cq(link->cq);
	if (link->channel) {
		epoll_ctl(link->epoll, EPOLL_CTL_DEL, link->channel->fd, NULL);
		ibv_destroy_comp_channel(link->channel);
	}
}

/* Its completion carries the address of @bytes. */
static bool post_receive(struct link *link, const struct ibv_mr *mr, void *bytes, size_t size)
{
	struct ibv_sge buffer = { (uintptr_t)bytes, size, mr->lkey };
	struct ibv_recv_wr *bad, request = {
		.wr_id = (uintptr_t)bytes,
		.sg_list = &buffer,
		.num_sge = 1,
	};

	return !ibv_post_recv(link->id->qp, &request, &bad);
}

static bool await_message(struct link *link)
{
	return post_receive(link, link->mr, &link->in, sizeof(link->in));
}

static bool await_batch(struct link *link, struct exchange *exchange)
{
	return post_receive(link, link->exchanges_mr, exchange->in, sizeof(exchange->in));
}

static bool post_reply(struct link *link, const struct ibv_mr *mr, const void *bytes, size_t size)
{
	struct ibv_sge buffer = { (uintptr_t)bytes, size, mr->lkey };
	struct ibv_send_wr *bad, request = {
		.sg_list = &buffer,
		.num_sge = 1,
		.opcode = IBV_WR_SEND,
		.send_flags = IBV_SEND_SIGNALED,
	};

	return !ibv_post_send(link->id->qp, &request, &bad);
}

bool verbs_await_batches(struct link *link)
{
	struct exchange *exchanges = link->objects->exchanges;

	link->exchanges_mr = ibv_reg_mr(link->id->qp->pd, exchanges,
					WIRE_WINDOW * sizeof(*exchanges), IBV_ACCESS_LOCAL_WRITE);
	if (!link->exchanges_mr) {
		warn("raise RLIMIT_MEMLOCK by 1 MiB for each object client; cannot register buffers");
		return false;
	}
	for (int i = 0; i < WIRE_WINDOW; i++)
		if (!await_batch(link, &exchanges[i]))
			return false;
	return true;
}

/* These return NULL, or why the link must go. */
static const char *handle_message(struct server *server, struct link *link, size_t size)
{
	const char *trouble = link_answer(server, link, size);

	if (trouble)
		return trouble;
	if ((!link->parting && !link->objects && !await_message(link)) ||
	    !post_reply(link, link->mr, &link->out, message_length(&link->out)))
		return "does not take its replies";
	return NULL;
}

/* A client that keeps to the window has had this exchange's last reply by now. */
static const char *handle_batch(struct server *server, struct link *link,
				const struct ibv_wc *completion)
{
	struct exchange *exchange = (struct exchange *)(uintptr_t)completion->wr_id;
	const char *trouble;
	size_t size;

	trouble = link_answer_batch(server, link, exchange, completion->byte_len, &size);
	if (trouble)
		return trouble;
	if (!await_batch(link, exchange) ||
	    !post_reply(link, link->exchanges_mr, exchange->out, size))
		return "does not take its replies";
	return NULL;
}

/* Takes only what has come in so far, so that no client can keep the server to itself. */
const char *verbs_poll(struct server *server, struct link *link)
{
	struct ibv_wc completions[CQ_DEPTH];
	const char *trouble = NULL;
	struct ibv_cq *cq;
	void *unused;
	int count;

	if (!ibv_get_cq_event(link->channel, &cq, &unused))
		ibv_ack_cq_events(cq, 1);
	if (ibv_req_notify_cq(link->cq, 0))
		return "was cut off by the device";
	count = ibv_poll_cq(link->cq, CQ_DEPTH, completions);
	for (int i = 0; i < count && !trouble; i++) {
		if (completions[i].status == IBV_WC_LOC_LEN_ERR)
			trouble = "sent an oversized message";
		else if (completions[i].status != IBV_WC_SUCCESS)
			trouble = "disconnected";
		else if ((completions[i].opcode & IBV_WC_RECV) && link->objects)
			trouble = handle_batch(server, link, &completions[i]);
		else if (completions[i].opcode & IBV_WC_RECV)
			trouble = handle_message(server, link, completions[i].byte_len);
	}
	return count < 0 ? "was cut off by the device" : trouble;
}

/* With no @pd the queue pair is in the device's default one, which holds no client's memory. */
static bool create_qp(struct rdma_cm_id *id, struct link *link, struct ibv_pd *pd)
{
	struct ibv_qp_init_attr attributes = {
		.send_cq = link->cq,
		.recv_cq = link->cq,
		.cap = { .max_send_wr = SEND_DEPTH,
			 .max_recv_wr = WIRE_WINDOW,
			 .max_send_sge = 1,
			 .max_recv_sge = 1 },
		.qp_type = IBV_QPT_RC,
	};

	id->context = link;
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

static bool open_link(struct server *server, struct link *link)
{
	struct ibv_context *device = link->id->verbs;

	link->channel = ibv_create_comp_channel(device);
	if (!link->channel || !watch(server, link->channel->fd, link))
		return false;
	link->cq = ibv_create_cq(device, CQ_DEPTH, NULL, link->channel, 0);
	if (!link->cq || ibv_req_notify_cq(link->cq, 0) || !create_qp(link->id, link, NULL))
		return false;
	link->mr = ibv_reg_mr(link->id->qp->pd, link, offsetof(struct link, entry),
			      IBV_ACCESS_LOCAL_WRITE);
	return link->mr && await_message(link);
}

static enum wire_code greet(struct server *server, struct rdma_cm_id *id,
			    const struct rdma_conn_param *request, const struct wire_hello *hello)
{
	struct link *link =
		link_create(server, rdma_get_peer_addr(id), rdma_get_local_addr(id), false);

	if (!link)
		return WIRE_BUSY;
	link->id = id;
	link_greet(link, hello);
	if (!open_link(server, link) || !accept_id(id, request, &link->out)) {
		verbs_release(link);
		free(link);
		return WIRE_BUSY;
	}
	TAILQ_INSERT_TAIL(&server->links, link, entry);
	return WIRE_OK;
}

static enum wire_code join(struct server *server, struct rdma_cm_id *id,
			   const struct rdma_conn_param *request, const union wire_message *message)
{
	uint32_t queue = le32toh(message->join.queue);
	struct link *link;

	TAILQ_FOREACH(link, &server->links, entry)
		if (link->number == le32toh(message->join.link))
			break;
	if (!link || queue >= link->nr_queues)
		return WIRE_BUSY;
	if (!message_is_genuine(message, &server->key, &link->handshake) || link->queues[queue])
		return WIRE_DENIED;
	if (id->verbs != link->id->verbs || !create_qp(id, link, link->session->pd) ||
	    !accept_id(id, request, NULL))
		return WIRE_BUSY;
	link->queues[queue] = id;
	link->expires_ms = server->now_ms + SILENCE_MS;
	return WIRE_OK;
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

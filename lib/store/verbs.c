// SPDX-License-Identifier: MIT
/* farmemd over RDMA: each batch and each reply is one send. The server gets no rkey of ours. */
#include <poll.h>
#include <rdma/rdma_cma.h>
#include <stdlib.h>
#include <string.h>

#include "common/protocol/polling.h"
#include "transport.h"

/* A send's completion may lag behind its reply. */
#define SEND_DEPTH (4 * WIRE_WINDOW)
#define MAX_RETRIES 7

struct verbs {
	struct {
		unsigned char out[WIRE_MAX_BATCH], in[WIRE_MAX_BATCH];
	} buffers[WIRE_WINDOW];
	struct transport transport;
	unsigned int sent, received;
	size_t reply_size;
	struct polling polling;
	struct rdma_event_channel *events;
	struct rdma_cm_id *id;
	struct ibv_comp_channel *channel;
	struct ibv_cq *cq;
	struct ibv_mr *mr;
};

static struct verbs *verbs_of(struct transport *transport)
{
	return container_of(transport, struct verbs, transport);
}

static void *verbs_buffer(struct transport *transport)
{
	struct verbs *verbs = verbs_of(transport);

	return verbs->buffers[verbs->sent % WIRE_WINDOW].out;
}

static int verbs_send(struct transport *transport, size_t size)
{
	struct verbs *verbs = verbs_of(transport);
	unsigned int next = verbs->sent++ % WIRE_WINDOW;
	struct ibv_sge in = { (uintptr_t)verbs->buffers[next].in, WIRE_MAX_BATCH, verbs->mr->lkey };
	struct ibv_sge out = { (uintptr_t)verbs->buffers[next].out, size, verbs->mr->lkey };
	struct ibv_recv_wr *bad_receive, receive = { .sg_list = &in, .num_sge = 1 };
	struct ibv_send_wr *bad_send, send = {
		.sg_list = &out,
		.num_sge = 1,
		.opcode = IBV_WR_SEND,
		.send_flags = IBV_SEND_SIGNALED,
	};

	errno = ibv_post_recv(verbs->id->qp, &receive, &bad_receive) ?:
			ibv_post_send(verbs->id->qp, &send, &bad_send);
	return errno ? fail_system("send to", "the server") : 0;
}

/* Returns 1 once the next reply has come, 0 if it has not, or an error. */
static int poll_reply(void *argument)
{
	struct verbs *verbs = argument;
	struct ibv_wc completion;
	int count;

	while ((count = ibv_poll_cq(verbs->cq, 1, &completion)) > 0) {
		if (completion.status != IBV_WC_SUCCESS)
			return fail(ECONNRESET, "the connection broke: %s",
				    ibv_wc_status_str(completion.status));
		if (completion.opcode & IBV_WC_RECV) {
			verbs->reply_size = completion.byte_len;
			return 1;
		}
	}
	return count ? fail(EIO, "the RDMA device failed") : 0;
}

/* Once connected, any news from the connection manager is bad. */
static int sleep_until_completion(struct verbs *verbs)
{
	struct pollfd fds[] = { { verbs->channel->fd, POLLIN, 0 },
				{ verbs->events->fd, POLLIN, 0 } };
	int err = transport_wait(fds, 2, verbs->transport.timeout_ms);
	struct ibv_cq *cq;
	void *unused;

	if (err)
		return err;
	if (!(fds[0].revents & POLLIN) || ibv_get_cq_event(verbs->channel, &cq, &unused))
		return fail(ECONNRESET, "the server or the RDMA device went away");
	ibv_ack_cq_events(cq, 1);
	return 0;
}

static int verbs_receive(struct transport *transport, const void **reply, size_t *size)
{
	struct verbs *verbs = verbs_of(transport);
	int found = poll_briefly(&verbs->polling, poll_reply, verbs);

	while (!found) {
		if (ibv_req_notify_cq(verbs->cq, 0))
			return fail(EIO, "the RDMA device failed");
		found = poll_reply(verbs) ?: sleep_until_completion(verbs) ?: poll_reply(verbs);
	}
	if (found < 0)
		return found;
	*size = verbs->reply_size;
	*reply = verbs->buffers[verbs->received++ % WIRE_WINDOW].in;
	return *size < sizeof(struct wire_header) ? fail(EPROTO, "the server sent a runt") : 0;
}

static void verbs_close(struct transport *transport)
{
	struct verbs *verbs = verbs_of(transport);

	if (verbs->id && verbs->id->qp) {
		rdma_disconnect(verbs->id);
		rdma_destroy_qp(verbs->id);
	}
	if (verbs->mr)
		ibv_dereg_mr(verbs->mr);
	if (verbs->cq)
		ibv_destroy_cq(verbs->cq);
	if (verbs->channel)
		ibv_destroy_comp_channel(verbs->channel);
	if (verbs->id)
		rdma_destroy_id(verbs->id);
	if (verbs->events)
		rdma_destroy_event_channel(verbs->events);
	free(verbs);
}

/* Sets errno unless the next event is @wanted. Its private data goes to @data, unless NULL. */
static bool expect(struct verbs *verbs, enum rdma_cm_event_type wanted, union wire_message *data)
{
	struct pollfd events = { verbs->events->fd, POLLIN, 0 };
	struct rdma_cm_event *event;
	enum rdma_cm_event_type type;

	if (transport_wait(&events, 1, verbs->transport.timeout_ms) ||
	    rdma_get_cm_event(verbs->events, &event))
		return false;
	type = event->event;
	if (data && type == wanted && event->param.conn.private_data_len)
		memcpy(data, event->param.conn.private_data, event->param.conn.private_data_len);
	rdma_ack_cm_event(event);
	errno = type == RDMA_CM_EVENT_REJECTED ? ECONNREFUSED : EHOSTUNREACH;
	return type == wanted;
}

/* The route takes its class from this, and the server's replies take theirs from the route. */
static int set_traffic_class(struct verbs *verbs, int tos)
{
	uint8_t byte = tos;

	if (tos < 0)
		return 0;
	return rdma_set_option(verbs->id, RDMA_OPTION_ID, RDMA_OPTION_ID_TOS, &byte, sizeof(byte));
}

static int find_route(struct verbs *verbs, const struct address *server)
{
	struct address copy = *server;
	int tos, err = transport_tos(&tos);

	if (err)
		return err;
	verbs->events = rdma_create_event_channel();
	if (!verbs->events)
		return fail(ENODEV, "there is no RDMA device to use; load its driver and rdma_ucm, "
				    "or use tcp://");
	if (rdma_create_id(verbs->events, &verbs->id, NULL, RDMA_PS_TCP) ||
	    set_traffic_class(verbs, tos) ||
	    rdma_resolve_addr(verbs->id, NULL, &copy.socket.any, verbs->transport.timeout_ms) ||
	    !expect(verbs, RDMA_CM_EVENT_ADDR_RESOLVED, NULL) ||
	    rdma_resolve_route(verbs->id, verbs->transport.timeout_ms) ||
	    !expect(verbs, RDMA_CM_EVENT_ROUTE_RESOLVED, NULL))
		return fail_system("find a way over RDMA to", server->name);
	return 0;
}

static int create_queues(struct verbs *verbs)
{
	struct ibv_qp_init_attr attributes = {
		.cap = { SEND_DEPTH, WIRE_WINDOW, .max_send_sge = 1, .max_recv_sge = 1 },
		.qp_type = IBV_QPT_RC,
	};

	verbs->channel = ibv_create_comp_channel(verbs->id->verbs);
	if (verbs->channel)
		verbs->cq = ibv_create_cq(verbs->id->verbs, SEND_DEPTH + WIRE_WINDOW, NULL,
					  verbs->channel, 0);
	attributes.send_cq = verbs->cq;
	attributes.recv_cq = verbs->cq;
	if (!verbs->cq || rdma_create_qp(verbs->id, NULL, &attributes))
		return fail_system("create", "an RDMA queue pair");
	verbs->mr = ibv_reg_mr(verbs->id->qp->pd, verbs->buffers, sizeof(verbs->buffers),
			       IBV_ACCESS_LOCAL_WRITE);
	return verbs->mr ? 0 : fail_system("lock", "1 MiB for RDMA; raise RLIMIT_MEMLOCK");
}

static int greet(struct verbs *verbs, const struct address *server, const struct wire_hello *hello,
		 union wire_message *challenge)
{
	struct rdma_conn_param parameters = {
		.private_data = hello,
		.private_data_len = sizeof(*hello),
		.retry_count = MAX_RETRIES,
		.rnr_retry_count = MAX_RETRIES,
	};

	memset(challenge, 0, sizeof(*challenge));
	if (rdma_connect(verbs->id, &parameters) ||
	    !expect(verbs, RDMA_CM_EVENT_ESTABLISHED, challenge))
		return fail_system("connect over RDMA to", server->name);
	return 0;
}

struct transport *verbs_connect(const struct address *server, int timeout_ms,
				const struct wire_hello *hello, union wire_message *challenge)
{
	struct verbs *verbs = allocate(1, sizeof(*verbs));
	int err;

	if (!verbs)
		return NULL;
	verbs->transport = (struct transport){ verbs_buffer, verbs_send, verbs_receive, verbs_close,
					       timeout_ms };
	err = find_route(verbs, server);
	if (!err)
		err = create_queues(verbs) ?: greet(verbs, server, hello, challenge);
	if (!err)
		return &verbs->transport;
	verbs_close(&verbs->transport);
	errno = -err;
	return NULL;
}

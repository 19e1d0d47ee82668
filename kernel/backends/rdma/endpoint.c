// SPDX-License-Identifier: GPL-2.0
/* Making and breaking one connection with the RDMA connection manager. */
#include <linux/in.h>
#include <linux/in6.h>
#include <net/net_namespace.h>

#include "server.h"

#define RESOLVE_TIMEOUT_MS 2000
#define ACK_TIMEOUT 17 /* 4.096 us << 17, half a second */
#define MAX_RETRIES 7
#define MAX_READS_IN_FLIGHT 64

static int rejection_errno(struct rdma_cm_id *id, struct rdma_cm_event *event)
{
	const struct wire_error *error;
	u8 length;

	error = rdma_consumer_reject_data(id, event, &length);
	if (!error || length < sizeof(*error) || le32_to_cpu(error->header.magic) != WIRE_MAGIC)
		return -ECONNREFUSED;
	return fr_session_errno(error);
}

static int event_errno(struct rdma_cm_id *id, struct rdma_cm_event *event)
{
	switch (event->event) {
	case RDMA_CM_EVENT_REJECTED:
		return rejection_errno(id, event);
	case RDMA_CM_EVENT_ADDR_ERROR:
		return event->status == -ENODEV ? -ENODEV : -EHOSTUNREACH;
	case RDMA_CM_EVENT_ROUTE_ERROR:
	case RDMA_CM_EVENT_UNREACHABLE:
		return -EHOSTUNREACH;
	case RDMA_CM_EVENT_DEVICE_REMOVAL:
		/* The removal waits until the server's work has destroyed every id. */
		return -ENODEV;
	default:
		return -ECONNRESET;
	}
}

static int handle_event(struct rdma_cm_id *id, struct rdma_cm_event *event)
{
	struct fr_endpoint *endpoint = id->context;
	const struct rdma_conn_param *peer = &event->param.conn;

	switch (event->event) {
	case RDMA_CM_EVENT_ESTABLISHED:
		memset(&endpoint->greeting, 0, sizeof(endpoint->greeting));
		if (peer->private_data && peer->private_data_len >= sizeof(endpoint->greeting))
			memcpy(&endpoint->greeting, peer->private_data, sizeof(endpoint->greeting));
		fallthrough;
	case RDMA_CM_EVENT_ADDR_RESOLVED:
	case RDMA_CM_EVENT_ROUTE_RESOLVED:
		/* Pairs with await(), and publishes the greeting. */
		smp_store_release(&endpoint->reached, event->event);
		wake_up_all(&endpoint->server->wait);
		break;
	default:
		fr_server_fail(endpoint->server, event_errno(id, event));
	}
	return 0;
}

static void handle_qp_event(struct ib_event *event, void *context)
{
	if (event->event == IB_EVENT_QP_FATAL || event->event == IB_EVENT_QP_REQ_ERR ||
	    event->event == IB_EVENT_QP_ACCESS_ERR)
		fr_server_fail(context, -EIO);
}

static int await(struct fr_endpoint *endpoint, enum rdma_cm_event_type event)
{
	/* Pairs with handle_event(). */
	return fr_server_wait(endpoint->server, smp_load_acquire(&endpoint->reached) == event);
}

static void to_sockaddr(const struct farmem_rdma_address *address, struct sockaddr_storage *to)
{
	struct sockaddr_in6 *in6 = (struct sockaddr_in6 *)to;
	struct sockaddr_in *in = (struct sockaddr_in *)to;

	to->ss_family = address->family;
	if (address->family == AF_INET) {
		in->sin_port = htons(address->port);
		memcpy(&in->sin_addr, address->ip, sizeof(in->sin_addr));
	} else {
		in6->sin6_port = htons(address->port);
		in6->sin6_scope_id = address->scope_id;
		memcpy(&in6->sin6_addr, address->ip, sizeof(in6->sin6_addr));
	}
}

/* Finds the device. Even after an error, the caller owes fr_endpoint_release(). */
int fr_endpoint_resolve(struct fr_endpoint *endpoint)
{
	struct sockaddr_storage address = {};
	struct rdma_cm_id *id;
	int err;

	endpoint->reached = RDMA_CM_EVENT_DISCONNECTED;
	id = rdma_create_id(&init_net, handle_event, endpoint, RDMA_PS_TCP, IB_QPT_RC);
	if (IS_ERR(id))
		return PTR_ERR(id);
	endpoint->id = id;

	to_sockaddr(&endpoint->server->address, &address);
	err = rdma_set_ack_timeout(id, ACK_TIMEOUT) ?:
		      rdma_resolve_addr(id, NULL, (struct sockaddr *)&address, RESOLVE_TIMEOUT_MS) ?:
		      await(endpoint, RDMA_CM_EVENT_ADDR_RESOLVED);
	if (err)
		return err;
	return rdma_resolve_route(id, RESOLVE_TIMEOUT_MS) ?:
		       await(endpoint, RDMA_CM_EVENT_ROUTE_RESOLVED);
}

/* @message travels with the request. Even after an error, there may be a queue pair. */
int fr_endpoint_connect(struct fr_endpoint *endpoint, struct ib_cq *cq, struct ib_qp_cap cap,
			const struct wire_header *message)
{
	struct rdma_cm_id *id = endpoint->id;
	struct ib_qp_init_attr attributes = {
		.event_handler = handle_qp_event,
		.qp_context = endpoint->server,
		.send_cq = cq,
		.recv_cq = cq,
		.cap = cap,
		.sq_sig_type = IB_SIGNAL_REQ_WR,
		.qp_type = IB_QPT_RC,
	};
	struct rdma_conn_param parameters = {
		.private_data = message,
		.private_data_len = le32_to_cpu(message->length),
		.initiator_depth = min(id->device->attrs.max_qp_init_rd_atom, MAX_READS_IN_FLIGHT),
		.retry_count = MAX_RETRIES,
		.rnr_retry_count = MAX_RETRIES,
	};

	return rdma_create_qp(id, endpoint->server->pd, &attributes) ?:
		       rdma_connect(id, &parameters)		     ?:
		       await(endpoint, RDMA_CM_EVENT_ESTABLISHED);
}

/* Whatever was posted completes soon after, as flushed. */
void fr_endpoint_disconnect(struct fr_endpoint *endpoint)
{
	if (endpoint->id && endpoint->id->qp)
		rdma_disconnect(endpoint->id);
}

void fr_endpoint_destroy_qp(struct fr_endpoint *endpoint)
{
	if (endpoint->id && endpoint->id->qp)
		rdma_destroy_qp(endpoint->id);
}

/* The id keeps the device from going away, so it goes last. */
void fr_endpoint_release(struct fr_endpoint *endpoint)
{
	if (endpoint->id)
		rdma_destroy_id(endpoint->id);
	endpoint->id = NULL;
}

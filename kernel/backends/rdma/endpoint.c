// SPDX-License-Identifier: GPL-2.0
/* Making and breaking one connection with the RDMA connection manager. */
#include <linux/moduleparam.h>
#include <net/net_namespace.h>

#include "rdma.h"

#define RESOLVE_TIMEOUT_MS 2000
#define MAX_RETRIES 7
#define MAX_READS_IN_FLIGHT 64

/* 0 would mean no timeout at all, and beyond 18 the pool gives up before the second resend. */
static int set_ack_timeout(const char *value, const struct kernel_param *parameter)
{
	return param_set_uint_minmax(value, parameter, 1, 18);
}

static const struct kernel_param_ops ack_timeout_ops = {
	.set = set_ack_timeout,
	.get = param_get_uint,
};

static unsigned int ack_timeout = 17;
module_param_cb(ack_timeout, &ack_timeout_ops, &ack_timeout, 0644);
MODULE_PARM_DESC(ack_timeout, "Resend after 4.096 us << this, from 1 to 18 (default 17: 0.5 s)");

static int rejection_errno(struct rdma_cm_id *id, struct rdma_cm_event *event)
{
	const struct wire_error *error;
	u8 length;

	error = rdma_consumer_reject_data(id, event, &length);
	if (!error || length < sizeof(*error) || le32_to_cpu(error->header.magic) != WIRE_MAGIC)
		return -ECONNREFUSED;
	return fr_wire_errno(error);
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
		break;
	default:
		cmpxchg(&endpoint->error, 0, event_errno(id, event));
		if (endpoint->reached == RDMA_CM_EVENT_ESTABLISHED)
			endpoint->link->fail(endpoint->link, endpoint->error);
	}
	wake_up_all(&endpoint->link->wait);
	return 0;
}

static void handle_qp_event(struct ib_event *event, void *context)
{
	struct fr_link *link = context;

	if (event->event == IB_EVENT_QP_FATAL || event->event == IB_EVENT_QP_REQ_ERR ||
	    event->event == IB_EVENT_QP_ACCESS_ERR)
		link->fail(link, -EIO);
}

static int await(struct fr_endpoint *endpoint, enum rdma_cm_event_type event)
{
	/* Pairs with handle_event(). */
	int err = fr_link_wait(endpoint->link,
			       smp_load_acquire(&endpoint->reached) == event ||
				       READ_ONCE(endpoint->error),
			       endpoint->link->timeout);

	return READ_ONCE(endpoint->error) ?: err;
}

/* Finds the device. Even after an error, the caller owes fr_endpoint_release(). */
int fr_endpoint_resolve(struct fr_endpoint *endpoint)
{
	struct fr_link *link = endpoint->link;
	struct rdma_cm_id *id;
	int err;

	endpoint->reached = RDMA_CM_EVENT_DISCONNECTED;
	endpoint->error = 0;
	id = rdma_create_id(&init_net, handle_event, endpoint, RDMA_PS_TCP, IB_QPT_RC);
	if (IS_ERR(id))
		return PTR_ERR(id);
	endpoint->id = id;

	if (link->tos >= 0)
		rdma_set_service_type(id, link->tos);
	err = rdma_set_ack_timeout(id, READ_ONCE(ack_timeout));
	if (err)
		return err;
	err = rdma_resolve_addr(id, NULL, (struct sockaddr *)&link->address, RESOLVE_TIMEOUT_MS);
	if (!err)
		err = await(endpoint, RDMA_CM_EVENT_ADDR_RESOLVED);
	if (err)
		return err;

	/*
	 * On iWARP a read needs its buffer registered for remote writes, and a write completes
	 * before the server has placed it. Such a card would take pages and never return them.
	 */
	if (rdma_protocol_iwarp(id->device, id->port_num)) {
		pr_notice_ratelimited("%s is an iWARP device, which rdma backends cannot use\n",
				      dev_name(&id->device->dev));
		return -EMEDIUMTYPE;
	}
	return rdma_resolve_route(id, RESOLVE_TIMEOUT_MS) ?:
		       await(endpoint, RDMA_CM_EVENT_ROUTE_RESOLVED);
}

int fr_endpoint_create_qp(struct fr_endpoint *endpoint, struct ib_pd *pd, struct ib_cq *cq,
			  struct ib_qp_cap cap)
{
	struct ib_qp_init_attr attributes = {
		.event_handler = handle_qp_event,
		.qp_context = endpoint->link,
		.send_cq = cq,
		.recv_cq = cq,
		.cap = cap,
		.sq_sig_type = IB_SIGNAL_REQ_WR,
		.qp_type = IB_QPT_RC,
	};

	return rdma_create_qp(endpoint->id, pd, &attributes);
}

/* @message travels with the request. */
int fr_endpoint_connect(struct fr_endpoint *endpoint, const struct wire_header *message)
{
	struct rdma_cm_id *id = endpoint->id;
	struct rdma_conn_param parameters = {
		.private_data = message,
		.private_data_len = le32_to_cpu(message->length),
		.initiator_depth = min(id->device->attrs.max_qp_init_rd_atom, MAX_READS_IN_FLIGHT),
		.retry_count = MAX_RETRIES,
		.rnr_retry_count = MAX_RETRIES,
	};

	return rdma_connect(id, &parameters) ?: await(endpoint, RDMA_CM_EVENT_ESTABLISHED);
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

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The RDMA transport. A link is a queue pair that sends and receives messages. A queue is a queue
 * pair that reads and writes the server's memory. The server gets no access to ours.
 */
#ifndef FARMEM_RDMA_H
#define FARMEM_RDMA_H

#include <rdma/ib_verbs.h>
#include <rdma/rdma_cm.h>

#include "backends/pool/transport.h"

/* One reliable connection. Once it is established, its failure is the link's. */
struct fr_endpoint {
	struct fr_link *link;
	struct rdma_cm_id *id;
	enum rdma_cm_event_type reached;
	int error;
	struct wire_hello greeting; /* what came with the server's acceptance */
};

struct fr_rdma_link {
	struct fr_endpoint endpoint;
	struct ib_pd *pd; /* the queues' too */
	struct ib_cq *cq;
	struct ib_cqe sent, received;
	atomic_t pending; /* of those two */
	u64 request_dma, reply_dma;
	u32 reply_length;
};

/* endpoint.c */
int fr_endpoint_resolve(struct fr_endpoint *endpoint);
int fr_endpoint_create_qp(struct fr_endpoint *endpoint, struct ib_pd *pd, struct ib_cq *cq,
			  struct ib_qp_cap cap);
int fr_endpoint_connect(struct fr_endpoint *endpoint, const struct wire_header *message);
void fr_endpoint_disconnect(struct fr_endpoint *endpoint);
void fr_endpoint_destroy_qp(struct fr_endpoint *endpoint);
void fr_endpoint_release(struct fr_endpoint *endpoint);

/* link.c and queue.c: the operations of struct fr_transport. */
int fr_rdma_link_init(struct fr_link *link);
void fr_rdma_link_exit(struct fr_link *link);
int fr_rdma_connect(struct fr_link *link);
void fr_rdma_disconnect(struct fr_link *link);
int fr_rdma_request(struct fr_link *link);
int fr_rdma_await_reply(struct fr_link *link, unsigned long timeout);

int fr_rdma_queue_init(struct fr_queue *queue);
void fr_rdma_queue_exit(struct fr_queue *queue);
int fr_rdma_open(struct fr_queue *queue, const struct wire_join *join);
void fr_rdma_stop(struct fr_queue *queue);
void fr_rdma_close(struct fr_queue *queue);
void fr_rdma_send(struct fr_queue *queue);
void fr_rdma_poll(struct fr_queue *queue);
void fr_rdma_arm(struct fr_queue *queue);

#endif

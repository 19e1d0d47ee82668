// SPDX-License-Identifier: GPL-2.0
/* The queue pair for control messages, and the device's resources that the queues share. */
#include <linux/slab.h>

#include "rdma.h"

static void handle_completion(struct ib_cq *cq, struct ib_wc *wc)
{
	struct fr_link *link = cq->cq_context;
	struct fr_rdma_link *rdma = link->private;

	if (wc->status != IB_WC_SUCCESS) {
		link->fail(link, wc->status == IB_WC_LOC_LEN_ERR ? -EPROTO : -ECONNRESET);
		return;
	}
	if (wc->wr_cqe == &rdma->received)
		rdma->reply_length = wc->byte_len;
	if (atomic_dec_and_test(&rdma->pending))
		wake_up_all(&link->wait);
}

/* A buffer is posted only for a reply that is due, so none changes while it is checked. */
int fr_rdma_request(struct fr_link *link)
{
	struct fr_rdma_link *rdma = link->private;
	struct ib_device *device = rdma->pd->device;
	struct ib_qp *qp = rdma->endpoint.id->qp;
	u32 lkey = rdma->pd->local_dma_lkey;
	struct ib_sge in = { rdma->reply_dma, WIRE_MAX_MESSAGE, lkey };
	struct ib_sge out = { rdma->request_dma, le32_to_cpu(link->request->header.length), lkey };
	struct ib_recv_wr receive = { .wr_cqe = &rdma->received, .sg_list = &in, .num_sge = 1 };
	struct ib_send_wr send = {
		.wr_cqe = &rdma->sent,
		.sg_list = &out,
		.num_sge = 1,
		.opcode = IB_WR_SEND,
		.send_flags = IB_SEND_SIGNALED,
	};

	atomic_set(&rdma->pending, 2);
	ib_dma_sync_single_for_device(device, in.addr, in.length, DMA_FROM_DEVICE);
	ib_dma_sync_single_for_device(device, out.addr, out.length, DMA_TO_DEVICE);
	return ib_post_recv(qp, &receive, NULL) ?: ib_post_send(qp, &send, NULL);
}

int fr_rdma_await_reply(struct fr_link *link, unsigned long timeout)
{
	struct fr_rdma_link *rdma = link->private;

	if (fr_link_wait(link, !atomic_read_acquire(&rdma->pending), timeout))
		return READ_ONCE(link->error) ?: -EAGAIN;
	ib_dma_sync_single_for_cpu(rdma->pd->device, rdma->reply_dma, WIRE_MAX_MESSAGE,
				   DMA_FROM_DEVICE);
	return rdma->reply_length;
}

static int map_buffers(struct fr_link *link, struct ib_device *device)
{
	struct fr_rdma_link *rdma = link->private;

	rdma->request_dma =
		ib_dma_map_single(device, link->request, WIRE_MAX_MESSAGE, DMA_TO_DEVICE);
	if (ib_dma_mapping_error(device, rdma->request_dma))
		return -ENOMEM;
	rdma->reply_dma = ib_dma_map_single(device, link->reply, WIRE_MAX_MESSAGE, DMA_FROM_DEVICE);
	if (!ib_dma_mapping_error(device, rdma->reply_dma))
		return 0;
	ib_dma_unmap_single(device, rdma->request_dma, WIRE_MAX_MESSAGE, DMA_TO_DEVICE);
	return -ENOMEM;
}

static int claim_device(struct fr_link *link, struct ib_device *device)
{
	struct fr_rdma_link *rdma = link->private;
	struct ib_pd *pd;
	struct ib_cq *cq;
	int err;

	pd = ib_alloc_pd(device, 0);
	if (IS_ERR(pd))
		return PTR_ERR(pd);
	cq = ib_alloc_cq_any(device, link, 4, IB_POLL_SOFTIRQ);
	if (IS_ERR(cq)) {
		err = PTR_ERR(cq);
		goto dealloc_pd;
	}
	err = map_buffers(link, device);
	if (err)
		goto free_cq;
	rdma->pd = pd;
	rdma->cq = cq;
	return 0;

free_cq:
	ib_free_cq(cq);
dealloc_pd:
	ib_dealloc_pd(pd);
	return err;
}

static void release_device(struct fr_rdma_link *rdma)
{
	struct ib_pd *pd = rdma->pd;

	if (!pd)
		return;
	ib_free_cq(rdma->cq);
	ib_dma_unmap_single(pd->device, rdma->reply_dma, WIRE_MAX_MESSAGE, DMA_FROM_DEVICE);
	ib_dma_unmap_single(pd->device, rdma->request_dma, WIRE_MAX_MESSAGE, DMA_TO_DEVICE);
	ib_dealloc_pd(pd);
	rdma->pd = NULL;
}

/* The greetings travel as the connection manager's private data. */
int fr_rdma_connect(struct fr_link *link)
{
	struct ib_qp_cap cap = {
		.max_send_wr = 2, .max_recv_wr = 2, .max_send_sge = 1, .max_recv_sge = 1
	};
	struct fr_rdma_link *rdma = link->private;
	struct fr_endpoint *endpoint = &rdma->endpoint;
	int err;

	err = fr_endpoint_resolve(endpoint) ?: claim_device(link, endpoint->id->device);
	if (err)
		return err;
	err = fr_endpoint_create_qp(endpoint, rdma->pd, rdma->cq, cap) ?:
		      fr_endpoint_connect(endpoint, &link->request->header);
	if (err)
		return err;
	link->reply->hello = endpoint->greeting;
	return sizeof(endpoint->greeting);
}

void fr_rdma_disconnect(struct fr_link *link)
{
	struct fr_rdma_link *rdma = link->private;

	fr_endpoint_disconnect(&rdma->endpoint);
	fr_endpoint_destroy_qp(&rdma->endpoint);
	release_device(rdma);
	fr_endpoint_release(&rdma->endpoint);
}

int fr_rdma_link_init(struct fr_link *link)
{
	struct fr_rdma_link *rdma = kzalloc(sizeof(*rdma), GFP_KERNEL);

	if (!rdma)
		return -ENOMEM;
	rdma->endpoint.link = link;
	rdma->sent.done = handle_completion;
	rdma->received.done = handle_completion;
	link->private = rdma;
	return 0;
}

void fr_rdma_link_exit(struct fr_link *link)
{
	kfree(link->private);
}

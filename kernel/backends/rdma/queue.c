// SPDX-License-Identifier: GPL-2.0
/*
 * A queue pair for one-sided transfers.
 *
 * A run is transfers whose pages are neighbours both here and on the server, as those of a huge
 * page are. It takes one DMA mapping and one scatter-gather entry. Runs that are neighbours on the
 * server share a work request, whose id is the ring position after its last page. Only the last
 * request of a chain asks for a completion, which then vouches for all before it.
 */
#include <linux/hash.h>
#include <linux/slab.h>
#include <linux/timer.h>

#include "rdma.h"

#define POLL_BATCH 4
#define MIN_REQUESTS 8

static const struct {
	u32 requests; /* that the queue pair holds */
	u32 sges; /* in a request */
	u32 chain; /* pages after which a chain ends, so that its completion shows progress */
} shapes[FR_NR_QUEUE_CLASSES] = {
	[FR_QUEUE_DEMAND] = { 64, 1, 16 },
	[FR_QUEUE_BULK] = { 128, 16, 64 },
	[FR_QUEUE_WRITE] = { 256, 16, 256 },
};

struct run {
	u64 dma;
	u32 pages;
	bool starts_request;
};

/* Under the queue's lock, but for the endpoint. */
struct fr_rdma_queue {
	struct fr_queue *queue;
	struct ib_qp *qp; /* NULL while nothing may be posted */
	struct ib_cq *cq; /* NULL while it must not be polled */
	struct ib_pd *pd;
	u32 posted; /* the ring position up to which transfers are mapped and posted */
	u32 free_requests, max_sges, max_run;
	struct run *runs; /* each at the ring position of its first page */

	/* The chain that is being built. */
	struct ib_rdma_wr *wrs;
	struct ib_sge *sges;
	u32 nr_wrs, nr_sges, nr_pages;
	u64 end_address; /* of its last request */

	struct timer_list retry; /* after a mapping has failed */
	struct fr_endpoint endpoint;
};

static enum dma_data_direction direction(struct fr_queue *queue)
{
	return queue->class == FR_QUEUE_WRITE ? DMA_TO_DEVICE : DMA_FROM_DEVICE;
}

static struct run *run_at(struct fr_rdma_queue *rdma, u32 position)
{
	return &rdma->runs[position & (rdma->queue->depth - 1)];
}

static u32 measure_run(struct fr_rdma_queue *rdma)
{
	struct fr_queue *queue = rdma->queue;
	const struct fr_transfer *first = fr_queue_at(queue, rdma->posted);
	u32 limit = min(queue->head - rdma->posted, rdma->max_run), pages;

	for (pages = 1; pages < limit; pages++) {
		const struct fr_transfer *next = fr_queue_at(queue, rdma->posted + pages);

		if (next->page != first->page + pages || next->rkey != first->rkey ||
		    next->address != first->address + pages * PAGE_SIZE)
			break;
	}
	return pages;
}

static bool continues_request(struct fr_rdma_queue *rdma, const struct fr_transfer *transfer)
{
	const struct ib_rdma_wr *last;

	if (!rdma->nr_wrs)
		return false;
	last = &rdma->wrs[rdma->nr_wrs - 1];
	return last->rkey == transfer->rkey && rdma->end_address == transfer->address &&
	       last->wr.num_sge < rdma->max_sges;
}

static void start_request(struct fr_rdma_queue *rdma, const struct fr_transfer *transfer)
{
	struct ib_rdma_wr *request = &rdma->wrs[rdma->nr_wrs++];
	bool writes = rdma->queue->class == FR_QUEUE_WRITE;

	*request = (struct ib_rdma_wr){
		.wr.opcode = writes ? IB_WR_RDMA_WRITE : IB_WR_RDMA_READ,
		.wr.sg_list = &rdma->sges[rdma->nr_sges],
		.remote_addr = transfer->address,
		.rkey = transfer->rkey,
	};
	if (request != rdma->wrs)
		request[-1].wr.next = &request->wr;
	rdma->free_requests--;
}

/* Adds the next run to the chain. If it cannot, a completion or the timer brings another try. */
static bool add_run(struct fr_rdma_queue *rdma)
{
	const struct fr_transfer *first = fr_queue_at(rdma->queue, rdma->posted);
	struct run *run = run_at(rdma, rdma->posted);
	struct ib_device *device = rdma->pd->device;
	struct ib_send_wr *request;
	u32 bytes;

	run->starts_request = !continues_request(rdma, first);
	if (run->starts_request && !rdma->free_requests)
		return false;
	run->pages = measure_run(rdma);
	bytes = run->pages * PAGE_SIZE;
	run->dma = ib_dma_map_page(device, first->page, 0, bytes, direction(rdma->queue));
	if (ib_dma_mapping_error(device, run->dma)) {
		mod_timer(&rdma->retry, jiffies + 1);
		return false;
	}

	if (run->starts_request)
		start_request(rdma, first);
	rdma->posted += run->pages;
	rdma->nr_pages += run->pages;
	rdma->end_address = first->address + bytes;
	rdma->sges[rdma->nr_sges++] = (struct ib_sge){ run->dma, bytes, rdma->pd->local_dma_lkey };
	request = &rdma->wrs[rdma->nr_wrs - 1].wr;
	request->wr_id = rdma->posted;
	request->num_sge++;
	return true;
}

static void post_chain(struct fr_rdma_queue *rdma)
{
	struct fr_link *link = rdma->queue->link;
	int err;

	if (!rdma->nr_wrs)
		return;
	rdma->wrs[rdma->nr_wrs - 1].wr.send_flags = IB_SEND_SIGNALED;
	rdma->nr_wrs = 0;
	rdma->nr_sges = 0;
	rdma->nr_pages = 0;

	/* Some of the chain may have been taken, so only closing the queue can fail it. */
	err = ib_post_send(rdma->qp, &rdma->wrs[0].wr, NULL);
	if (err) {
		rdma->qp = NULL;
		link->fail(link, err);
	}
}

static void send_locked(struct fr_rdma_queue *rdma)
{
	struct fr_queue *queue = rdma->queue;

	while (rdma->qp && rdma->posted != queue->head && add_run(rdma))
		if (rdma->nr_pages >= shapes[queue->class].chain)
			post_chain(rdma);
	post_chain(rdma);
}

void fr_rdma_send(struct fr_queue *queue)
{
	guard(spinlock)(&queue->lock);
	send_locked(queue->private);
}

/* The device has finished with the runs before @end. */
static void end_runs(struct fr_rdma_queue *rdma, u32 end, bool succeeded)
{
	struct fr_queue *queue = rdma->queue;
	u32 position = queue->completed;

	while ((s32)(end - position) > 0) {
		struct run *run = run_at(rdma, position);

		ib_dma_unmap_page(rdma->pd->device, run->dma, run->pages * PAGE_SIZE,
				  direction(queue));
		rdma->free_requests += run->starts_request;
		position += run->pages;
	}
	fr_queue_complete(queue, position, succeeded);
}

static void handle_completion(struct fr_rdma_queue *rdma, const struct ib_wc *wc)
{
	struct fr_queue *queue = rdma->queue;
	u32 end = wc->wr_id;
	/* When its firmware fails during a flush, mlx5 repeats ids that it has reported. */
	bool is_due = end - queue->completed - 1 < rdma->posted - queue->completed;

	if (!is_due || wc->status != IB_WC_SUCCESS)
		queue->link->fail(queue->link, -EIO);
	if (is_due)
		end_runs(rdma, end, wc->status == IB_WC_SUCCESS);
}

void fr_rdma_poll(struct fr_queue *queue)
{
	struct fr_rdma_queue *rdma = queue->private;
	struct ib_wc wcs[POLL_BATCH];
	int n;

	guard(spinlock)(&queue->lock);
	if (!rdma->cq)
		return;
	do {
		n = ib_poll_cq(rdma->cq, POLL_BATCH, wcs);
		for (int i = 0; i < n; i++)
			handle_completion(rdma, &wcs[i]);
	} while (n == POLL_BATCH);
	send_locked(rdma);
}

void fr_rdma_arm(struct fr_queue *queue)
{
	struct fr_rdma_queue *rdma = queue->private;

	guard(spinlock)(&queue->lock);
	if (rdma->cq && queue->completed != queue->head &&
	    ib_req_notify_cq(rdma->cq, IB_CQ_NEXT_COMP | IB_CQ_REPORT_MISSED_EVENTS))
		fr_queue_notify(queue);
}

static void handle_interrupt(struct ib_cq *cq, void *queue)
{
	fr_queue_notify(queue);
}

static void retry_mapping(struct timer_list *timer)
{
	fr_queue_notify(container_of(timer, struct fr_rdma_queue, retry)->queue);
}

/*
 * Drivers do not tell where their interrupts go, but they commonly give vector i the i-th CPU by
 * distance from the card. Takes @cpu's own vector, or else shares those of its node evenly.
 */
static u32 choose_vector(struct ib_device *device, int cpu)
{
	u32 chosen = cpu % device->num_comp_vectors, neighbours = 0;

	for (u32 vector = 0; vector < device->num_comp_vectors; vector++) {
		int target = cpumask_local_spread(vector, ibdev_to_node(device));

		if (target == cpu)
			return vector;
		if (cpu_to_node(target) == cpu_to_node(cpu) &&
		    hash_32(cpu + vector, 16) % ++neighbours == 0)
			chosen = vector;
	}
	return chosen;
}

static int create_queues(struct fr_rdma_queue *rdma, u32 requests, u32 sges)
{
	struct ib_qp_cap cap = {
		.max_send_wr = requests, .max_send_sge = sges, .max_recv_wr = 1, .max_recv_sge = 1
	};
	struct fr_queue *queue = rdma->queue;
	struct ib_cq_init_attr attributes = {
		.cqe = requests + 1, /* a flush completes the unsignalled ones too */
		.comp_vector = choose_vector(rdma->pd->device, queue->cpu),
	};
	struct ib_cq *cq;
	int err;

	cq = ib_create_cq(rdma->pd->device, handle_interrupt, NULL, queue, &attributes);
	if (IS_ERR(cq))
		return PTR_ERR(cq);
	err = fr_endpoint_create_qp(&rdma->endpoint, rdma->pd, cq, cap);
	if (err) {
		ib_destroy_cq(cq);
		return err;
	}
	guard(spinlock)(&queue->lock);
	rdma->cq = cq;
	rdma->posted = queue->head;
	rdma->free_requests = requests;
	rdma->max_sges = sges;
	return 0;
}

/*
 * Some cards need contiguous memory for a queue pair, which a reconnection cannot compact. A small
 * queue pair is slower than a large one, but it brings pages back.
 */
static int create_largest_queues(struct fr_rdma_queue *rdma)
{
	const struct ib_device_attr *limits = &rdma->pd->device->attrs;
	enum fr_queue_class class = rdma->queue->class;
	u32 requests = min_t(u32, shapes[class].requests, limits->max_qp_wr);
	u32 sges = min_t(u32, shapes[class].sges, limits->max_send_sge);
	int err;

	if (class != FR_QUEUE_WRITE)
		sges = clamp_t(u32, limits->max_sge_rd, 1, sges);
	while ((err = create_queues(rdma, requests, sges)) && requests > MIN_REQUESTS) {
		requests /= 2;
		sges = DIV_ROUND_UP(sges, 2);
	}
	return err;
}

/* Bounce buffers, as a confidential guest has, limit a mapping to 256 KiB. */
static u32 longest_run(struct ib_device *device)
{
	size_t bytes = ib_dma_max_seg_size(device);

	if (device->dma_device)
		bytes = min(bytes, dma_max_mapping_size(device->dma_device));
	return bytes / PAGE_SIZE;
}

int fr_rdma_open(struct fr_queue *queue, const struct wire_join *join)
{
	struct fr_rdma_link *link = queue->link->private;
	struct fr_rdma_queue *rdma = queue->private;
	int err;

	err = fr_endpoint_resolve(&rdma->endpoint);
	if (err)
		return err;
	if (rdma->endpoint.id->device != link->pd->device)
		return -EXDEV;
	rdma->pd = link->pd;
	rdma->max_run = longest_run(link->pd->device);
	err = create_largest_queues(rdma) ?: fr_endpoint_connect(&rdma->endpoint, &join->header);
	if (err)
		return err;

	guard(spinlock)(&queue->lock);
	rdma->qp = rdma->endpoint.id->qp;
	return 0;
}

void fr_rdma_stop(struct fr_queue *queue)
{
	struct fr_rdma_queue *rdma = queue->private;

	scoped_guard(spinlock, &queue->lock)
		rdma->qp = NULL;
	fr_endpoint_disconnect(&rdma->endpoint);
}

void fr_rdma_close(struct fr_queue *queue)
{
	struct fr_rdma_queue *rdma = queue->private;
	struct ib_cq *cq = rdma->cq;

	scoped_guard(spinlock, &queue->lock)
		rdma->cq = NULL;
	timer_delete_sync(&rdma->retry);
	fr_endpoint_destroy_qp(&rdma->endpoint);
	if (cq) {
		/* Only now is it certain that the device leaves the remaining pages alone. */
		scoped_guard(spinlock, &queue->lock)
			end_runs(rdma, rdma->posted, false);
		ib_destroy_cq(cq);
	}
	fr_endpoint_release(&rdma->endpoint);
}

int fr_rdma_queue_init(struct fr_queue *queue)
{
	u32 chain = shapes[queue->class].chain;
	int node = cpu_to_node(queue->cpu);
	struct fr_rdma_queue *rdma = kzalloc_node(sizeof(*rdma), GFP_KERNEL, node);

	if (!rdma)
		return -ENOMEM;
	queue->private = rdma;
	rdma->queue = queue;
	rdma->endpoint.link = queue->link;
	timer_setup(&rdma->retry, retry_mapping, 0);
	rdma->runs = kvcalloc_node(queue->depth, sizeof(*rdma->runs), GFP_KERNEL, node);
	rdma->wrs = kvcalloc_node(chain, sizeof(*rdma->wrs), GFP_KERNEL, node);
	rdma->sges = kvcalloc_node(chain, sizeof(*rdma->sges), GFP_KERNEL, node);
	return rdma->runs && rdma->wrs && rdma->sges ? 0 : -ENOMEM;
}

void fr_rdma_queue_exit(struct fr_queue *queue)
{
	struct fr_rdma_queue *rdma = queue->private;

	if (!rdma)
		return;
	kvfree(rdma->sges);
	kvfree(rdma->wrs);
	kvfree(rdma->runs);
	kfree(rdma);
}

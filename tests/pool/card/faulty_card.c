// SPDX-License-Identifier: GPL-2.0
/*
 * Makes the guest's Soft-RoCE device fail as real cards can, and counts what the kernel asks of
 * it. The data still moves through the real driver. card.py sets and reads the parameters.
 */
#include <linux/delay.h>
#include <linux/kprobes.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <rdma/ib_verbs.h>

#define PARAMETER(name)   \
	static long name; \
	module_param(name, long, 0644)

/* Faults. 0 is none. */
PARAMETER(refuse_reads); /* the server's card refuses every read */
PARAMETER(misdirect_reads); /* every read succeeds, with another page */
PARAMETER(max_queue_bytes); /* a larger send queue finds no contiguous memory */
PARAMETER(max_qps); /* the kernel can have no more queue pairs at once */
PARAMETER(slow_server_ms); /* user space's next queue pair takes this long, as does every 4th */
PARAMETER(stale_completions); /* so many repeat an old id */
PARAMETER(iommu); /* at load: pages are mapped, and one mapping in so many fails */

/* Counts. */
PARAMETER(qps);
PARAMETER(refused_qps);
PARAMETER(connections); /* control queue pairs that the kernel has made */
PARAMETER(traffic_classes); /* the sum over the kernel's queue pairs that have connected */
PARAMETER(ack_timeout); /* of the last of those */
PARAMETER(requests); /* reads and writes */
PARAMETER(segments); /* in those */
PARAMETER(pages); /* in those */
PARAMETER(reads);
PARAMETER(remote_reads); /* whose interrupt goes to another NUMA node, if vector i is CPU i's */
PARAMETER(most_reading); /* pages in flight on one queue */
PARAMETER(mapped_bytes);
PARAMETER(failed_mappings);

static DEFINE_SPINLOCK(lock);
static struct ib_device *card;
static struct ib_device_ops real;
static struct platform_device *bus;
static DEFINE_XARRAY(vectors); /* of each completion queue */
static DEFINE_XARRAY(completed); /* the last id that each completion queue gave */

static void count(long *counter, long amount)
{
	guard(spinlock_irqsave)(&lock);
	*counter += amount;
}

static bool is_client(struct ib_qp *qp)
{
	return !qp->uobject && qp->qp_type == IB_QPT_RC;
}

/* farmem polls these itself. */
static bool is_data_cq(struct ib_cq *cq)
{
	return !cq->uobject && !cq->wc;
}

static int create_qp(struct ib_qp *qp, struct ib_qp_init_attr *attr, struct ib_udata *udata)
{
	static unsigned int slowed;
	long bytes = attr->cap.max_send_wr * 32L * (attr->cap.max_send_sge + 1);
	int err;

	if (udata && slow_server_ms && slowed++ % 4 == 0)
		msleep(slow_server_ms);
	if (!is_client(qp))
		return real.create_qp(qp, attr, udata);
	if ((max_queue_bytes && bytes > max_queue_bytes) || (max_qps && qps >= max_qps)) {
		count(&refused_qps, 1);
		return -ENOMEM;
	}
	err = real.create_qp(qp, attr, udata);
	count(&qps, !err);
	count(&connections, !err && !is_data_cq(attr->send_cq));
	return err;
}

static int destroy_qp(struct ib_qp *qp, struct ib_udata *udata)
{
	count(&qps, -is_client(qp));
	return real.destroy_qp(qp, udata);
}

static int modify_qp(struct ib_qp *qp, struct ib_qp_attr *attr, int mask, struct ib_udata *udata)
{
	if (is_client(qp) && (mask & IB_QP_AV))
		count(&traffic_classes, rdma_ah_read_grh(&attr->ah_attr)->traffic_class);
	if (is_client(qp) && (mask & IB_QP_TIMEOUT))
		ack_timeout = attr->timeout;
	return real.modify_qp(qp, attr, mask, udata);
}

static int create_cq(struct ib_cq *cq, const struct ib_cq_init_attr *attr,
		     struct uverbs_attr_bundle *bundle)
{
	if (is_data_cq(cq)) {
		xa_store(&vectors, (unsigned long)cq, xa_mk_value(attr->comp_vector), GFP_ATOMIC);
		xa_erase(&completed, (unsigned long)cq);
	}
	return real.create_cq(cq, attr, bundle);
}

static u32 last_completed(struct ib_cq *cq, u32 otherwise)
{
	void *entry = xa_load(&completed, (unsigned long)cq);

	return entry ? xa_to_value(entry) : otherwise;
}

static void set_completed(struct ib_cq *cq, u32 id)
{
	xa_store(&completed, (unsigned long)cq, xa_mk_value(id), GFP_ATOMIC);
}

/* A request's id is the count of pages on its queue, up to its own last. */
static void note_request(struct ib_cq *cq, struct ib_rdma_wr *request)
{
	u32 id = request->wr.wr_id, length = 0, done;

	for (int i = 0; i < request->wr.num_sge; i++)
		length += request->wr.sg_list[i].length / PAGE_SIZE;
	count(&requests, 1);
	count(&segments, request->wr.num_sge);
	count(&pages, length);
	if (request->wr.opcode != IB_WR_RDMA_READ)
		return;

	count(&reads, 1);
	count(&remote_reads,
	      cpu_to_node(xa_to_value(xa_load(&vectors, (unsigned long)cq))) != numa_node_id());
	done = last_completed(cq, id - length);
	set_completed(cq, done);
	most_reading = max_t(long, most_reading, id - done);
	if (refuse_reads)
		request->rkey = ~request->rkey;
	if (misdirect_reads)
		request->remote_addr ^= PAGE_SIZE;
}

static int post_send(struct ib_qp *qp, const struct ib_send_wr *first,
		     const struct ib_send_wr **bad)
{
	for (const struct ib_send_wr *wr = first; wr && is_data_cq(qp->send_cq); wr = wr->next)
		note_request(qp->send_cq, (struct ib_rdma_wr *)rdma_wr(wr));
	return real.post_send(qp, first, bad);
}

static int poll_cq(struct ib_cq *cq, int room, struct ib_wc *wcs)
{
	int n = real.poll_cq(cq, room, wcs);

	if (n <= 0 || !is_data_cq(cq))
		return n;
	set_completed(cq, wcs[n - 1].wr_id);
	if (n < room && stale_completions > 0) {
		count(&stale_completions, -1);
		wcs[n] = wcs[n - 1];
		wcs[n].wr_id--;
		wcs[n++].status = IB_WC_WR_FLUSH_ERR;
	}
	return n;
}

/* The arguments of dma_map_page_attrs(). */
struct mapping {
	void *address;
	size_t size;
};

static int before_mapping(struct kretprobe_instance *call, struct pt_regs *regs)
{
	if (regs_get_kernel_argument(regs, 0) != (unsigned long)&bus->dev)
		return 1;
	*(struct mapping *)call->data = (struct mapping){
		.address = page_address((struct page *)regs_get_kernel_argument(regs, 1)) +
			   regs_get_kernel_argument(regs, 2),
		.size = regs_get_kernel_argument(regs, 3),
	};
	return 0;
}

/* Soft-RoCE wants a virtual address. Buffers for messages are never refused. */
static int after_mapping(struct kretprobe_instance *call, struct pt_regs *regs)
{
	static unsigned long mappings;
	struct mapping *mapping = (struct mapping *)call->data;
	bool is_data =
		PAGE_ALIGNED(mapping->size) && !PageSlab(virt_to_head_page(mapping->address));
	bool fails = is_data && ++mappings % iommu == 0;

	count(&failed_mappings, fails);
	if (!fails && PAGE_ALIGNED(mapping->size))
		count(&mapped_bytes, mapping->size);
	regs_set_return_value(regs, fails ? DMA_MAPPING_ERROR : (unsigned long)mapping->address);
	return 0;
}

static int before_unmapping(struct kprobe *probe, struct pt_regs *regs)
{
	long size = regs_get_kernel_argument(regs, 2);

	if (regs_get_kernel_argument(regs, 0) == (unsigned long)&bus->dev && PAGE_ALIGNED(size))
		count(&mapped_bytes, -size);
	return 0;
}

static struct kretprobe map_probe = {
	.kp.symbol_name = "dma_map_page_attrs",
	.entry_handler = before_mapping,
	.handler = after_mapping,
	.data_size = sizeof(struct mapping),
	.maxactive = 256,
};

static struct kprobe unmap_probe = {
	.symbol_name = "dma_unmap_page_attrs",
	.pre_handler = before_unmapping,
};

static int add_iommu(void)
{
	struct platform_device_info info = { .name = "faulty-card", .dma_mask = DMA_BIT_MASK(64) };
	int err;

	bus = platform_device_register_full(&info);
	if (IS_ERR(bus))
		return PTR_ERR(bus);
	dma_set_max_seg_size(&bus->dev, UINT_MAX);
	err = register_kretprobe(&map_probe);
	if (err)
		goto unregister_bus;
	err = register_kprobe(&unmap_probe);
	if (err)
		goto unregister_map_probe;
	card->dma_device = &bus->dev;
	return 0;

unregister_map_probe:
	unregister_kretprobe(&map_probe);
unregister_bus:
	platform_device_unregister(bus);
	return err;
}

static void remove_iommu(void)
{
	card->dma_device = NULL;
	synchronize_rcu();
	unregister_kprobe(&unmap_probe);
	unregister_kretprobe(&map_probe);
	platform_device_unregister(bus);
}

static int add_card(struct ib_device *device)
{
	if (card || strcmp(dev_name(&device->dev), "rxe0"))
		return -EOPNOTSUPP;
	card = device;
	if (iommu && add_iommu())
		return -EINVAL;
	real = card->ops;
	card->ops.create_qp = create_qp;
	card->ops.destroy_qp = destroy_qp;
	card->ops.modify_qp = modify_qp;
	card->ops.create_cq = create_cq;
	card->ops.post_send = post_send;
	card->ops.poll_cq = poll_cq;
	return 0;
}

static void remove_card(struct ib_device *device, void *unused)
{
	card->ops = real;
	if (bus)
		remove_iommu();
	/* The connection manager may still be inside one of ours. */
	synchronize_rcu_tasks();
	xa_destroy(&completed);
	xa_destroy(&vectors);
}

static struct ib_client client = { .name = "faulty_card", .add = add_card, .remove = remove_card };

static int __init faulty_card_init(void)
{
	return ib_register_client(&client);
}
module_init(faulty_card_init);

static void __exit faulty_card_exit(void)
{
	ib_unregister_client(&client);
}
module_exit(faulty_card_exit);

MODULE_DESCRIPTION("Makes Soft-RoCE fail as RDMA cards can, for farmem's tests");
MODULE_LICENSE("GPL");

// SPDX-License-Identifier: GPL-2.0
/* farmem_rdma.ko. farmem.ko loads it for the first rdma backend, and each one holds it. */
#include <linux/module.h>

#include "rdma.h"

const struct fr_transport farmem_rdma_transport = {
	.version = FR_TRANSPORT_VERSION,
	.link_init = fr_rdma_link_init,
	.link_exit = fr_rdma_link_exit,
	.queue_init = fr_rdma_queue_init,
	.queue_exit = fr_rdma_queue_exit,
	.connect = fr_rdma_connect,
	.disconnect = fr_rdma_disconnect,
	.request = fr_rdma_request,
	.await_reply = fr_rdma_await_reply,
	.open = fr_rdma_open,
	.stop = fr_rdma_stop,
	.close = fr_rdma_close,
	.send = fr_rdma_send,
	.poll = fr_rdma_poll,
	.arm = fr_rdma_arm,
};
EXPORT_SYMBOL_GPL(farmem_rdma_transport);

MODULE_DESCRIPTION("The RDMA transport of farmem's memory pool");
MODULE_LICENSE("GPL");
MODULE_VERSION(FARMEM_RELEASE);

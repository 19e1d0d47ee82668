// SPDX-License-Identifier: GPL-2.0
/*
 * Takes the transport's place on a kernel for which that cannot be built. DKMS installs all of a
 * package's modules or none, and the other backends must not be lost with this one.
 */
#include <linux/module.h>

static int __init fr_rdma_refuse(void)
{
	pr_notice("there is no RDMA transport: %s\n", REASON);
	return -EOPNOTSUPP;
}
module_init(fr_rdma_refuse);

MODULE_INFO(unavailable, REASON);
MODULE_DESCRIPTION("Says why farmem has no RDMA transport");
MODULE_LICENSE("GPL");
MODULE_VERSION(FARMEM_RELEASE);

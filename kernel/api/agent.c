// SPDX-License-Identifier: GPL-2.0
/* An agent's orders, which bpf/farmem_agent.h describes. They are checked as a policy's are. */
#include "api/api.h"
#include "bpf/farmem_agent.h"
#include "control/orders.h"

static int order_range(struct farmem_attachment *att, const struct farmem_order *order)
{
	struct farmem_request request = {
		.range = { NULL, order->address, order->pages, order->stride ?: 1 },
		.evict = order->action == FARMEM_ORDER_EVICT,
	};

	return farmem_order_range(att, order->pid, &request, true);
}

static int order_list(struct farmem_attachment *att, const struct farmem_order *order)
{
	u64 *addresses __free(kfree) = NULL;

	if (order->pages > FARMEM_MAX_PREFETCH_LIST)
		return farmem_order_drop(att, -EINVAL);
	addresses = memdup_array_user(u64_to_user_ptr(order->address), order->pages, sizeof(u64));
	if (IS_ERR(addresses))
		return PTR_ERR(addresses);
	return farmem_order_list(att, order->pid, addresses, order->pages * sizeof(u64));
}

/* An agent may know of a process before a scan or a fault has told the module of it. */
static void find_process(struct farmem_attachment *att, u32 pid)
{
	struct farmem_space *space = farmem_space_get(att, pid);

	if (!space || !farmem_space_belongs(att, space))
		farmem_spaces_refresh(att);
	if (space)
		farmem_space_put(space);
}

int farmem_agent_order(const void __user *argument)
{
	struct farmem_attachment *att __free(farmem_attachment) = NULL;
	struct farmem_order order;

	if (copy_from_user(&order, argument, sizeof(order)))
		return -EFAULT;
	att = farmem_attachment_get_id(order.cgroup_id);
	if (!att)
		return -ENOENT;
	if (order.zero || order.action > FARMEM_ORDER_EVICT ||
	    (order.stride && order.action != FARMEM_ORDER_PREFETCH))
		return farmem_order_drop(att, -EINVAL);
	find_process(att, order.pid);
	return order.action == FARMEM_ORDER_PREFETCH_PAGES ? order_list(att, &order) :
							     order_range(att, &order);
}

// SPDX-License-Identifier: GPL-2.0
/* A NUMA node without CPUs. It has no slots and no disk: kernel/tier/ moves pages to it. */
#include <linux/nodemask.h>
#include <linux/slab.h>

#include "backends/backend.h"
#include "tier/shadows.h"
#include "tier/tier.h"

struct node_store {
	struct farmem_store store;
	int nid;
};

static DECLARE_BITMAP(claimed, MAX_NUMNODES);

static struct node_store *node_of(struct farmem_store *store)
{
	return container_of(store, struct node_store, store);
}

int farmem_backend_nid(struct farmem_backend *backend)
{
	return farmem_backend_is_node(backend) ? node_of(backend->store)->nid : NUMA_NO_NODE;
}

long farmem_node_room(struct farmem_backend *backend)
{
	return farmem_tier_room_on(farmem_backend_nid(backend), backend->slots);
}

static struct farmem_store *node_create(const char *name, u32 slots, const void *config,
					size_t config_size)
{
	const struct farmem_node_config *wanted = config;
	struct node_store *node;

	if (config_size != sizeof(*wanted))
		return ERR_PTR(-EINVAL);
	if (wanted->node >= MAX_NUMNODES || !node_state(wanted->node, N_MEMORY) ||
	    node_state(wanted->node, N_CPU))
		return ERR_PTR(-ENODEV);
	node = kzalloc(sizeof(*node), GFP_KERNEL);
	if (!node)
		return ERR_PTR(-ENOMEM);
	if (test_and_set_bit(wanted->node, claimed)) {
		kfree(node);
		return ERR_PTR(-EBUSY);
	}
	node->store.ops = &farmem_node_ops;
	node->store.read_ns = FARMEM_NODE_MISS_NS;
	node->nid = wanted->node;
	return &node->store;
}

static void node_destroy(struct farmem_store *store)
{
	struct node_store *node = node_of(store);

	farmem_shadows_drop(node->nid, ULONG_MAX);
	clear_bit(node->nid, claimed);
	kfree(node);
}

static void node_describe(struct farmem_store *store, struct farmem_backend_info *info)
{
	int nid = node_of(store)->nid;

	info->active = true;
	info->troubles = node_state(nid, N_MEMORY) ? 0 : FARMEM_TROUBLE(GONE);
	info->shadow_bytes = (u64)farmem_shadows_on(nid) << PAGE_SHIFT;
	info->used_bytes = ((u64)farmem_tier_used(nid) << PAGE_SHIFT) + info->shadow_bytes;
}

const struct farmem_store_ops farmem_node_ops = {
	.create = node_create,
	.destroy = node_destroy,
	.describe = node_describe,
};

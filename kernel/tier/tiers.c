// SPDX-License-Identifier: GPL-2.0
/* An attachment's list of backends. place.h says which of them a page goes to. */
#include "mm/bills.h"
#include "mm/lru.h"
#include "tier/tiers.h"

void farmem_swap_tiers_put(struct farmem_swap_tiers *tiers)
{
	for (unsigned int i = 0; tiers && i < tiers->nr; i++)
		farmem_backend_detach(tiers->backend[i]);
	kfree(tiers);
}

static int find_tier(const struct farmem_swap_tiers *tiers, const struct farmem_backend *backend)
{
	for (unsigned int i = 0; tiers && i < tiers->nr; i++)
		if (tiers->backend[i] == backend)
			return i;
	return -1;
}

static int add_tier(struct farmem_swap_tiers *tiers, const char *name, struct farmem_backend **node)
{
	struct farmem_backend *backend = farmem_backend_attach(name);

	if (!backend)
		return -ENODEV;
	if (farmem_backend_is_node(backend) ? !!*node : find_tier(tiers, backend) >= 0) {
		farmem_backend_detach(backend);
		return -EINVAL;
	}
	if (farmem_backend_is_node(backend))
		*node = backend;
	else
		tiers->backend[tiers->nr++] = backend;
	return 0;
}

struct farmem_swap_tiers *farmem_swap_tiers_get(const char *list, struct farmem_backend **node)
{
	struct farmem_swap_tiers *tiers = kzalloc(sizeof(*tiers), GFP_KERNEL);
	char *names __free(kfree) = kstrdup(list, GFP_KERNEL), *rest = names;
	int err = tiers && names ? 0 : -ENOMEM;

	while (!err && rest)
		err = add_tier(tiers, strsep(&rest, ","), node);
	if (!err && tiers->nr)
		return tiers;
	farmem_swap_tiers_put(tiers);
	return ERR_PTR(err);
}

unsigned int farmem_nr_swap_tiers(struct farmem_attachment *att)
{
	struct farmem_swap_tiers *tiers;

	guard(rcu)();
	tiers = rcu_dereference(att->swap_tiers);
	return tiers ? tiers->nr : 0;
}

int farmem_tier_of(struct farmem_attachment *att, struct farmem_backend *backend)
{
	guard(rcu)();
	return find_tier(rcu_dereference(att->swap_tiers), backend);
}

struct farmem_swapdev *farmem_tier_get_next(struct farmem_attachment *att, unsigned int *tier,
					    struct farmem_swapdev *previous)
{
	struct farmem_swapdev *dev = NULL;
	struct farmem_swap_tiers *tiers;

	if (previous)
		farmem_swapdev_put(previous);
	guard(rcu)();
	tiers = rcu_dereference(att->swap_tiers);
	while (!dev && tiers && *tier < tiers->nr)
		dev = farmem_backend_get_swapdev(tiers->backend[(*tier)++]);
	return dev;
}

void farmem_tiers_describe(struct farmem_attachment *att, char *names, size_t size)
{
	struct farmem_swap_tiers *tiers;
	struct farmem_backend *node;
	size_t length;

	guard(rcu)();
	node = rcu_dereference(att->node.backend);
	tiers = rcu_dereference(att->swap_tiers);
	length = scnprintf(names, size, "%s", node ? node->name : "");
	for (unsigned int i = 0; tiers && i < tiers->nr; i++)
		length += scnprintf(names + length, size - length, "%s%s", length ? "," : "",
				    tiers->backend[i]->name);
}

void farmem_tiers_collect_debt(struct farmem_attachment *att)
{
	struct farmem_swap_tiers *tiers = rcu_dereference(att->swap_tiers);

	for (unsigned int i = 0; tiers && i < tiers->nr; i++)
		if (tiers->backend[i]->store->bdev)
			farmem_io_collect_debt(tiers->backend[i]->store->bdev);
}

struct farmem_backend *farmem_node_set(struct farmem_attachment *att,
				       struct farmem_backend *backend)
{
	lockdep_assert_held(&farmem_lock);
	WRITE_ONCE(att->node.capacity, backend ? backend->slots : 0);
	WRITE_ONCE(att->node.nid, backend ? backend->nid : NUMA_NO_NODE);
	farmem_node_recount(att, true);
	return rcu_replace_pointer(att->node.backend, backend, lockdep_is_held(&farmem_lock));
}

static long pages_on_node(void *nid, struct mem_cgroup *memcg)
{
	return farmem_memcg_node_pages(memcg, *(int *)nid);
}

void farmem_node_recount(struct farmem_attachment *att, bool exactly)
{
	int nid = farmem_node_of(att);
	long pages = 0;

	if (nid != NUMA_NO_NODE) {
		if (exactly)
			farmem_lru_drain();
		farmem_memcg_flush_stats(att->memcg, exactly);
		pages = farmem_memcg_node_pages(att->memcg, nid) -
			farmem_sum_nested(att, pages_on_node, &nid);
	}
	WRITE_ONCE(att->node.usage, max(pages, 0L));
}

long farmem_node_room(struct farmem_attachment *att)
{
	int nid = farmem_node_of(att);

	return nid == NUMA_NO_NODE ? 0 : farmem_node_room_on(nid, READ_ONCE(att->node.capacity));
}

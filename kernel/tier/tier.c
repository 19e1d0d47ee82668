// SPDX-License-Identifier: GPL-2.0
/* How full the node is, and what demotion and promotion have in common. */
#include "backends/backend.h"
#include "core/attachment.h"
#include "hooks/swap.h"
#include "tier/shadows.h"

/* Returns the backend that was replaced. */
struct farmem_backend *farmem_tier_set(struct farmem_attachment *att,
				       struct farmem_backend *backend)
{
	struct farmem_tier *tier = &att->tier;

	WRITE_ONCE(tier->capacity, backend ? backend->slots : 0);
	WRITE_ONCE(tier->nid, backend ? farmem_backend_nid(backend) : NUMA_NO_NODE);
	farmem_tier_count(att, true);
	return rcu_replace_pointer(tier->backend, backend, lockdep_is_held(&farmem_lock));
}

static long own_pages(struct farmem_attachment *att, int nid)
{
	long pages = farmem_node_pages(att->memcg, nid);
	struct farmem_attachment *other;
	unsigned long id;

	if (!READ_ONCE(att->memcg->css.cgroup->nr_descendants))
		return pages;
	guard(rcu)();
	xa_for_each(&farmem_attachments, id, other)
		if (farmem_is_nested(other, att))
			pages -= farmem_node_pages(other->memcg, nid);
	return max(pages, 0L);
}

/* Unless asked for @exactly, Linux's figure may be off by some hundred pages for each CPU. */
void farmem_tier_count(struct farmem_attachment *att, bool exactly)
{
	int nid = farmem_tier_nid(&att->tier);

	if (nid == NUMA_NO_NODE) {
		WRITE_ONCE(att->tier.usage, 0);
		return;
	}
	if (exactly) {
		kcall(lru_add_drain)();
		kcall(cgroup_rstat_flush)(att->memcg->css.cgroup);
	} else {
		kcall(mem_cgroup_flush_stats)(att->memcg);
	}
	WRITE_ONCE(att->tier.usage, own_pages(att, nid));
}

/* By all attachments, without the shadows. */
unsigned long farmem_tier_used(int nid)
{
	struct farmem_attachment *att;
	unsigned long id, used = 0;

	guard(rcu)();
	xa_for_each(&farmem_attachments, id, att)
		if (farmem_tier_nid(&att->tier) == nid)
			used += READ_ONCE(att->tier.usage);
	return used;
}

/* What can be taken without waking the node's kswapd. */
static long free_pages_on(int nid)
{
	struct zone *zones = NODE_DATA(nid)->node_zones;
	long pages = 0;

	for (struct zone *zone = zones; zone < zones + MAX_NR_ZONES; zone++)
		if (managed_zone(zone))
			pages += max_t(
				long, zone_page_state(zone, NR_FREE_PAGES) - high_wmark_pages(zone),
				0);
	return pages;
}

/* Pages that the node can still take, if its shadows make way. */
long farmem_tier_room_on(int nid, long capacity)
{
	return min_t(long, capacity - farmem_tier_used(nid),
		     free_pages_on(nid) + farmem_shadows_on(nid));
}

long farmem_tier_room(struct farmem_attachment *att)
{
	int nid = farmem_tier_nid(&att->tier);

	return nid == NUMA_NO_NODE ? 0 : farmem_tier_room_on(nid, READ_ONCE(att->tier.capacity));
}

struct folio *farmem_tier_alloc(int nid, gfp_t gfp)
{
	gfp |= __GFP_HIGHMEM | __GFP_MOVABLE | __GFP_THISNODE | __GFP_NOWARN;
	return __folio_alloc_node(gfp, 0, nid);
}

struct destination {
	int nid;
	gfp_t gfp;
};

/* Linux splits a huge page for which it gets no frame. */
static struct folio *new_frame(struct folio *from, unsigned long private)
{
	const struct destination *to = (const struct destination *)private;

	return folio_test_large(from) ? NULL : farmem_tier_alloc(to->nid, to->gfp);
}

/*
 * Linux's own migration, for isolated base pages. Returns how many moved, and
 * puts the rest back. Linux expects all but demoted pages in its isolation count.
 */
unsigned int farmem_tier_migrate(struct list_head *folios, int nid, gfp_t gfp, bool promoting)
{
	struct destination to = { nid, gfp };
	struct folio *folio, *next;
	unsigned int moved = 0;

	if (list_empty(folios))
		return 0;
	list_for_each_entry(folio, folios, lru)
		node_stat_mod_folio(folio, NR_ISOLATED_ANON + !folio_test_swapbacked(folio),
				    promoting);
	kcall(migrate_pages)(folios, new_frame, NULL, (unsigned long)&to, MIGRATE_ASYNC,
			     promoting ? MR_NUMA_MISPLACED : MR_DEMOTION, &moved);
	list_for_each_entry_safe(folio, next, folios, lru) {
		node_stat_mod_folio(folio, NR_ISOLATED_ANON + !folio_test_swapbacked(folio),
				    -promoting);
		list_del(&folio->lru);
		kcall(folio_putback_lru)(folio);
	}
	return moved;
}

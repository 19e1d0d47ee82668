/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The tier between near memory and swap: a NUMA node without CPUs. Its pages
 * stay mapped, and stay charged to their cgroup.
 */
#ifndef FARMEM_TIER_H
#define FARMEM_TIER_H

#include <linux/mm.h>

struct farmem_attachment;
struct farmem_pipeline;
struct farmem_space;

struct farmem_tier {
	struct farmem_backend __rcu *backend;
	int nid; /* or NUMA_NO_NODE */
	unsigned long capacity; /* of the backend, for all its attachments */
	unsigned long usage; /* of this one, as last counted */
	bool wanted; /* the last scan found pages in use on the node */
};

static inline int farmem_tier_nid(const struct farmem_tier *tier)
{
	return READ_ONCE(tier->nid);
}

static inline bool farmem_has_tier(const struct farmem_tier *tier)
{
	return farmem_tier_nid(tier) != NUMA_NO_NODE;
}

/*
 * Linux finds a KSM page only at the addresses that ksmd knows. An mremap() in
 * mid-move can so leave a migration entry behind, and the next touch is a BUG.
 * A page that is merged after this check runs the risk that it does in compaction.
 */
static inline bool farmem_tier_may_move(const struct folio *folio)
{
	return !folio_is_zone_device(folio) && !folio_test_ksm(folio);
}

/* tier.c */

struct farmem_backend *farmem_tier_set(struct farmem_attachment *att,
				       struct farmem_backend *backend);
void farmem_tier_count(struct farmem_attachment *att, bool exactly);
unsigned long farmem_tier_used(int nid);
long farmem_tier_room_on(int nid, long capacity);
long farmem_tier_room(struct farmem_attachment *att);
unsigned int farmem_tier_migrate(struct list_head *folios, int nid, gfp_t gfp, bool promoting);
struct folio *farmem_tier_alloc(int nid, gfp_t gfp);

/* Moving a page is never worth reclaiming another. */
#define FARMEM_GFP_MOVE (__GFP_KSWAPD_RECLAIM | __GFP_NOMEMALLOC)

/* demote.c */

void farmem_demote(struct farmem_pipeline *pipeline);

/* promote.c */

void farmem_promote(struct farmem_attachment *att, struct farmem_space *space,
		    unsigned long address, unsigned long *pages);
int farmem_promote_all(struct farmem_attachment *att, struct farmem_space *space);

#endif

// SPDX-License-Identifier: GPL-2.0
/* Moving victims to the node: back to their shadow frames if they are clean, or else by a copy. */
#include <linux/pagemap.h>

#include "backends/shadows.h"
#include "evict/evictor.h"
#include "evict/pipeline.h"
#include "mm/frames.h"
#include "tier/tiers.h"

struct demotion {
	int nid;
	struct farmem_remap *remaps;
	unsigned int nr_remaps;
	struct list_head unpaired;
	unsigned int moved;
	unsigned int shadow_hits;
};

/* Locks a page and a frame on the node for it, which is its shadow frame or else a new one. */
static bool pair_up(struct demotion *demotion, struct folio *folio, bool with_shadow)
{
	struct folio *spare;

	if (!(with_shadow ? farmem_has_shadow(folio) : farmem_may_remap(folio)) ||
	    !folio_trylock(folio))
		return false;
	spare = with_shadow ? farmem_shadow_take(folio, demotion->nid) :
			      farmem_frame_alloc_on(demotion->nid, FARMEM_GFP_MOVE);
	if (spare && folio_trylock(spare)) {
		demotion->remaps[demotion->nr_remaps++] =
			(struct farmem_remap){ folio, spare, with_shadow };
		return true;
	}
	if (spare)
		folio_put(spare);
	folio_unlock(folio);
	return false;
}

/* Drops shadow frames if it must. @room is the node's room with all of them dropped. */
static void pair_with_new_frames(struct demotion *demotion, long room)
{
	long lacking = demotion->nr_remaps + list_count_nodes(&demotion->unpaired) +
		       farmem_shadows_on(demotion->nid) - room;
	struct folio *folio, *next;

	if (lacking > 0)
		farmem_shadows_drop(demotion->nid, lacking);
	list_for_each_entry_safe(folio, next, &demotion->unpaired, lru)
		if (pair_up(demotion, folio, false))
			list_del(&folio->lru);
}

static void remap_pairs(struct demotion *demotion)
{
	struct farmem_remap *remaps = demotion->remaps;

	farmem_remap_batch(remaps, demotion->nr_remaps);
	for (struct farmem_remap *pair = remaps; pair < remaps + demotion->nr_remaps; pair++) {
		folio_unlock(pair->spare);
		folio_put(pair->spare);
		folio_unlock(pair->mapped);
		if (pair->switched)
			folio_put(pair->mapped);
		else
			list_add_tail(&pair->mapped->lru, &demotion->unpaired);
		demotion->moved += pair->switched;
		demotion->shadow_hits += pair->switched && pair->is_shadow;
	}
}

static void move_victims(struct farmem_pipeline *pipeline, struct demotion *demotion, long room)
{
	struct farmem_attachment *att = pipeline->att;
	unsigned int by_linux;

	pair_with_new_frames(demotion, room);
	remap_pairs(demotion);
	by_linux = farmem_migrate(&demotion->unpaired, demotion->nid, FARMEM_GFP_MOVE, false);
	farmem_count(att, shootdowns, !!demotion->moved + !!by_linux);
	demotion->moved += by_linux;

	farmem_count(att, shadow_hits, demotion->shadow_hits);
	farmem_count(att, demoted_pages, demotion->moved);
	farmem_count(att, evicted_pages, demotion->moved);
	pipeline->freed += demotion->moved;
	farmem_node_recount(att, true);
	farmem_evictors_credit_room(att, demotion->moved);
}

void farmem_demote(struct farmem_pipeline *pipeline)
{
	struct demotion demotion = { farmem_node_of(pipeline->att), pipeline->remaps };
	long room = farmem_node_room(pipeline->att);
	unsigned int left = 0, taken = 0;

	if (demotion.nid == NUMA_NO_NODE)
		return;
	INIT_LIST_HEAD(&demotion.unpaired);
	for (unsigned int i = 0; i < pipeline->nr_victims; i++) {
		struct folio *folio = pipeline->victims[i];

		if (!farmem_may_migrate(folio) || test_bit(i, pipeline->barred) ||
		    folio_nid(folio) == demotion.nid || taken >= room) {
			pipeline->victims[left++] = folio;
			continue;
		}
		taken++;
		if (!pair_up(&demotion, folio, true))
			list_add_tail(&folio->lru, &demotion.unpaired);
	}
	if (taken)
		move_victims(pipeline, &demotion, room);
	pipeline->nr_victims = left;
}

// SPDX-License-Identifier: GPL-2.0
/* Moving victims to the node: back to their shadow frames if they are clean, or else by a copy. */
#include <linux/pagemap.h>

#include "backends/shadows.h"
#include "evict/evictor.h"
#include "evict/pipeline.h"
#include "tier/tiers.h"

static bool pair_with_shadow(struct farmem_remap *pair, struct folio *folio, int nid)
{
	if (!farmem_has_shadow(folio) || !folio_trylock(folio))
		return false;
	*pair = (struct farmem_remap){ folio, farmem_shadow_take(folio, nid) };
	if (pair->spare && folio_trylock(pair->spare))
		return true;
	if (pair->spare)
		folio_put(pair->spare);
	folio_unlock(folio);
	return false;
}

/* Returns how many were remapped. The others join @to_copy. */
static unsigned int remap_to_shadows(struct farmem_remap *remaps, unsigned int nr,
				     struct list_head *to_copy)
{
	unsigned int remapped = 0;

	farmem_remap_batch(remaps, nr, false);
	for (struct farmem_remap *pair = remaps; pair < remaps + nr; pair++) {
		folio_unlock(pair->spare);
		folio_put(pair->spare);
		folio_unlock(pair->mapped);
		if (pair->switched)
			folio_put(pair->mapped);
		else
			list_add_tail(&pair->mapped->lru, to_copy);
		remapped += pair->switched;
	}
	return remapped;
}

/* Drops shadow frames if it must. @room is the node's room with all of them dropped. */
static unsigned int copy_to_node(struct list_head *folios, int nid, long room)
{
	long lacking = list_count_nodes(folios) + farmem_shadows_on(nid) - room;

	if (lacking > 0)
		farmem_shadows_drop(nid, lacking);
	return farmem_migrate(folios, nid, FARMEM_GFP_MOVE, false);
}

static void count_demoted(struct farmem_pipeline *pipeline, unsigned int remapped,
			  unsigned int copied)
{
	struct farmem_attachment *att = pipeline->att;

	farmem_count(att, shootdowns, !!remapped + !!copied);
	farmem_count(att, shadow_hits, remapped);
	farmem_count(att, demoted_pages, remapped + copied);
	farmem_count(att, evicted_pages, remapped + copied);
	pipeline->freed += remapped + copied;
	farmem_node_recount(att, true);
	farmem_evictors_credit_room(att, remapped + copied);
}

void farmem_demote(struct farmem_pipeline *pipeline)
{
	int nid = farmem_node_of(pipeline->att);
	long room = farmem_node_room(pipeline->att);
	unsigned int left = 0, taken = 0, paired = 0, remapped;
	LIST_HEAD(to_copy);

	if (nid == NUMA_NO_NODE)
		return;
	for (unsigned int i = 0; i < pipeline->nr_victims; i++) {
		struct folio *folio = pipeline->victims[i];

		if (!farmem_may_migrate(folio) || test_bit(i, pipeline->barred) ||
		    folio_nid(folio) == nid || taken >= room) {
			pipeline->victims[left++] = folio;
			continue;
		}
		taken++;
		if (pair_with_shadow(&pipeline->remaps[paired], folio, nid))
			paired++;
		else
			list_add_tail(&folio->lru, &to_copy);
	}
	if (taken) {
		remapped = remap_to_shadows(pipeline->remaps, paired, &to_copy);
		count_demoted(pipeline, remapped, copy_to_node(&to_copy, nid, room - remapped));
	}
	pipeline->nr_victims = left;
}

// SPDX-License-Identifier: GPL-2.0
/* Moving victims to the node: back to their shadows if they are clean, or else by a copy. */
#include <linux/pagemap.h>

#include "core/attachment.h"
#include "evict/pipeline.h"
#include "hooks/twins.h"
#include "tier/shadows.h"

static bool pair_with_shadow(struct farmem_twins *twins, struct folio *folio, int nid)
{
	if (!farmem_is_twinned(folio) || !folio_trylock(folio))
		return false;
	*twins = (struct farmem_twins){ folio, farmem_shadow_take(folio, nid) };
	if (twins->spare && folio_trylock(twins->spare))
		return true;
	if (twins->spare)
		folio_put(twins->spare);
	folio_unlock(folio);
	return false;
}

/* Returns how many were remapped. The others join @to_copy. */
static unsigned int remap(struct farmem_twins *twins, unsigned int nr, struct list_head *to_copy)
{
	unsigned int remapped = 0;

	farmem_twins_switch(twins, nr, false);
	for (struct farmem_twins *pair = twins; pair < twins + nr; pair++) {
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

/* Shadows make way first. @room is what the node has if all of them do. */
static unsigned int copy(struct list_head *folios, int nid, long room)
{
	long lacking = list_count_nodes(folios) + farmem_shadows_on(nid) - room;

	if (lacking > 0)
		farmem_shadows_drop(nid, lacking);
	return farmem_tier_migrate(folios, nid, FARMEM_GFP_MOVE, false);
}

static void account(struct farmem_pipeline *pipeline, unsigned int remapped, unsigned int copied)
{
	struct farmem_attachment *att = pipeline->att;

	farmem_count(att, shootdowns, !!remapped + !!copied);
	farmem_count(att, shadow_hits, remapped);
	farmem_count(att, demoted_pages, remapped + copied);
	farmem_count(att, evicted_pages, remapped + copied);
	pipeline->freed += remapped + copied;
	farmem_tier_count(att, true);
	farmem_evictors_credit_room(att, remapped + copied);
}

/* Takes the near victims that the node has room for, and leaves the others for swap. */
void farmem_demote(struct farmem_pipeline *pipeline)
{
	int nid = farmem_tier_nid(&pipeline->att->tier);
	long room = farmem_tier_room(pipeline->att);
	unsigned int left = 0, taken = 0, paired = 0, remapped;
	LIST_HEAD(to_copy);

	if (nid == NUMA_NO_NODE)
		return;
	for (unsigned int i = 0; i < pipeline->nr_victims; i++) {
		struct folio *folio = pipeline->victims[i];

		if (!farmem_tier_may_move(folio) || folio_nid(folio) == nid || taken >= room) {
			pipeline->victims[left++] = folio;
			continue;
		}
		taken++;
		if (pair_with_shadow(&pipeline->twins[paired], folio, nid))
			paired++;
		else
			list_add_tail(&folio->lru, &to_copy);
	}
	if (taken) {
		remapped = remap(pipeline->twins, paired, &to_copy);
		account(pipeline, remapped, copy(&to_copy, nid, room - remapped));
	}
	pipeline->nr_victims = left;
}

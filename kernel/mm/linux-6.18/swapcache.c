// SPDX-License-Identifier: GPL-2.0
/*
 * The swap cache, in the series that keep it in the swap table. Linux locks a cluster and updates the
 * statistics for each folio. Here a batch shares both. What Linux does for cgroup v1 is left out.
 */
#include "mm/internal.h"

static struct folio *peek_folio(swp_entry_t entry)
{
	return farmem_word_folio(farmem_word_peek(farmem_swap_info(entry), swp_offset(entry)));
}

/*
 * Until it is held, the folio may be freed and used for anything else. swap_cache_get_folio() would
 * return it all the same.
 */
struct folio *farmem_swapcache_get(swp_entry_t entry)
{
	struct folio *folio;

	while ((folio = peek_folio(entry))) {
		if (!folio_try_get(folio))
			continue;
		if (likely(folio == peek_folio(entry)))
			break;
		folio_put(folio);
	}
	return folio;
}

/* Adds @sign to the statistics for each page of the folios that have a bit in @which. */
void farmem_swapcache_count(struct folio **folios, unsigned long which, int sign)
{
	while (which) {
		struct folio *first = folios[__ffs(which)];
		int pages = 0;

		do {
			pages += sign * folio_nr_pages(folios[__ffs(which)]);
			which &= which - 1;
		} while (which && farmem_same_lruvec(folios[__ffs(which)], first));
		node_stat_mod_folio(first, NR_FILE_PAGES, pages);
		lruvec_stat_mod_folio(first, NR_SWAPCACHE, pages);
	}
}

/* The folio is made ready first, since lookups take no lock. */
void farmem_swapcache_insert(struct swap_info_struct *si, struct swap_cluster_info *cluster,
			     struct folio *folio, swp_entry_t entry)
{
	u32 first = swp_offset(entry), nr = folio_nr_pages(folio);

	folio_ref_add(folio, nr);
	folio->swap = entry;
	folio_set_swapcache(folio);
	for (u32 i = 0; i < nr; i++)
		farmem_slot_set_folio(si, cluster, first + i, folio);
}

/* Returns false unless each of the frame's slots has an owner and no folio. */
bool farmem_swapcache_insert_frame(struct swap_info_struct *si, struct swap_cluster_info *cluster,
				   struct folio *folio, swp_entry_t entry, void **shadow)
{
	u32 first = swp_offset(entry), nr = folio_nr_pages(folio);

	if (!rcu_access_pointer(cluster->table))
		return false;
	for (u32 i = 0; i < nr; i++)
		if (!farmem_slot_awaits_frame(si, cluster, first + i))
			return false;
	*shadow = farmem_word_shadow(farmem_word_get(cluster, first));
	farmem_swapcache_insert(si, cluster, folio, entry);
	return true;
}

/* The count is frozen first, since a holder may dirty the folio and go. */
static bool freeze_if_clean(struct folio *folio)
{
	VM_WARN_ON_FOLIO(!folio_test_locked(folio) || !folio_test_swapcache(folio), folio);
	if (!folio_ref_freeze(folio, 2))
		return false;
	if (likely(!folio_test_dirty(folio)))
		return true;
	folio_ref_unfreeze(folio, 2);
	return false;
}

/* For a frozen folio, under RCU and the lock of *@cluster, which may be dropped. */
static void evict(struct swap_info_struct *si, struct swap_cluster_info **cluster,
		  struct folio *folio)
{
	void *shadow = kcall(workingset_eviction)(folio, folio_memcg(folio));
	u32 slot = farmem_folio_slot(folio);

	if (likely(!farmem_cached_slot_has_owners(si, *cluster, slot, 0))) {
		farmem_slot_set_shadow(si, *cluster, slot, shadow);
	} else {
		farmem_slot_mark_reserved(si, *cluster, slot);
		farmem_cluster_unlock(*cluster);
		*cluster = NULL;
		farmem_slots_unreserve(folio->swap, 1);
	}
	folio->swap.val = 0;
	folio_clear_swapcache(folio);
}

unsigned long farmem_swapcache_evict(struct farmem_swapdev *dev, struct folio_batch *batch)
{
	struct swap_cluster_info *cluster = NULL;
	unsigned long evicted = 0;

	guard(rcu)();
	for (unsigned int i = 0; i < batch->nr; i++) {
		struct folio *folio = batch->folios[i];

		farmem_cluster_relock(farmem_si(dev), farmem_folio_slot(folio), &cluster);
		if (freeze_if_clean(folio)) {
			evict(farmem_si(dev), &cluster, folio);
			evicted |= BIT(i);
		}
	}
	farmem_cluster_unlock(cluster);
	farmem_swapcache_count(batch->folios, evicted, -1);
	return evicted;
}

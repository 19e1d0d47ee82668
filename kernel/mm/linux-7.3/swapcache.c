// SPDX-License-Identifier: GPL-2.0
/*
 * The swap cache, which is in the swap table. Linux locks a cluster and updates the statistics for
 * each folio. Here a batch shares both. What Linux does only for cgroup v1 is left out.
 */
#include "mm/internal.h"

/* Adds @sign to the statistics for each page of the folios in @which. */
static void count_batch(struct folio **folios, unsigned long which, int sign)
{
	while (which) {
		struct folio *first = folios[__ffs(which)];
		int pages = 0;

		do {
			pages += folio_nr_pages(folios[__ffs(which)]);
			which &= which - 1;
		} while (which && farmem_same_lruvec(folios[__ffs(which)], first));
		farmem_count_cached(first, sign * pages);
	}
}

/* Under the cluster's lock. The folio comes first, since lookups take no lock. */
static void insert(struct swap_cluster_info *cluster, struct folio *folio, swp_entry_t entry)
{
	u32 first = swp_offset(entry), nr = folio_nr_pages(folio);

	folio_ref_add(folio, nr);
	folio->swap = entry;
	folio_set_swapcache(folio);
	for (u32 slot = first; slot < first + nr; slot++)
		farmem_word_set(cluster, slot,
				farmem_word_of_folio(farmem_word_get(cluster, slot), folio));
}

/* Linux charges a folio's slots only once it is in the cache. */
void farmem_slots_bind(struct farmem_swapdev *dev, struct folio **folios, const swp_entry_t *slots,
		       unsigned int nr)
{
	struct swap_cluster_info *cluster = NULL;

	for (unsigned int i = 0; i < nr; i++) {
		farmem_cluster_relock(farmem_si(dev), swp_offset(slots[i]), &cluster);
		insert(cluster, folios[i], slots[i]);
	}
	farmem_cluster_unlock(cluster);
	count_batch(folios, BIT(nr) - 1, 1);
	for (unsigned int i = 0; i < nr; i++)
		if (kcall(__mem_cgroup_try_charge_swap)(folios[i]))
			farmem_swapcache_delete(folios[i]);
}

bool farmem_slot_grant(struct folio *folio, swp_entry_t slot)
{
	if (slot.val)
		farmem_slots_bind((struct farmem_swapdev *)farmem_swap_info(slot), &folio, &slot,
				  1);
	else
		kcall(__mem_cgroup_try_charge_swap)(folio);
	return folio_test_swapcache(folio);
}

/* Under the cluster's lock: whether @nr slots have owners and no folio, and are cgroup @id's. */
static bool await_frame(struct swap_cluster_info *cluster, u32 first, u32 nr, unsigned short id)
{
	if (!rcu_access_pointer(cluster->table))
		return false;
	for (u32 slot = first; slot < first + nr; slot++) {
		unsigned long word = farmem_word_get(cluster, slot);

		if (!(word & FARMEM_WORD_SHADOW) || !(word & FARMEM_WORD_OWNERS) ||
		    cluster->memcg_table->id[slot % FARMEM_CLUSTER_SLOTS] != id)
			return false;
	}
	return true;
}

static bool insert_frame(struct folio *folio, swp_entry_t entry, unsigned short id, void **shadow)
{
	u32 slot = swp_offset(entry);
	struct swap_cluster_info *cluster = farmem_cluster_of(farmem_swap_info(entry), slot);
	unsigned long word;

	guard(spinlock)(&cluster->lock);
	if (!await_frame(cluster, slot, folio_nr_pages(folio), id))
		return false;
	word = farmem_word_get(cluster, slot) & ~FARMEM_WORD_FLAGS;
	if (word != FARMEM_WORD_SHADOW)
		*shadow = (void *)word;
	insert(cluster, folio, entry);
	return true;
}

/*
 * Linux charges a frame that is in the cache already. Here the charge comes first: it may wait for
 * an evictor, and whoever else wants the page should not have to wait for that.
 */
int farmem_swapcache_add_frame(struct folio *folio, const struct farmem_far_page *page,
			       swp_entry_t entry, gfp_t gfp, void **shadow)
{
	struct mm_struct *mm = page->vma ? page->vma->vm_mm : NULL;
	unsigned short id = farmem_slot_memcg_id(entry);
	bool huge = folio_test_large(folio);

	/* A huge page that is later unmapped in part needs its cgroup's list of deferred splits. */
	if (kcall(mem_cgroup_swapin_charge_folio)(folio, id, mm, gfp) ||
	    (huge && kcall(folio_memcg_alloc_deferred)(folio)))
		return -ENOMEM;
	if (!insert_frame(folio, entry, id, shadow))
		return -EEXIST;
	farmem_count_cached(folio, folio_nr_pages(folio));
	/* The owner, which is all that a small frame must fit, was checked under the lock. */
	if (!huge || farmem_frame_fits(folio, page, entry))
		return 0;
	farmem_swapcache_delete(folio);
	return -EEXIST;
}

/*
 * Under RCU and the cluster's lock. The count is frozen first, since a holder may dirty the folio
 * and go.
 */
static bool evict(struct swap_info_struct *si, struct swap_cluster_info *cluster,
		  struct folio *folio)
{
	u32 slot = farmem_folio_slot(folio);
	unsigned long flags = farmem_word_get(cluster, slot) & FARMEM_WORD_FLAGS;
	void *shadow;

	VM_WARN_ON_FOLIO(!folio_test_locked(folio) || !folio_test_swapcache(folio), folio);
	if (!folio_ref_freeze(folio, 2))
		return false;
	if (unlikely(folio_test_dirty(folio))) {
		folio_ref_unfreeze(folio, 2);
		return false;
	}
	shadow = kcall(workingset_eviction)(folio, folio_memcg(folio));
	farmem_word_set(cluster, slot, flags | (unsigned long)shadow | FARMEM_WORD_SHADOW);
	folio->swap.val = 0;
	folio_clear_swapcache(folio);
	if (unlikely(!(flags & FARMEM_WORD_OWNERS)))
		kcall(__swap_cluster_free_entries)(si, cluster, slot % FARMEM_CLUSTER_SLOTS, 1);
	return true;
}

unsigned long farmem_swapcache_evict(struct farmem_swapdev *dev, struct folio_batch *batch)
{
	struct swap_cluster_info *cluster = NULL;
	unsigned long evicted = 0;

	guard(rcu)();
	for (unsigned int i = 0; i < batch->nr; i++) {
		farmem_cluster_relock(farmem_si(dev), farmem_folio_slot(batch->folios[i]),
				      &cluster);
		if (evict(farmem_si(dev), cluster, batch->folios[i]))
			evicted |= BIT(i);
	}
	farmem_cluster_unlock(cluster);
	count_batch(batch->folios, evicted, -1);
	return evicted;
}

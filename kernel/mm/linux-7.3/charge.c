// SPDX-License-Identifier: GPL-2.0
/* Giving slots to folios, where a slot's cgroup is noted in its cluster. */
#include "mm/internal.h"

/* Linux charges a folio's slots only once it is in the cache. */
void farmem_slots_bind(struct farmem_swapdev *dev, struct folio **folios, const swp_entry_t *slots,
		       unsigned int nr)
{
	struct swap_cluster_info *cluster = NULL;

	farmem_swapdev_forbid_merges(farmem_si(dev));
	for (unsigned int i = 0; i < nr; i++) {
		farmem_cluster_relock(farmem_si(dev), swp_offset(slots[i]), &cluster);
		farmem_swapcache_insert(farmem_si(dev), cluster, folios[i], slots[i]);
	}
	farmem_cluster_unlock(cluster);
	farmem_swapcache_count(folios, BIT(nr) - 1, 1);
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

/* Returns false unless each of the frame's slots awaits one, and is still of the cgroup @id. */
static bool insert_frame(struct folio *folio, swp_entry_t entry, unsigned short id, void **shadow)
{
	struct swap_info_struct *si = farmem_swap_info(entry);
	struct swap_cluster_info *cluster = farmem_cluster_of(si, swp_offset(entry));
	unsigned int first = swp_offset(entry) % FARMEM_CLUSTER_SLOTS;

	guard(spinlock)(&cluster->lock);
	for (long i = 0; i < folio_nr_pages(folio); i++)
		if (!cluster->memcg_table || cluster->memcg_table->id[first + i] != id)
			return false;
	return farmem_swapcache_insert_frame(si, cluster, folio, entry, shadow);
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
	farmem_swapcache_count(&folio, BIT(0), 1);
	/* The owner, which is all that a small frame must fit, was checked under the lock. */
	if (!huge || farmem_frame_fits(folio, page, entry))
		return 0;
	farmem_swapcache_delete(folio);
	return -EEXIST;
}

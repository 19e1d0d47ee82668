// SPDX-License-Identifier: GPL-2.0
/* Giving slots to folios, in the series that charge a slot apart from the swap cache. */
#include "mm/internal.h"

/* Without THP_SWAP a table is half a page, and Linux frees it to a slab cache of its own. */
static_assert(FARMEM_CLUSTER_SLOTS * sizeof(long) == PAGE_SIZE, "farmem needs CONFIG_THP_SWAP");

/* Linux frees the table when the cluster is free again. */
bool farmem_cluster_populate(struct swap_cluster_info *cluster, gfp_t gfp)
{
	struct folio *table = folio_alloc(gfp | __GFP_ZERO, 0);

	if (table)
		rcu_assign_pointer(cluster->table, (atomic_long_t *)folio_address(table));
	return table;
}

/* Under the cluster's lock. Only where reserved slots are marked as bad can one have a frame. */
static bool has_stray_frame(struct swap_cluster_info *cluster, swp_entry_t first, long nr)
{
	for (long i = 0; FARMEM_MAP_RESERVED == SWAP_MAP_BAD && i < nr; i++)
		if (farmem_slot_has_folio(cluster, swp_offset(first) + i))
			return true;
	return false;
}

/* Freeing a slot undoes its charge. */
void farmem_slots_bind(struct farmem_swapdev *dev, struct folio **folios, const swp_entry_t *slots,
		       unsigned int nr)
{
	struct swap_cluster_info *cluster = NULL;
	unsigned long bound = 0;
	unsigned int i;

	for (i = 0; i < nr; i++)
		if (!kcall(__mem_cgroup_try_charge_swap)(folios[i], slots[i]))
			bound |= BIT(i);
	for_each_set_bit(i, &bound, FARMEM_BIND_FOLIOS) {
		farmem_cluster_relock(farmem_si(dev), swp_offset(slots[i]), &cluster);
		if (has_stray_frame(cluster, slots[i], folio_nr_pages(folios[i])))
			bound &= ~BIT(i);
		else
			farmem_swapcache_insert(farmem_si(dev), cluster, folios[i], slots[i]);
	}
	farmem_cluster_unlock(cluster);
	farmem_swapcache_count(folios, bound, 1);
	for (unsigned long failed = BIT(nr) - 1 - bound; failed; failed &= failed - 1)
		farmem_slots_unreserve(slots[__ffs(failed)], folio_nr_pages(folios[__ffs(failed)]));
}

bool farmem_slot_grant(struct folio *folio, swp_entry_t slot)
{
	if (slot.val)
		farmem_slots_bind((struct farmem_swapdev *)farmem_swap_info(slot), &folio, &slot,
				  1);
	else
		kcall(__mem_cgroup_try_charge_swap)(folio, slot);
	return folio_test_swapcache(folio);
}

/* The charge comes first: it may wait for an evictor, and others who want the page should not. */
int farmem_swapcache_add_frame(struct folio *folio, const struct farmem_far_page *page,
			       swp_entry_t entry, gfp_t gfp, void **shadow)
{
	struct swap_info_struct *si = farmem_swap_info(entry);
	struct swap_cluster_info *cluster = farmem_cluster_of(si, swp_offset(entry));

	if (kcall(mem_cgroup_swapin_charge_folio)(folio, page->vma ? page->vma->vm_mm : NULL, gfp,
						  entry))
		return -ENOMEM;
	scoped_guard(spinlock, &cluster->lock)
		if (!farmem_swapcache_insert_frame(si, cluster, folio, entry, shadow))
			return -EEXIST;
	farmem_swapcache_count(&folio, 1, 1);
	if (farmem_frame_fits(folio, page, entry))
		return 0;
	farmem_swapcache_delete(folio);
	return -EEXIST;
}

void farmem_shmem_write_out(struct folio *folio, struct list_head *tails)
{
	kcall(shmem_writeout)(folio, NULL, tails);
}

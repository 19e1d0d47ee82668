// SPDX-License-Identifier: GPL-2.0
/* Taking slots from one chosen swap device, which Linux has no call for. */
#include "hooks/swap.h"

unsigned long farmem_swap_types __read_mostly;

struct swap_info_struct *farmem_swap_get_type(unsigned int type)
{
	swp_entry_t entry = swp_entry(type, 1);

	/* get_swap_device() complains about a type that was never used. */
	return kcall(swp_swap_info)(entry) ? farmem_swap_get(entry) : NULL;
}

/*
 * Takes a farmem device off the lists from which Linux allocates. Linux puts it
 * back when it stops being full and after a failed swapoff, so whoever gets one
 * of its slots by mistake calls this again.
 */
void farmem_swap_claim(struct swap_info_struct *si)
{
	int node;

	set_bit(si->type, &farmem_swap_types);
	spin_lock(&si->lock);
	spin_lock(farmem_kernel.swap_avail_lock);
	for_each_node(node)
		kcall(plist_del)(&si->avail_lists[node], &(*farmem_kernel.swap_avail_heads)[node]);
	spin_unlock(farmem_kernel.swap_avail_lock);
	spin_unlock(&si->lock);
}

long farmem_swap_free_slots(struct swap_info_struct *si)
{
	if (!(data_race(si->flags) & SWP_WRITEOK))
		return 0;
	return (long)si->pages - READ_ONCE(si->inuse_pages);
}

/* The heart of get_swap_pages(). Slots come in ascending runs where there are any. */
unsigned int farmem_slots_alloc(struct swap_info_struct *si, swp_entry_t *slots, unsigned int nr)
{
	int got = 0;

	atomic_long_sub(nr, &nr_swap_pages);
	spin_lock(&si->lock);
	if (si->highest_bit && (si->flags & SWP_WRITEOK))
		got = kcall(scan_swap_map_slots)(si, SWAP_HAS_CACHE, nr, slots, 0);
	spin_unlock(&si->lock);
	if (got < nr)
		atomic_long_add(nr - got, &nr_swap_pages);
	return got;
}

/* Charges memory.swap, or gives the slot back. An empty @slot counts a failure. */
bool farmem_slot_charge(struct folio *folio, swp_entry_t slot)
{
	if (!kcall(__mem_cgroup_try_charge_swap)(folio, slot))
		return slot.val;
	farmem_slot_put(folio, slot);
	return false;
}

void farmem_slot_put(struct folio *folio, swp_entry_t slot)
{
	kcall(put_swap_folio)(folio, slot);
}

/* Under RCU: the cgroup charged for the slot, if it holds shared memory. */
struct mem_cgroup *farmem_slot_shmem_owner(struct swap_info_struct *si, pgoff_t offset)
{
	if ((READ_ONCE(si->swap_map[offset]) & ~SWAP_HAS_CACHE) != SWAP_MAP_SHMEM)
		return NULL;
	return kcall(mem_cgroup_from_id)(kcall(lookup_swap_cgroup_id)(swp_entry(si->type, offset)));
}

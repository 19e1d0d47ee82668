// SPDX-License-Identifier: GPL-2.0
/*
 * The swap map of 7.0. Linux has no slot without a folio or an owner, so a reserved one is marked as
 * bad, which its allocator and its readahead pass over.
 *
 * Readahead does not look again after it has allocated a frame. If the slot was freed and reserved
 * meanwhile, it gets a *stray* frame. The reservation then gives way, and the slot goes with the
 * frame, as it does whenever a page is unmapped during its read.
 */
#include "mm/internal.h"

void farmem_slots_unreserve(swp_entry_t first, long nr)
{
	struct swap_info_struct *si = farmem_swap_info(first);
	struct swap_cluster_info *cluster = farmem_cluster_of(si, swp_offset(first));

	guard(spinlock)(&cluster->lock);
	for (u32 slot = swp_offset(first); nr--; slot++) {
		WRITE_ONCE(si->swap_map[slot], 0);
		if (!farmem_slot_has_folio(cluster, slot))
			kcall(swap_entries_free)(si, cluster, slot, 1);
	}
}

static u8 peek_map(struct swap_info_struct *si, u32 slot)
{
	return slot < si->max ? smp_load_acquire(&si->swap_map[slot]) : 0;
}

/*
 * A page passes between an owner and the cache by way of having both. So the map is read before the
 * table, and again after it if the slot would look free.
 */
struct farmem_slot_state farmem_slot_state(struct farmem_swapdev *dev, u32 slot)
{
	struct swap_info_struct *si = farmem_si(dev);
	u8 map = peek_map(si, slot);
	bool cached = farmem_word_folio(farmem_word_peek(si, slot));

	if (!map && !cached)
		map = peek_map(si, slot);
	return (struct farmem_slot_state){
		.used = map || cached,
		.cached = cached || map == FARMEM_MAP_RESERVED,
		.owned = map && map != FARMEM_MAP_RESERVED,
		.one_owner = map == 1,
	};
}

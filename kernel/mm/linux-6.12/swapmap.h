/* SPDX-License-Identifier: GPL-2.0 */
/* The owners of a cached slot, in the series whose swap map has SWAP_HAS_CACHE. */
#ifndef FARMEM_MM_LINUX_6_12_SWAPMAP_H
#define FARMEM_MM_LINUX_6_12_SWAPMAP_H

static inline bool farmem_cached_slot_has_owners(struct swap_info_struct *si,
						 struct swap_cluster_info *cluster, u32 slot,
						 unsigned int owners)
{
	return si->swap_map[slot] == (SWAP_HAS_CACHE | owners);
}

static inline void farmem_cached_slot_set_owners(struct swap_info_struct *si,
						 struct swap_cluster_info *cluster, u32 slot,
						 unsigned int owners)
{
	WRITE_ONCE(si->swap_map[slot], SWAP_HAS_CACHE | owners);
}

#endif

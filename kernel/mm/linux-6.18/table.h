/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The swap table, in the series that keep a swap map beside it. A word is a pointer to the slot's
 * folio, a shadow entry, or 0. The map has the number of owners, and SWAP_HAS_CACHE. A reserved slot
 * has FARMEM_MAP_RESERVED there.
 */
#ifndef FARMEM_MM_LINUX_6_18_TABLE_H
#define FARMEM_MM_LINUX_6_18_TABLE_H

struct swap_cluster_info {
	spinlock_t lock;
	u16 count;
	u8 flags;
	u8 order;
	atomic_long_t __rcu *table;
	struct list_head list;
};

#include "mm/linux-6.12/swapmap.h"
#include "mm/linux-6.18/clusters.h"

static inline struct folio *farmem_word_folio(unsigned long word)
{
	return xa_is_value((void *)word) ? NULL : (struct folio *)word;
}

static inline void *farmem_word_shadow(unsigned long word)
{
	return xa_is_value((void *)word) ? (void *)word : NULL;
}

static inline bool farmem_slot_has_folio(struct swap_cluster_info *cluster, u32 slot)
{
	return farmem_word_folio(farmem_word_get(cluster, slot));
}

static inline bool farmem_slot_is_free(struct swap_info_struct *si,
				       struct swap_cluster_info *cluster, u32 slot)
{
	return !si->swap_map[slot] && !farmem_word_get(cluster, slot);
}

static inline void farmem_slot_mark_reserved(struct swap_info_struct *si,
					     struct swap_cluster_info *cluster, u32 slot)
{
	WRITE_ONCE(si->swap_map[slot], FARMEM_MAP_RESERVED);
	farmem_word_set(cluster, slot, 0);
}

static inline bool farmem_slot_awaits_frame(struct swap_info_struct *si,
					    struct swap_cluster_info *cluster, u32 slot)
{
	u8 map = si->swap_map[slot];

	return map && map != SWAP_MAP_BAD && !(map & SWAP_HAS_CACHE) &&
	       !farmem_slot_has_folio(cluster, slot);
}

static inline void farmem_slot_set_folio(struct swap_info_struct *si,
					 struct swap_cluster_info *cluster, u32 slot,
					 struct folio *folio)
{
	u8 map = si->swap_map[slot];

	farmem_word_set(cluster, slot, (unsigned long)folio);
	WRITE_ONCE(si->swap_map[slot], (map == FARMEM_MAP_RESERVED ? 0 : map) | SWAP_HAS_CACHE);
}

static inline void farmem_slot_set_shadow(struct swap_info_struct *si,
					  struct swap_cluster_info *cluster, u32 slot, void *shadow)
{
	farmem_word_set(cluster, slot, (unsigned long)shadow);
	WRITE_ONCE(si->swap_map[slot], si->swap_map[slot] & ~SWAP_HAS_CACHE);
}

bool farmem_cluster_populate(struct swap_cluster_info *cluster, gfp_t gfp);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The swap table, as Linux's mm/swap.h and mm/swap_table.h lay it out on x86-64. There is no swap
 * map: a slot's word has all but its cgroup, which is in a second table of the cluster's.
 *
 *   bits 63-60   59     58-2     1-0
 *   0            0      0        00     free
 *   owners       zero   shadow   x1     in use, with no folio; the shadow may be empty
 *   owners       zero   pfn      10     in the swap cache
 *   all set                      000    not a slot: the header, or past the end of the device
 *
 * The module reserves a slot as an empty shadow with no owner. Linux's allocator passes over such a
 * slot, and so does its readahead, which would put a frame on one that was marked as bad.
 */
#ifndef FARMEM_MM_LINUX_7_3_TABLE_H
#define FARMEM_MM_LINUX_7_3_TABLE_H

#include <linux/bitfield.h>

#define FARMEM_WORD_OWNERS GENMASK(63, 60) /* all set: too many to count here */
#define FARMEM_WORD_ZERO BIT(59)
#define FARMEM_WORD_FLAGS (FARMEM_WORD_OWNERS | FARMEM_WORD_ZERO)
#define FARMEM_WORD_PFN GENMASK(58, 2)
#define FARMEM_WORD_KIND GENMASK(1, 0)
#define FARMEM_WORD_CACHED BIT(1)
#define FARMEM_WORD_SHADOW BIT(0)
#define FARMEM_WORD_RESERVED FARMEM_WORD_SHADOW
#define FARMEM_WORD_BAD GENMASK(63, 3)

struct swap_table {
	atomic_long_t entries[FARMEM_CLUSTER_SLOTS];
};

struct swap_memcg_table {
	unsigned short id[FARMEM_CLUSTER_SLOTS];
};

struct swap_cluster_info {
	spinlock_t lock;
	u16 count;
	u8 flags;
	u8 order;
	atomic_long_t __rcu *table;
	unsigned int *extend_table;
	struct swap_memcg_table *memcg_table; /* freed without a grace period */
	struct list_head list;
};

#include "mm/linux-6.18/clusters.h"

static inline struct folio *farmem_word_folio(unsigned long word)
{
	if ((word & FARMEM_WORD_KIND) != FARMEM_WORD_CACHED)
		return NULL;
	return pfn_folio(FIELD_GET(FARMEM_WORD_PFN, word));
}

static inline void *farmem_word_shadow(unsigned long word)
{
	word &= ~FARMEM_WORD_FLAGS;
	return (word & FARMEM_WORD_SHADOW) && word != FARMEM_WORD_SHADOW ? (void *)word : NULL;
}

static inline unsigned long farmem_word_of_folio(struct folio *folio)
{
	return FIELD_PREP(FARMEM_WORD_PFN, folio_pfn(folio)) | FARMEM_WORD_CACHED;
}

/* Replaces the bits of a slot's word that are in @mask. */
static inline void farmem_word_update(struct swap_cluster_info *cluster, u32 slot,
				      unsigned long mask, unsigned long bits)
{
	farmem_word_set(cluster, slot, (farmem_word_get(cluster, slot) & ~mask) | bits);
}

static inline bool farmem_cached_slot_has_owners(struct swap_info_struct *si,
						 struct swap_cluster_info *cluster, u32 slot,
						 unsigned int owners)
{
	return FIELD_GET(FARMEM_WORD_OWNERS, farmem_word_get(cluster, slot)) == owners;
}

static inline void farmem_cached_slot_set_owners(struct swap_info_struct *si,
						 struct swap_cluster_info *cluster, u32 slot,
						 unsigned int owners)
{
	farmem_word_update(cluster, slot, FARMEM_WORD_OWNERS,
			   FIELD_PREP(FARMEM_WORD_OWNERS, owners));
}

static inline bool farmem_slot_is_free(struct swap_info_struct *si,
				       struct swap_cluster_info *cluster, u32 slot)
{
	return !farmem_word_get(cluster, slot);
}

static inline void farmem_slot_mark_reserved(struct swap_info_struct *si,
					     struct swap_cluster_info *cluster, u32 slot)
{
	farmem_word_set(cluster, slot, FARMEM_WORD_RESERVED);
}

static inline bool farmem_slot_awaits_frame(struct swap_info_struct *si,
					    struct swap_cluster_info *cluster, u32 slot)
{
	unsigned long word = farmem_word_get(cluster, slot);

	return (word & FARMEM_WORD_SHADOW) && (word & FARMEM_WORD_OWNERS);
}

static inline void farmem_slot_set_folio(struct swap_info_struct *si,
					 struct swap_cluster_info *cluster, u32 slot,
					 struct folio *folio)
{
	farmem_word_update(cluster, slot, ~FARMEM_WORD_FLAGS, farmem_word_of_folio(folio));
}

static inline void farmem_slot_set_shadow(struct swap_info_struct *si,
					  struct swap_cluster_info *cluster, u32 slot, void *shadow)
{
	farmem_word_update(cluster, slot, ~FARMEM_WORD_FLAGS,
			   (unsigned long)shadow | FARMEM_WORD_SHADOW);
}

bool farmem_cluster_populate(struct swap_cluster_info *cluster, gfp_t gfp);

#endif

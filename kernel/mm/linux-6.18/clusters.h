/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the series with a swap table share. Each cluster that is in use has a table, with a word for
 * each slot. Words change only under the cluster's lock, and a table is freed by RCU.
 *
 * A series' table.h defines struct swap_cluster_info, includes this header, and then gives:
 *
 *   farmem_word_folio(word)			the folio in a word, or NULL
 *   farmem_word_shadow(word)			the shadow entry in a word, or NULL
 *   farmem_cluster_populate(cluster, gfp)	gives a free cluster its table, or returns false
 *
 * and these, which take (si, cluster, slot), for a locked cluster that has a table:
 *
 *   farmem_slot_is_free()
 *   farmem_slot_mark_reserved()		for a slot that has no owner, and may have a folio
 *   farmem_slot_awaits_frame()			whether it has an owner, and no folio
 *   farmem_slot_set_folio(..., folio)		for a slot that is reserved, or awaits a frame
 *   farmem_slot_set_shadow(..., shadow)	for a slot that has an owner, in place of its folio
 */
#ifndef FARMEM_MM_LINUX_6_18_CLUSTERS_H
#define FARMEM_MM_LINUX_6_18_CLUSTERS_H

#include <linux/local_lock.h>

/*
 * SWAP_USAGE_OFFLIST_BIT, a flag in a device's count of used slots. An update may move it from bit
 * 30 to bit 62, which BTF does not show. Only bit 62 works on a device of 2^30 slots or more.
 */
static inline long farmem_offlist_mask(struct swap_info_struct *si)
{
	return BIT(62) | (si->pages < BIT(30) ? BIT(30) : 0);
}

/* The list that a cluster is on. */
enum swap_cluster_flags {
	CLUSTER_FLAG_NONE,
	CLUSTER_FLAG_FREE,
	CLUSTER_FLAG_NONFULL,
	CLUSTER_FLAG_FRAG,
	CLUSTER_FLAG_USABLE = CLUSTER_FLAG_FRAG,
	CLUSTER_FLAG_FULL,
	CLUSTER_FLAG_DISCARD,
	CLUSTER_FLAG_MAX,
};

/* Where each CPU last took a slot of each order, on whichever device. */
struct percpu_swap_cluster {
	struct swap_info_struct *si[SWAP_NR_ORDERS];
	unsigned long offset[SWAP_NR_ORDERS];
	local_lock_t lock;
};

void swap_cache_del_folio(struct folio *folio);

#define FARMEM_CLUSTER_CALLED(X) \
	X(swap_cache_del_folio)  \
	X(zswap_load)

#define FARMEM_CLUSTER_DATA(X)                             \
	X(struct percpu_swap_cluster, percpu_swap_cluster) \
	X(spinlock_t, shmem_swaplist_lock)

#define FARMEM_CLUSTER_CHECKS(X)       \
	X(ENUM, swap_cluster_flags)    \
	X(STRUCT, percpu_swap_cluster) \
	X(STRUCT, swap_cluster_info)   \
	X(MEANING, zswap_load, int(struct folio *))

static inline atomic_long_t *farmem_word_at(struct swap_cluster_info *cluster, u32 slot)
{
	return rcu_dereference_protected(cluster->table, lockdep_is_held(&cluster->lock)) +
	       slot % FARMEM_CLUSTER_SLOTS;
}

/* These two are for a locked cluster that has a table. */
static inline unsigned long farmem_word_get(struct swap_cluster_info *cluster, u32 slot)
{
	return atomic_long_read(farmem_word_at(cluster, slot));
}

static inline void farmem_word_set(struct swap_cluster_info *cluster, u32 slot, unsigned long word)
{
	atomic_long_set_release(farmem_word_at(cluster, slot), word);
}

/* Reads the word of any slot of a device that the caller holds, without the lock. */
static inline unsigned long farmem_word_peek(struct swap_info_struct *si, u32 slot)
{
	atomic_long_t *table;

	if (slot >= si->max)
		return 0;
	guard(rcu)();
	table = rcu_dereference(si->cluster_info[slot / FARMEM_CLUSTER_SLOTS].table);
	return table ? atomic_long_read_acquire(&table[slot % FARMEM_CLUSTER_SLOTS]) : 0;
}

/* swapcache.c. The first two run under the cluster's lock, and leave the statistics to the third. */

void farmem_swapcache_insert(struct swap_info_struct *si, struct swap_cluster_info *cluster,
			     struct folio *folio, swp_entry_t entry);
bool farmem_swapcache_insert_frame(struct swap_info_struct *si, struct swap_cluster_info *cluster,
				   struct folio *folio, swp_entry_t entry, void **shadow);
void farmem_swapcache_count(struct folio **folios, unsigned long which, int sign);

#endif

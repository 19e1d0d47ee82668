/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the common swap code asks of each series' swap core. The folder of a series defines all
 * that is declared here, and these functions of mm/swapdev.h:
 *
 *   farmem_swapdev_used_slots()   farmem_swapdev_fits_thp()   farmem_slots_await_discard()
 *   farmem_slot_state()           farmem_slot_is_zero()
 *
 * Its swap.h has the private structures, and what must be inline:
 *
 *   farmem_cached_slot_has_owners()   whether exactly 0, or 1, page tables or files point at a slot
 *   farmem_cached_slot_set_owners()   changes that number from one of the two to the other
 *   FARMEM_SHMEM_LOCKED               the flag of a file that SHM_LOCK has locked
 *   farmem_shmem_faulter_t            the sixth argument of shmem_swapin_folio()
 *
 * The first two run under the cluster's lock, for a slot whose folio the caller has locked.
 *
 * A slot begins as *reserved*: it counts as used, nobody else can take it or read from it, and it
 * has no folio yet. So a store can be offered a page for the very slot that the page will have.
 * The reservation ends when the slot is bound to a folio, granted to Linux's reclaim, or freed.
 */
#ifndef FARMEM_MM_SWAPCORE_H
#define FARMEM_MM_SWAPCORE_H

#include "mm/swapin.h"
#include "mm/symbols.h"

static inline struct swap_cluster_info *farmem_cluster_of(struct swap_info_struct *si, u32 slot)
{
	return &si->cluster_info[slot / FARMEM_CLUSTER_SLOTS];
}

static inline void farmem_cluster_unlock(struct swap_cluster_info *locked)
{
	if (locked)
		spin_unlock(&locked->lock);
}

/* Locks the cluster of @slot in place of *@locked, which is NULL at first, unless it is that. */
static inline void farmem_cluster_relock(struct swap_info_struct *si, u32 slot,
					 struct swap_cluster_info **locked)
{
	struct swap_cluster_info *cluster = farmem_cluster_of(si, slot);

	if (cluster != *locked) {
		farmem_cluster_unlock(*locked);
		spin_lock(&cluster->lock);
		*locked = cluster;
	}
}

/* Devices */

/* NULL if the entry's type was never swapped on. The result is not held. */
static inline struct swap_info_struct *farmem_swap_info(swp_entry_t entry)
{
	return READ_ONCE(kdata(swap_info)[swp_type(entry)]);
}

/* Takes a device out of the reach of Linux's allocator, which frees do not undo. Does not sleep. */
void farmem_swapdev_withdraw(struct farmem_swapdev *dev);

/* Reserving slots */

/*
 * Reserves up to @nr slots, in ascending runs where there are any, and returns how many. An empty
 * cluster gives the longest runs. A @dense device fills the others first, as each cluster in use
 * costs memory in indexes. May sleep, but does not wait for discards.
 */
unsigned int farmem_slots_reserve(struct farmem_swapdev *dev, swp_entry_t *slots, unsigned int nr,
				  bool dense);

/* The first of a whole cluster, or an empty entry. What is later freed of it serves any page. */
swp_entry_t farmem_slots_reserve_huge(struct farmem_swapdev *dev);

/* Frees @nr reserved slots of one cluster, and tells the device. */
void farmem_slots_unreserve(swp_entry_t first, long nr);

/*
 * Puts locked, private folios in the swap cache at their reserved @slots, and charges memory.swap.
 * They are up to FARMEM_BIND_FOLIOS small ones, or one huge. A folio for which that fails is left
 * outside the cache, and its slots are freed.
 */
void farmem_slots_bind(struct farmem_swapdev *dev, struct folio **folios, const swp_entry_t *slots,
		       unsigned int nr);

#define FARMEM_BIND_FOLIOS 31U

/* Answering folio_alloc_swap() */

/* The call's arguments. Its result is @entry, which stays empty if the folio gets no slot. */
struct farmem_slot_request {
	struct folio *folio;
	gfp_t gfp; /* if the series passes any */
	swp_entry_t entry;
};

/*
 * Does with a reserved @slot what folio_alloc_swap() does with one that it has found: charges it,
 * and after 6.12 also puts the folio in the swap cache. Returns false, with the slot freed, if that
 * fails. An empty @slot counts a failure in memory.swap.events.
 */
bool farmem_slot_grant(struct folio *folio, swp_entry_t slot);

/* Calls Linux's own folio_alloc_swap(). Returns the slot, or an empty entry. */
swp_entry_t farmem_slot_ask_linux(const struct farmem_slot_request *request);

/* Undoes farmem_slot_ask_linux(). */
void farmem_slot_revoke(struct folio *folio, swp_entry_t slot);

/* What Linux records of a slot */

/* The id of the cgroup that is charged for it, or 0. The caller holds the device. */
unsigned short farmem_slot_memcg_id(swp_entry_t entry);

/* Sets what farmem_slot_is_zero() reads. The caller has locked the slot's folio. */
void farmem_slot_set_zero(struct farmem_swapdev *dev, u32 slot, bool zero);

/* The swap cache */

/* Returns a reference, not locked, or NULL. The caller holds the device. */
struct folio *farmem_swapcache_get(swp_entry_t entry);

/* For a locked folio that the caller holds. Frees those of its slots that have no owner. */
void farmem_swapcache_delete(struct folio *folio);

/*
 * Charges a new, locked frame to the cgroup of @entry, and puts it in the swap cache there. Asks
 * farmem_frame_fits() once no other frame can take the slots. Gives the slot's shadow entry, if it
 * had one. Returns 0, -ENOMEM, or -EEXIST if the slots are free, have a frame, or do not fit.
 */
int farmem_swapcache_add_frame(struct folio *folio, const struct farmem_far_page *page,
			       swp_entry_t entry, gfp_t gfp, void **shadow);

/*
 * __remove_mapping() for small, locked folios that have slots on @dev and are not being written.
 * Returns a bit for each that was clean, and held only by the cache and the caller. Those have left
 * the cache, and their counts are frozen at 0.
 */
unsigned long farmem_swapcache_evict(struct farmem_swapdev *dev, struct folio_batch *batch);

/*
 * For a small, locked frame. Returns false if zswap does not have its page. Otherwise the frame has
 * been unlocked, and is up to date unless zswap failed.
 */
bool farmem_zswap_load(struct folio *folio);

/* Shared memory */

/*
 * Calls Linux's own function that takes a locked folio from its file, by way of folio_alloc_swap(),
 * and hands it to the swap writer. If that splits the folio, the other parts go on @tails.
 */
void farmem_shmem_write_out(struct folio *folio, struct list_head *tails);

/* The lock of shmem_swaplist. The holder must not sleep. */
void farmem_shmem_swaplist_lock(void);
void farmem_shmem_swaplist_unlock(void);

#endif

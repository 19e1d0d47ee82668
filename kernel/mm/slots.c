// SPDX-License-Identifier: GPL-2.0
/* Taking slots from one chosen swap device, which Linux has no call for. */
#include "mm/internal.h"

#define DISCARD_WAIT (HZ / 10)

static struct swap_cluster_info *first_cluster(struct list_head *list)
{
	return list_first_entry_or_null(list, struct swap_cluster_info, list);
}

/*
 * An empty cluster gives the longest runs. A @dense device fills the others first, as each cluster
 * in use costs memory in indexes. Returns 0 if all are full.
 */
static unsigned int next_cluster_offset(struct swap_info_struct *si, bool dense)
{
	struct swap_cluster_info *empty = first_cluster(&si->free_clusters);
	struct swap_cluster_info *cluster =
		first_cluster(&si->nonfull_clusters[0]) ?: first_cluster(&si->frag_clusters[0]);

	if (empty && (!cluster || !dense))
		cluster = empty;
	/* Slot 0 is the header. */
	return cluster ? max((cluster - si->cluster_info) * FARMEM_CLUSTER_SLOTS, 1) : 0;
}

/* A cluster's list follows from how full it is, as in cluster_alloc_range(). */
static void count_slots(struct swap_info_struct *si, struct swap_cluster_info *cluster,
			unsigned int nr)
{
	bool full = cluster->count + nr == FARMEM_CLUSTER_SLOTS;

	if (cluster->flags & CLUSTER_FLAG_FRAG)
		si->frag_cluster_nr[cluster->order]--;
	cluster->count += nr;
	cluster->flags = full ? CLUSTER_FLAG_FULL : CLUSTER_FLAG_NONFULL;
	list_move_tail(&cluster->list,
		       full ? &si->full_clusters : &si->nonfull_clusters[cluster->order]);
	WRITE_ONCE(si->inuse_pages, si->inuse_pages + nr);
	atomic_long_sub(nr, &nr_swap_pages);
}

/* Takes free slots from the cursor on, as far as the end of its cluster. */
static unsigned int take_slots(struct swap_info_struct *si, swp_entry_t *slots, unsigned int nr)
{
	unsigned int offset = si->cluster_next;
	unsigned int end = min(round_up(offset + 1, FARMEM_CLUSTER_SLOTS), si->max);
	struct swap_cluster_info *cluster = &si->cluster_info[offset / FARMEM_CLUSTER_SLOTS];
	unsigned int got = 0;

	guard(spinlock)(&cluster->lock);
	for (; offset < end && got < nr; offset++) {
		if (si->swap_map[offset])
			continue;
		WRITE_ONCE(si->swap_map[offset], SWAP_HAS_CACHE);
		slots[got++] = swp_entry(si->type, offset);
	}
	if (got)
		count_slots(si, cluster, got);
	si->cluster_next = offset < end ? offset : 0;
	return got;
}

/*
 * Linux's own allocator is static, and inlined in some builds. This one takes a
 * cluster's lock once for a whole run. Its cursor is cluster_next, which Linux
 * uses for rotating disks alone. It leaves highest_bit be, so Linux never sees
 * the device go from full to free and never puts it back on its lists.
 */
static unsigned int take_runs(struct swap_info_struct *si, swp_entry_t *slots, unsigned int nr,
			      bool dense)
{
	unsigned int got = 0;

	guard(spinlock)(&si->lock);
	if (!(si->flags & SWP_WRITEOK))
		return 0;
	if (si->cluster_next && si->cluster_next < si->max)
		got = take_slots(si, slots, nr);
	while (got < nr && (si->cluster_next = next_cluster_offset(si, dense))) {
		unsigned int more = take_slots(si, slots + got, nr - got);

		if (WARN_ON_ONCE(!more))
			break;
		got += more;
	}
	return got;
}

/* May sleep, and may return fewer than @nr. Slots come in ascending runs where there are any. */
unsigned int farmem_slots_alloc(struct farmem_swapdev *dev, swp_entry_t *slots, unsigned int nr,
				bool dense)
{
	unsigned long deadline = jiffies + DISCARD_WAIT;
	unsigned int got;

	/* What is free may all be waiting for its discard. */
	while (!(got = take_runs(farmem_si(dev), slots, nr, dense)) &&
	       farmem_swapdev_free_slots(dev) > 0 && time_before(jiffies, deadline))
		schedule_timeout_uninterruptible(1);
	return got;
}

bool farmem_swapdev_fits_thp(struct farmem_swapdev *dev)
{
	return FARMEM_CLUSTER_SLOTS == HPAGE_PMD_NR && !list_empty(&farmem_si(dev)->free_clusters);
}

/* The first of a whole cluster, or an empty entry. What is later freed of it serves any page. */
swp_entry_t farmem_slots_alloc_huge(struct farmem_swapdev *dev)
{
	struct swap_info_struct *si = farmem_si(dev);
	struct swap_cluster_info *cluster;
	unsigned int offset;

	guard(spinlock)(&si->lock);
	if (!(si->flags & SWP_WRITEOK) || !farmem_swapdev_fits_thp(dev))
		return (swp_entry_t){};
	cluster = first_cluster(&si->free_clusters);
	offset = (cluster - si->cluster_info) * FARMEM_CLUSTER_SLOTS;
	guard(spinlock)(&cluster->lock);
	memset(si->swap_map + offset, SWAP_HAS_CACHE, FARMEM_CLUSTER_SLOTS);
	count_slots(si, cluster, FARMEM_CLUSTER_SLOTS);
	return swp_entry(si->type, offset);
}

/* Gives back slots that were never given to a folio. */
void farmem_slots_free_run(swp_entry_t first, long nr)
{
	for (; nr--; first.val++)
		kcall(swapcache_free_entries)(&first, 1);
}

/* Charges memory.swap, or gives the slot back. An empty @slot counts a failure. */
bool farmem_slot_charge(struct folio *folio, swp_entry_t slot)
{
	if (!kcall(__mem_cgroup_try_charge_swap)(folio, slot))
		return slot.val;
	kcall(put_swap_folio)(folio, slot);
	return false;
}

/* Linux marks the slots of an empty cluster bad for as long as it is discarding it. */
bool farmem_slots_await_discard(struct farmem_swapdev *dev, u32 slot, unsigned int nr)
{
	struct swap_info_struct *si = farmem_si(dev);

	return nr == FARMEM_CLUSTER_SLOTS && (u64)slot + nr <= si->max &&
	       !memchr_inv(si->swap_map + slot, SWAP_MAP_BAD, nr);
}

u32 farmem_slot_next_used(struct farmem_swapdev *dev, u32 previous)
{
	struct swap_info_struct *si = farmem_si(dev);

	for (pgoff_t offset = previous + 1UL; offset < si->max; offset++) {
		if (offset % SZ_4K == 0)
			cond_resched();
		if (offset % FARMEM_CLUSTER_SLOTS == 0 &&
		    !data_race(si->cluster_info[offset / FARMEM_CLUSTER_SLOTS].count))
			offset += FARMEM_CLUSTER_SLOTS - 1;
		else if (READ_ONCE(si->swap_map[offset]))
			return offset;
	}
	return 0;
}

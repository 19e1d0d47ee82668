// SPDX-License-Identifier: GPL-2.0
/* Reserving slots on one chosen device, which Linux has no call for. They are marked as cached. */
#include "mm/internal.h"

static struct swap_cluster_info *first_cluster(struct list_head *list)
{
	return list_first_entry_or_null(list, struct swap_cluster_info, list);
}

/* Returns 0 if all clusters are full. */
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
unsigned int farmem_slots_reserve(struct farmem_swapdev *dev, swp_entry_t *slots, unsigned int nr,
				  bool dense)
{
	struct swap_info_struct *si = farmem_si(dev);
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

bool farmem_swapdev_fits_thp(struct farmem_swapdev *dev)
{
	return FARMEM_CLUSTER_SLOTS == HPAGE_PMD_NR && !list_empty(&farmem_si(dev)->free_clusters);
}

swp_entry_t farmem_slots_reserve_huge(struct farmem_swapdev *dev)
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

void farmem_slots_unreserve(swp_entry_t first, long nr)
{
	for (; nr--; first.val++)
		kcall(swapcache_free_entries)(&first, 1);
}

long farmem_swapdev_used_slots(struct farmem_swapdev *dev)
{
	return READ_ONCE(farmem_si(dev)->inuse_pages);
}

void farmem_swapdev_withdraw(struct farmem_swapdev *dev)
{
	struct swap_info_struct *si = farmem_si(dev);
	int node;

	guard(spinlock)(&si->lock);
	guard(spinlock)(kdata(swap_avail_lock));
	for_each_node(node)
		kcall(plist_del)(&si->avail_lists[node], &(*kdata(swap_avail_heads))[node]);
}

/* Linux marks the slots of an empty cluster bad for as long as it is discarding it. */
bool farmem_slots_await_discard(struct farmem_swapdev *dev, u32 slot, unsigned int nr)
{
	struct swap_info_struct *si = farmem_si(dev);

	return nr == FARMEM_CLUSTER_SLOTS && (u64)slot + nr <= si->max &&
	       !memchr_inv(si->swap_map + slot, SWAP_MAP_BAD, nr);
}

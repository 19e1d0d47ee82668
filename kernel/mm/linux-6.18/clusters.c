// SPDX-License-Identifier: GPL-2.0
/*
 * Reserving slots on one chosen device, in the series that have a swap table in each cluster.
 *
 * Linux's own allocator cannot serve. It takes one slot for each hold of a lock, and it leaves the
 * device in a per-CPU cache from which Linux then allocates for any cgroup. This one never touches
 * that cache. Nor does it mark a full device as off the list of available ones, so Linux never puts
 * the device back there when a slot is freed.
 *
 * A cluster's lock comes before the device's, which guards only the lists.
 */
#include "mm/internal.h"

/* A table may come from the reserves: its one page lets a whole cluster of pages go. */
#define TABLE_GFP (GFP_NOWAIT | __GFP_HIGH)

/* Where each device's last run ended, or 0. Only a hint: it may be of an earlier device. */
static unsigned int cursors[MAX_SWAPFILES];

/* Nothing keeps the cluster on the list. */
static struct swap_cluster_info *peek(struct swap_info_struct *si, struct list_head *list)
{
	guard(spinlock)(&si->lock);
	return list_first_entry_or_null(list, struct swap_cluster_info, list);
}

static unsigned int first_slot(struct swap_info_struct *si, struct swap_cluster_info *cluster)
{
	return (cluster - si->cluster_info) * FARMEM_CLUSTER_SLOTS;
}

/*
 * Under the cluster's lock, which swapoff takes once after it has cleared SWP_WRITEOK. An empty
 * cluster has no table until now, and must not be left empty.
 */
static int open_cluster(struct swap_info_struct *si, struct swap_cluster_info *cluster)
{
	if (!(READ_ONCE(si->flags) & SWP_WRITEOK))
		return -ENODEV;
	if (cluster->flags == CLUSTER_FLAG_FREE)
		return farmem_cluster_populate(cluster, TABLE_GFP) ? 0 : -ENOMEM;
	if (cluster->flags == CLUSTER_FLAG_NONFULL || cluster->flags == CLUSTER_FLAG_FRAG)
		return 0;
	return -EAGAIN;
}

/* Under the cluster's lock. Its list follows from how full it is, as in relocate_cluster(). */
static void count_slots(struct swap_info_struct *si, struct swap_cluster_info *cluster,
			unsigned int nr)
{
	bool full = cluster->count + nr == FARMEM_CLUSTER_SLOTS;

	cluster->count += nr;
	cluster->order = 0;
	cluster->flags = full ? CLUSTER_FLAG_FULL : CLUSTER_FLAG_NONFULL;
	scoped_guard(spinlock, &si->lock)
		list_move_tail(&cluster->list,
			       full ? &si->full_clusters : &si->nonfull_clusters[0]);
	atomic_long_add(nr, &si->inuse_pages);
	atomic_long_sub(nr, &nr_swap_pages);
}

/* Takes free slots from @slot on, as far as the end of its cluster. Returns how many, or -errno. */
static int take_slots(struct swap_info_struct *si, unsigned int slot, swp_entry_t *slots,
		      unsigned int nr)
{
	struct swap_cluster_info *cluster = farmem_cluster_of(si, slot);
	unsigned int end = min(first_slot(si, cluster) + (u64)FARMEM_CLUSTER_SLOTS, si->max);
	unsigned int got = 0;
	int err;

	guard(spinlock)(&cluster->lock);
	err = open_cluster(si, cluster);
	if (err)
		return err;
	for (; slot < end && got < nr; slot++) {
		if (!farmem_slot_is_free(si, cluster, slot))
			continue;
		farmem_slot_mark_reserved(si, cluster, slot);
		slots[got++] = swp_entry(si->type, slot);
	}
	if (got)
		count_slots(si, cluster, got);
	WRITE_ONCE(cursors[si->type], slot < end ? slot : 0);
	return got;
}

static struct swap_cluster_info *next_cluster(struct swap_info_struct *si, bool dense,
					      bool may_be_empty)
{
	struct swap_cluster_info *empty = may_be_empty ? peek(si, &si->free_clusters) : NULL;

	if (empty && !dense)
		return empty;
	/* The other orders' lists have only what Linux has touched before the device was claimed. */
	for (int order = 0; order < SWAP_NR_ORDERS; order++) {
		struct swap_cluster_info *cluster = peek(si, &si->nonfull_clusters[order]) ?:
							    peek(si, &si->frag_clusters[order]);

		if (cluster)
			return cluster;
	}
	return empty;
}

unsigned int farmem_slots_reserve(struct farmem_swapdev *dev, swp_entry_t *slots, unsigned int nr,
				  bool dense)
{
	struct swap_info_struct *si = farmem_si(dev);
	unsigned int cursor = READ_ONCE(cursors[si->type]);
	struct swap_cluster_info *cluster;
	bool may_be_empty = true;
	int got = cursor && cursor < si->max ? take_slots(si, cursor, slots, nr) : 0;

	got = max(got, 0);
	while (got < nr && (cluster = next_cluster(si, dense, may_be_empty))) {
		int more = take_slots(si, first_slot(si, cluster), slots + got, nr - got);

		if (more == -ENODEV || WARN_ON_ONCE(!more))
			break;
		if (more == -ENOMEM)
			may_be_empty = false;
		got += max(more, 0);
	}
	return got;
}

static int take_cluster(struct swap_info_struct *si, struct swap_cluster_info *cluster)
{
	int err;

	guard(spinlock)(&cluster->lock);
	err = cluster->flags == CLUSTER_FLAG_FREE ? open_cluster(si, cluster) : -EAGAIN;
	if (err)
		return err;
	for (unsigned int i = 0; i < FARMEM_CLUSTER_SLOTS; i++)
		farmem_slot_mark_reserved(si, cluster, first_slot(si, cluster) + i);
	count_slots(si, cluster, FARMEM_CLUSTER_SLOTS);
	return 0;
}

bool farmem_swapdev_fits_thp(struct farmem_swapdev *dev)
{
	return !list_empty(&farmem_si(dev)->free_clusters);
}

swp_entry_t farmem_slots_reserve_huge(struct farmem_swapdev *dev)
{
	struct swap_info_struct *si = farmem_si(dev);
	struct swap_cluster_info *cluster;
	int err = -EAGAIN;

	while (err == -EAGAIN && (cluster = peek(si, &si->free_clusters))) {
		err = take_cluster(si, cluster);
		if (!err)
			return swp_entry(si->type, first_slot(si, cluster));
	}
	return (swp_entry_t){};
}

long farmem_swapdev_used_slots(struct farmem_swapdev *dev)
{
	return atomic_long_read(&farmem_si(dev)->inuse_pages) &
	       ~farmem_offlist_mask(farmem_si(dev));
}

/* The cluster keeps this flag from when its last slot is freed until its discard has ended. */
bool farmem_slots_await_discard(struct farmem_swapdev *dev, u32 slot, unsigned int nr)
{
	struct swap_info_struct *si = farmem_si(dev);

	return nr == FARMEM_CLUSTER_SLOTS && slot % nr == 0 && (u64)slot + nr <= si->max &&
	       READ_ONCE(farmem_cluster_of(si, slot)->flags) == CLUSTER_FLAG_DISCARD;
}

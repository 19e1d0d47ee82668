// SPDX-License-Identifier: GPL-2.0
/* Bringing a cgroup's far pages back, so that it can be detached. */
#include <linux/sched/mm.h>

#include "control/life.h"
#include "mm/farfile.h"
#include "mm/lru.h"
#include "mm/process.h"
#include "mm/thp.h"
#include "tier/kept.h"
#include "tier/tiers.h"

/* A process that forks during one pass hands far pages to a child that it missed. */
#define MAX_PASSES 4
#define OUTAGE_PAUSE (HZ / 10)
#define WORKER_PAUSE (HZ / 100)

/* Page cache can make way for the pages that return. */
static long spare_under_limits(struct mem_cgroup *memcg)
{
	long spare = si_mem_available();

	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		farmem_memcg_flush_stats(memcg, false);
		spare = min(spare, farmem_memcg_limits(memcg).limit - farmem_memcg_usage(memcg) +
					   farmem_memcg_stats(memcg).cache);
	}
	return max(spare, 0L);
}

static long far_pages_within(void *root, struct mem_cgroup *memcg)
{
	return farmem_memcg_within(memcg, root) ? farmem_memcg_far_pages(memcg) : 0;
}

/* Counts the far pages in and below @memcg that are @att's, and not a nested attachment's. */
static long own_far_pages(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	farmem_memcg_flush_stats(memcg, false);
	return farmem_memcg_far_pages(memcg) - farmem_sum_nested(att, far_pages_within, memcg);
}

/* A removed cgroup keeps its memory.max, but its pages come back to whoever touches them. */
static bool has_limit(struct mem_cgroup *memcg)
{
	return mem_cgroup_online(memcg) && farmem_memcg_limits(memcg).limit < FARMEM_NO_LIMIT;
}

/* The pages that would not fit under the tightest limit, which may be a descendant's. */
static long shortfall(struct farmem_attachment *att)
{
	long most = 0;

	farmem_for_each_memcg(memcg, att->memcg)
		if (memcg == att->memcg ||
		    (has_limit(memcg) && farmem_attachment_covers(att, memcg)))
			most = max(most, own_far_pages(att, memcg) - spare_under_limits(memcg));
	return most;
}

static int fetch_run(struct farmem_attachment *att, struct vm_area_struct *vma,
		     unsigned long address, unsigned int pages)
{
	struct farmem_fetch fetch = {
		.address = address, .pages = pages, .stride = 1, .recall = true
	};

	return farmem_fetch(att, vma, &fetch);
}

/* A request fails whole, though most of its pages may be readable. */
static int fetch_singly(struct farmem_attachment *att, struct vm_area_struct *vma,
			unsigned long address, unsigned int pages)
{
	int total = 0;

	for (; pages; pages--, address += PAGE_SIZE) {
		int got = fetch_run(att, vma, address, 1);

		if (got < 0 && got != -EIO)
			return got;
		total += got > 0;
	}
	return total;
}

/* Under the mmap lock. Returns the number of pages that came back. */
static long recall_extent(struct farmem_attachment *att, struct farmem_space *space,
			  unsigned long address, bool force)
{
	VMA_ITERATOR(vmas, space->mm, address);
	unsigned long end = address + PMD_SIZE;
	struct vm_area_struct *vma;
	long total = 0;

	mmap_assert_locked(space->mm);
	for_each_vma_range(vmas, vma, end) {
		unsigned long at = max(address, vma->vm_start);
		unsigned long stop = min(end, vma->vm_end);

		for (; at < stop && farmem_vma_may_be_far(vma);
		     at += FARMEM_FETCH_PAGES * PAGE_SIZE) {
			unsigned int pages = min(FARMEM_FETCH_PAGES, (stop - at) >> PAGE_SHIFT);
			int got = fetch_run(att, vma, at, pages);

			if (got == -EIO && force)
				got = fetch_singly(att, vma, at, pages);
			if (got < 0)
				return got;
			total += got;
		}
	}
	return total;
}

/* No scan will come to collapse the huge pages that are PTE-mapped, or have just come back. */
static bool owes_collapse(struct farmem_attachment *att, struct farmem_space *space,
			  unsigned long address)
{
	struct farmem_record *record;

	guard(rcu)();
	record = farmem_record_find(&space->records, address);
	return (record && farmem_utilisation_owes_collapse(record)) ||
	       READ_ONCE(att->granularity) == FARMEM_GRANULARITY_2M;
}

static long recall_space(struct farmem_attachment *att, struct farmem_space *space, bool force)
{
	struct farmem_page_table table;
	unsigned long address = 0;
	long total = 0;
	long got = 0;

	if (!mmget_not_zero(space->mm))
		return 0;
	for (bool more = true; more && got >= 0;) {
		if (signal_pending(current) || mmap_read_lock_killable(space->mm)) {
			got = -EINTR;
			break;
		}
		more = farmem_next_extent(att, &table, space->mm, address, TASK_SIZE_MAX);
		address = more ? table.address : address;
		got = more ? recall_extent(att, space, address, force) : 0;
		mmap_read_unlock(space->mm);
		if (got == -ETIMEDOUT) {
			/*
			 * An outage. Wait without the mmap lock, and retry while the cgroup exists.
			 */
			schedule_timeout_interruptible(OUTAGE_PAUSE);
			got = 0;
			more = !farmem_memcg_is_gone(att->memcg);
			continue;
		}
		if (more && owes_collapse(att, space, address))
			farmem_thp_collapse(space->mm, address);
		total += got;
		address += PMD_SIZE;
		cond_resched();
	}
	mmput_async(space->mm);
	return got < 0 ? got : total;
}

static long recall_spaces(struct farmem_attachment *att, bool force)
{
	struct farmem_space *space;
	unsigned long pid;
	long total = 0;

	farmem_spaces_refresh(att);
	farmem_for_each_space(space, att, pid) {
		long got = recall_space(att, space, force);

		if (got < 0) {
			farmem_space_put(space);
			return got;
		}
		total += got;
	}
	return total;
}

static bool has_far_pages(struct farmem_attachment *att, struct farmem_swapdev *dev)
{
	farmem_for_each_used_slot(dev, slot)
		if (farmem_slot_state(dev, slot).owned && farmem_attachment_owns(att, dev, slot))
			return true;
	return false;
}

/* Returns false if it is no use to go on to other files. */
static bool recall_file(struct farmem_attachment *att, struct farmem_swapdev *dev,
			struct inode *file)
{
	pgoff_t index = 0;

	while (!signal_pending(current)) {
		pgoff_t first = index;
		int got = farmem_fetch_file(att, dev, file, &index);

		if (got == -ENOENT || got == -ENOMEM)
			return got == -ENOENT;
		if (got == -ETIMEDOUT) {
			if (farmem_backend_is_degraded(farmem_backend_of(dev)))
				return false;
			index = first;
			schedule_timeout_interruptible(OUTAGE_PAUSE);
		}
		cond_resched();
	}
	return false;
}

/* What no process of ours maps. Whatever is left where it is comes back on demand. */
static int recall_files(struct farmem_attachment *att, struct farmem_swapdev *dev)
{
	struct inode *file = NULL;

	if (!has_far_pages(att, dev) || !farmem_backend_is_well(farmem_backend_of(dev)))
		return 0;
	do {
		file = farmem_far_file_next(file);
	} while (file && recall_file(att, dev, file));
	if (file)
		farmem_far_file_put(file);
	return file && signal_pending(current) ? -EINTR : 0;
}

static long count_left(struct farmem_attachment *att, struct farmem_swapdev *dev)
{
	long left = 0;

	farmem_for_each_used_slot(dev, slot)
		left += !farmem_slot_state(dev, slot).cached &&
			farmem_attachment_owns(att, dev, slot);
	return left;
}

/* Returns the pages that stay: unreadable ones, and those of processes that have moved out. */
static long clear_devices(struct farmem_attachment *att)
{
	long left = 0;

	farmem_kept_copies_drop(att);
	farmem_for_each_swapdev(dev) {
		if (!farmem_backend_of(dev))
			continue;
		if (recall_files(att, dev)) {
			farmem_swapdev_put(dev);
			return -EINTR;
		}
		left += count_left(att, dev);
	}
	return left;
}

/* Returns the pages that stay on the node. */
static long recall_node(struct farmem_attachment *att)
{
	struct farmem_space *space;
	unsigned long pid;

	if (!farmem_has_node(att))
		return 0;
	farmem_for_each_space(space, att, pid) {
		int err;

		farmem_lru_drain_for(space->mm);
		err = farmem_promote_all(att, space);
		if (err) {
			farmem_space_put(space);
			return err;
		}
	}
	farmem_node_recount(att, true);
	return READ_ONCE(att->node.usage);
}

/* Polls, since a flush takes no signal. */
static int stop_workers(struct farmem_attachment *att)
{
	while (!farmem_attachment_quiesce(att)) {
		if (signal_pending(current))
			return -EINTR;
		schedule_timeout_interruptible(WORKER_PAUSE);
	}
	return 0;
}

/* Returns the pages that stay. */
static long recall_all(struct farmem_attachment *att, bool force)
{
	long got, left;

	if (farmem_memcg_is_gone(att->memcg))
		return stop_workers(att);
	if (shortfall(att) > 0)
		return -ENOMEM;
	if (stop_workers(att))
		return -EINTR;
	for (int pass = 0; pass < MAX_PASSES; pass++) {
		got = recall_spaces(att, force);
		if (got < 0)
			return got;
		if (!got)
			break;
	}
	got = recall_node(att);
	if (got < 0)
		return got;
	left = clear_devices(att);
	return left < 0 ? left : got + left;
}

/* On success the attachment is left recalled, for the caller to end. */
int farmem_recall(struct farmem_attachment *att, struct farmem_detach *detach)
{
	long left = recall_all(att, detach->flags & FARMEM_DETACH_FORCE);

	lockdep_assert_held(&att->life->recall_lock);
	/* Not if the reaper has stopped it meanwhile. */
	cmpxchg(&att->state, FARMEM_DRAINING, left >= 0 ? FARMEM_RECALLED : FARMEM_ACTIVE);
	if (left >= 0) {
		detach->left_bytes = (u64)left << PAGE_SHIFT;
		return 0;
	}
	if (left != -ENOMEM)
		return left;
	detach->shortfall_bytes = max(shortfall(att), 1L) << PAGE_SHIFT;
	return -ENOSPC;
}

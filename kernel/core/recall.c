// SPDX-License-Identifier: GPL-2.0
/* Bringing a cgroup's far pages back, so that it can be detached. */
#include <linux/pagemap.h>
#include <linux/sched/mm.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "fault/read.h"
#include "hooks/huge.h"
#include "hooks/swap.h"
#include "scan/look.h"

/* A process that forks during one pass hands far pages to a child that it missed. */
#define MAX_PASSES 4
#define OUTAGE_PAUSE (HZ / 10)
#define WORKER_PAUSE (HZ / 100)

/* Page cache can make way for the pages that return. */
static long spare_under_limits(struct mem_cgroup *memcg)
{
	long spare = si_mem_available();

	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		long limit = min(READ_ONCE(memcg->memory.max), READ_ONCE(memcg->memory.high));

		kcall(mem_cgroup_flush_stats)(memcg);
		spare = min(spare, limit - (long)page_counter_read(&memcg->memory) +
					   (long)farmem_cache_pages(memcg));
	}
	return max(spare, 0L);
}

/* Those in @memcg and below that are @att's, and not a nested attachment's. */
static long own_far_pages(struct farmem_attachment *att, struct mem_cgroup *memcg)
{
	long far = farmem_far_pages(memcg);
	struct farmem_attachment *other;
	unsigned long id;

	for (id = 0; (other = farmem_attachment_get_next(&id)); id++) {
		if (farmem_is_nested(other, att) && farmem_memcg_within(other->memcg, memcg))
			far -= farmem_far_pages(other->memcg);
		farmem_attachment_put(other);
	}
	return far;
}

/* A removed cgroup keeps its memory.max, but its pages come back to whoever touches them. */
static bool has_limit(struct mem_cgroup *memcg)
{
	return mem_cgroup_online(memcg) &&
	       min(READ_ONCE(memcg->memory.max), READ_ONCE(memcg->memory.high)) < PAGE_COUNTER_MAX;
}

/* At the tightest limit. A slice may have room while a service in it has none. */
static long shortfall(struct farmem_attachment *att)
{
	struct mem_cgroup *memcg = NULL;
	long most = 0;

	while ((memcg = kcall(mem_cgroup_iter)(att->memcg, memcg, NULL)))
		if (memcg == att->memcg ||
		    (has_limit(memcg) && farmem_attachment_covers(att, memcg)))
			most = max(most, own_far_pages(att, memcg) - spare_under_limits(memcg));
	return most;
}

static int fetch_run(struct farmem_attachment *att, struct farmem_space *space,
		     struct vm_area_struct *vma, unsigned long address, unsigned int pages)
{
	struct farmem_fetch fetch = {
		.address = address, .pages = pages, .stride = 1, .recall = true
	};

	return farmem_fetch(att, space, vma, &fetch);
}

/* A request fails whole, though most of its pages may be readable. */
static int fetch_singly(struct farmem_attachment *att, struct farmem_space *space,
			struct vm_area_struct *vma, unsigned long address, unsigned int pages)
{
	int total = 0;

	for (; pages; pages--, address += PAGE_SIZE) {
		int got = fetch_run(att, space, vma, address, 1);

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

	for_each_vma_range(vmas, vma, end) {
		unsigned long at = max(address, vma->vm_start);
		unsigned long stop = min(end, vma->vm_end);

		for (; at < stop && farmem_may_be_far(vma); at += FARMEM_FETCH_PAGES * PAGE_SIZE) {
			unsigned int pages = min(FARMEM_FETCH_PAGES, (stop - at) >> PAGE_SHIFT);
			int got = fetch_run(att, space, vma, at, pages);

			if (got == -EIO && force)
				got = fetch_singly(att, space, vma, at, pages);
			if (got < 0)
				return got;
			total += got;
		}
	}
	return total;
}

/* No scan will come to join the huge pages that were opened, or have just come back. */
static bool owes_join(struct farmem_attachment *att, struct farmem_space *space,
		      unsigned long address)
{
	struct farmem_record *record;

	guard(rcu)();
	record = farmem_record_find(&space->records, address);
	return (record && record->evenness.opened) ||
	       READ_ONCE(att->granularity) == FARMEM_GRANULARITY_2M;
}

static long recall_space(struct farmem_attachment *att, struct farmem_space *space, bool force)
{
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
		more = farmem_next_extent(att, space->mm, &address, TASK_SIZE_MAX);
		got = more ? recall_extent(att, space, address, force) : 0;
		mmap_read_unlock(space->mm);
		if (got == -ETIMEDOUT) {
			/* An outage: wait where the process is not held up, while the cgroup lasts. */
			schedule_timeout_interruptible(OUTAGE_PAUSE);
			got = 0;
			more = !farmem_cgroup_is_gone(att);
			continue;
		}
		if (more && owes_join(att, space, address))
			farmem_huge_join(space->mm, address);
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

static bool is_leaving(struct farmem_attachment *att, struct folio *folio)
{
	struct farmem_attachment *owner;

	guard(rcu)();
	owner = farmem_attachment_nearest(folio_memcg(folio));
	return !owner || owner == att;
}

/* With its old slot, a page could go neither here nor to other swap. */
static void drop_shadow(struct farmem_attachment *att, struct swap_info_struct *si, pgoff_t offset)
{
	struct folio *folio = farmem_cache_get_shadow(si, offset);

	if (!folio)
		return;
	if (folio_trylock(folio)) {
		if (is_leaving(att, folio))
			farmem_cache_free_slot(folio);
		folio_unlock(folio);
	}
	folio_put(folio);
}

/* Those of @att's pages, and of pages that have no attachment any more. */
void farmem_drop_shadows(struct farmem_attachment *att)
{
	farmem_for_each_swap(si) {
		if (!farmem_backend_of(si))
			continue;
		farmem_for_each_used_slot(si, offset)
			drop_shadow(att, si, offset);
	}
}

static bool has_far_shmem(struct farmem_attachment *att, struct swap_info_struct *si)
{
	farmem_for_each_used_slot(si, offset)
		if (farmem_slot_is_shmem(si, offset) && farmem_attachment_owns(att, si, offset))
			return true;
	return false;
}

/*
 * Linux can only fetch everybody's, and gives up for good on a page that it
 * cannot read. Left where it is, shared memory comes back on demand.
 */
static void recall_shmem(struct farmem_attachment *att, struct swap_info_struct *si)
{
	if (has_far_shmem(att, si) && farmem_backend_is_well(farmem_backend_of(si)))
		kcall(shmem_unuse)(si->type);
}

static long count_left(struct farmem_attachment *att, struct swap_info_struct *si)
{
	long left = 0;

	farmem_for_each_used_slot(si, offset)
		left += !farmem_slot_is_cached(si, offset) &&
			farmem_attachment_owns(att, si, offset);
	return left;
}

/* Returns the pages that stay: unreadable ones, and those of processes that have moved out. */
static long clear_devices(struct farmem_attachment *att)
{
	long left = 0;

	farmem_drop_shadows(att);
	farmem_for_each_swap(si) {
		if (!farmem_backend_of(si))
			continue;
		recall_shmem(att, si);
		left += count_left(att, si);
	}
	return left;
}

/* Returns the pages that stay on the node. */
static long recall_node(struct farmem_attachment *att)
{
	struct farmem_space *space;
	unsigned long pid;

	if (!farmem_has_tier(&att->tier))
		return 0;
	kcall(lru_add_drain_all)();
	farmem_for_each_space(space, att, pid) {
		int err = farmem_promote_all(att, space);

		if (err) {
			farmem_space_put(space);
			return err;
		}
	}
	farmem_tier_count(att, true);
	return READ_ONCE(att->tier.usage);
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
	long got;

	if (farmem_cgroup_is_gone(att))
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
	return got < 0 ? got : got + clear_devices(att);
}

/* On success the attachment is left closing, for the caller to end. */
int farmem_recall(struct farmem_attachment *att, struct farmem_detach *detach)
{
	long left = recall_all(att, detach->flags & FARMEM_DETACH_FORCE);

	if (left >= 0) {
		detach->left_bytes = (u64)left << PAGE_SHIFT;
		return 0;
	}
	WRITE_ONCE(att->closing, false);
	if (left != -ENOMEM)
		return left;
	detach->shortfall_bytes = max(shortfall(att), 1L) << PAGE_SHIFT;
	return -ENOSPC;
}

// SPDX-License-Identifier: GPL-2.0
/* Reading a run of far pages with one request, and mapping them so that they do not trap. */
#include <linux/pagemap.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "evict/reclaim.h"
#include "fault/frames.h"
#include "fault/read.h"
#include "fault/whole.h"
#include "hooks/huge.h"
#include "hooks/swap.h"
#include "scan/shared.h"

/* Reclaim cache if need be, but never kill. */
#define GFP_RECALL (GFP_KERNEL | __GFP_RETRY_MAYFAIL | __GFP_NOWARN)
#define MARK_GROUP 16

struct target {
	unsigned long address;
	pmd_t *pmd;
	pte_t pte; /* of a private page */
	swp_entry_t entry;
	struct folio *folio; /* a reference */
	bool fetched; /* by us, not found in the swap cache */
};

struct run {
	struct farmem_bulk_read read;
	struct farmem_io_page pages[FARMEM_FETCH_PAGES];
	struct target targets[FARMEM_FETCH_PAGES];
	unsigned int nr;
	struct farmem_attachment *att;
	struct vm_area_struct *vma;
	struct swap_info_struct *si;
	bool shared;
	bool recall;
	bool counts; /* as a prefetch */
};

static bool is_same_extent(unsigned long a, unsigned long b)
{
	return !((a ^ b) & PMD_MASK);
}

static swp_entry_t far_entry(struct run *run, unsigned long address, pte_t pte)
{
	unsigned int order;

	if (run->shared)
		return farmem_shmem_far_entry(run->vma, address, &order);
	return farmem_pte_is_far(pte) ? pte_to_swp_entry(pte) : (swp_entry_t){};
}

/* Makes a target of each far page among the next in @fetch, as far as they share a page table. */
static unsigned int find_far(struct run *run, struct farmem_fetch *fetch, struct target *targets)
{
	unsigned long first = fetch->address;
	pmd_t *pmd = kcall(mm_find_pmd)(run->vma->vm_mm, first);
	pte_t *ptes = farmem_pte_map(pmd, first & PMD_MASK);
	unsigned int nr = 0;

	for (; fetch->pages && farmem_vma_has(run->vma, fetch->address) &&
	       is_same_extent(first, fetch->address);
	     farmem_fetch_skip(fetch)) {
		pte_t pte = ptes ? ptep_get_lockless(ptes + pte_index(fetch->address)) : __pte(0);
		swp_entry_t entry = far_entry(run, fetch->address, pte);

		if (entry.val)
			targets[nr++] = (struct target){ fetch->address, pmd, pte, entry };
	}
	if (ptes)
		pte_unmap(ptes);
	return nr;
}

static bool make_room_for_huge(struct farmem_attachment *att)
{
	long lacking = FARMEM_HUGE_PAGES - farmem_evictors_kick(att);

	return lacking <= 0 ||
	       (lacking <= FARMEM_HUGE_PAGES &&
		farmem_evictors_wait(att, att->memcg, lacking, FARMEM_WISH_ROOM) >= lacking);
}

/*
 * Prefetching a part would break up a huge page that is far whole. So a dense run
 * reads it all, and then finds its targets in the swap cache; any other leaves it
 * be. Returns whether the target and its neighbours in the extent are still wanted.
 */
static bool mind_huge_page(struct run *run, const struct target *target, bool dense)
{
	struct farmem_whole whole = { run->vma, target->address, .shared = run->shared };

	if (!farmem_whole_find(run->att, &whole, target->entry))
		return true;
	if (run->recall) {
		farmem_whole_read(run->att, &whole, FARMEM_WHOLE_RECALL);
		return true;
	}
	if (!dense || !make_room_for_huge(run->att) ||
	    !farmem_whole_read(run->att, &whole, FARMEM_WHOLE_PREFETCH))
		return false;
	if (run->counts)
		farmem_count(run->att, prefetched_pages, FARMEM_HUGE_PAGES);
	return true;
}

/* A request goes to one backend: the first that a far page of the run is on. */
static bool is_on_device(struct run *run, swp_entry_t entry)
{
	if (!run->si) {
		struct swap_info_struct *si = farmem_swap_get(entry);

		if (si && farmem_backend_of(si))
			run->si = si;
		else if (si)
			put_swap_device(si);
	}
	return run->si && run->si->type == swp_type(entry) && swp_offset(entry) < run->si->max;
}

/* -ENOMEM: there was no room, frame or charge for the page. -ETIMEDOUT: a swapoff has it. */
static int add_target(struct run *run, struct target *target, long room)
{
	gfp_t gfp = run->recall ? GFP_RECALL : FARMEM_GFP_PREFETCH;
	swp_entry_t entry = target->entry;
	struct folio *folio;

	if (farmem_slot_is_cached(run->si, swp_offset(entry)))
		farmem_cache_forget_failed_read(entry);
	target->fetched = !farmem_slot_is_cached(run->si, swp_offset(entry));
	if (!target->fetched) {
		target->folio = farmem_cache_lookup(entry);
		run->nr += !!target->folio;
		return 0;
	}
	if (!farmem_bulk_begin(&run->read, farmem_backend_of(run->si)))
		return -ETIMEDOUT;
	folio = run->nr < room ? farmem_frame_get(run->vma, target->address, gfp) : NULL;
	if (!folio)
		return -ENOMEM;
	if (!farmem_cache_add_frame(folio, run->vma->vm_mm, entry, gfp)) {
		bool raced = folio_memcg(folio);

		folio_put(folio);
		return raced ? 0 : -ENOMEM;
	}
	if (farmem_cache_fill_locally(run->si, folio))
		folio_unlock(folio);
	else
		run->pages[run->read.io.nr++] =
			(struct farmem_io_page){ &folio->page, swp_offset(entry) };
	target->folio = folio;
	run->nr++;
	return 0;
}

static int add_targets(struct run *run, struct farmem_fetch *fetch)
{
	unsigned int found = 0;
	long room;

	while (fetch->pages && farmem_vma_has(run->vma, fetch->address)) {
		unsigned int nr = find_far(run, fetch, run->targets + found);

		if (nr && mind_huge_page(run, run->targets + found, abs(fetch->stride) == 1))
			found += nr;
	}
	room = run->recall ? LONG_MAX : farmem_room(run->att);
	for (unsigned int i = 0; i < found; i++) {
		struct target *target = &run->targets[run->nr];
		int err;

		*target = run->targets[i];
		err = is_on_device(run, target->entry) ? add_target(run, target, room) : 0;
		if (err)
			return err;
	}
	return 0;
}

/* Linux maps a page as accessed. Undone, the bit tells whether the prefetch was of use. */
static void mark_prefetched(struct run *run, struct farmem_space *space,
			    const struct target *targets, unsigned int nr)
{
	u16 now = farmem_now();
	struct farmem_record *record;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(space->mm, targets->pmd, targets->address & PMD_MASK, &ptl);

	guard(rcu)();
	record = farmem_record_find(&space->records, targets->address);
	for (const struct target *target = targets; target < targets + nr; target++) {
		unsigned int index = farmem_page_index(target->address);

		if (!target->fetched)
			continue;
		if (ptes && pte_present(ptep_get(ptes + index)))
			farmem_clear_young(ptes + index);
		else if (!run->shared)
			continue;
		if (run->shared)
			record = farmem_shared_record(run->att, run->vma, target->address, &index);
		if (record) {
			set_bit(index, record->prefetched);
			farmem_note_arrival(run->att, record, index, now);
		}
	}
	if (ptes)
		pte_unmap_unlock(ptes, ptl);
}

/* A few at a time, since a page that is touched before its turn passes for unused. */
static bool ends_group(const struct run *run, unsigned int first, unsigned int i)
{
	return i + 1 == run->nr || i + 1 - first == MARK_GROUP ||
	       !is_same_extent(run->targets[i].address, run->targets[i + 1].address);
}

/* Without FAULT_FLAG_ALLOW_RETRY, Linux keeps whichever lock the caller holds. */
static bool map_target(struct run *run, const struct target *target)
{
	struct vm_fault vmf = {
		.vma = run->vma,
		.gfp_mask = GFP_KERNEL,
		.pgoff = linear_page_index(run->vma, target->address),
		.address = target->address,
		.real_address = target->address,
		.flags = run->shared ? 0 : FAULT_FLAG_ORIG_PTE_VALID,
		.pmd = target->pmd,
		.orig_pte = target->pte,
	};
	bool huge = farmem_is_huge(target->folio) && !folio_mapped(target->folio);

	/* It must not start a read of its own, or wait for somebody else's. */
	if (!folio_test_uptodate(target->folio) || !folio_test_swapcache(target->folio))
		return false;
	if (run->shared)
		return !folio_test_writeback(target->folio) && farmem_shmem_map(&vmf);
	if (farmem_cache_map(&vmf) & VM_FAULT_ERROR)
		return false;
	if (huge)
		farmem_whole_arrived(run->att, run->vma, target->address, !run->recall);
	if (folio_memcg(target->folio) != run->att->memcg)
		farmem_reclaim_release_stray(target->folio);
	return true;
}

static int map_targets(struct run *run, struct farmem_space *space)
{
	bool late = false;
	int mapped = 0;

	for (unsigned int i = 0, first = 0; i < run->nr; i++) {
		struct target *target = &run->targets[i];

		if (map_target(run, target)) {
			mapped++;
			if (target->fetched && run->counts)
				farmem_count(run->att, prefetched_pages, 1);
		} else {
			target->fetched = false;
			late |= folio_test_locked(target->folio) ||
				folio_test_writeback(target->folio);
		}
		folio_put(target->folio);
		if (!run->recall && ends_group(run, first, i)) {
			mark_prefetched(run, space, run->targets + first, i + 1 - first);
			first = i + 1;
		}
	}
	return late && run->recall ? -ETIMEDOUT : mapped;
}

/*
 * Under the VMA's lock or the mmap lock. Fetches the start of @fetch, as far as
 * it lies in @vma, and leaves the rest there. Returns the number of pages that
 * it mapped, -ENOMEM if it ran out of room, or -ETIMEDOUT during a swapoff. A recall
 * also gets -ETIMEDOUT if some are still on their way, and -EIO if they could not be read.
 */
int farmem_fetch(struct farmem_attachment *att, struct farmem_space *space,
		 struct vm_area_struct *vma, struct farmem_fetch *fetch)
{
	struct run *run = kmalloc(sizeof(*run), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);
	int err, mapped;

	if (!run)
		return -ENOMEM;
	farmem_bulk_init(&run->read, run->pages);
	run->nr = 0;
	run->att = att;
	run->vma = vma;
	run->si = NULL;
	run->shared = farmem_vma_is_shared(vma);
	run->recall = fetch->recall;
	run->counts = !fetch->recall && !fetch->moving;
	err = add_targets(run, fetch);
	if (run->read.io.nr) {
		farmem_bulk_submit(att, &run->read,
				   run->recall ? FARMEM_IO_READ : FARMEM_IO_PREFETCH);
		farmem_bulk_wait(att, &run->read);
	}
	mapped = map_targets(run, space);
	if (!err && run->recall && READ_ONCE(run->read.error))
		err = -EIO;
	if (run->si)
		put_swap_device(run->si);
	farmem_bulk_put(&run->read);
	return err ?: mapped;
}

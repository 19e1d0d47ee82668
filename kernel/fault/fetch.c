// SPDX-License-Identifier: GPL-2.0
/* Reading a run of far pages with one request, and mapping them so that they do not trap. */
#include <linux/pagemap.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "fault/frames.h"
#include "fault/read.h"
#include "hooks/swap.h"

/* The VMA is locked meanwhile. Pages that come later wait in the swap cache. */
#define READ_TIMEOUT HZ
/* Reclaim cache if need be, but never kill. */
#define GFP_RECALL (GFP_KERNEL | __GFP_RETRY_MAYFAIL | __GFP_NOWARN)
#define GFP_PREFETCH (GFP_NOWAIT | __GFP_NOMEMALLOC)
#define MARK_GROUP 16

struct target {
	unsigned long address;
	pmd_t *pmd;
	pte_t pte;
	struct folio *folio; /* a reference */
	bool fetched; /* by us, not found in the swap cache */
};

struct run {
	struct farmem_io io;
	struct farmem_io_page pages[FARMEM_FETCH_PAGES];
	struct target targets[FARMEM_FETCH_PAGES];
	unsigned int nr;
	struct swap_info_struct *si;
	refcount_t users; /* the store and the fetching thread */
	struct completion read;
	struct work_struct failure;
	int error;
};

static void put_run(struct run *run)
{
	if (refcount_dec_and_test(&run->users))
		kfree(run);
}

/* A failed prefetch must leave no trace, or a later fault would take it for its own. */
static void undo_run(struct work_struct *work)
{
	struct run *run = container_of(work, struct run, failure);

	for (unsigned int i = 0; i < run->io.nr; i++) {
		struct folio *folio = page_folio(run->pages[i].page);

		folio_get(folio);
		farmem_cache_forget(folio);
		folio_unlock(folio);
		folio_put(folio);
	}
	complete(&run->read);
	put_run(run);
}

static void run_done(struct farmem_io *io, int error)
{
	struct run *run = container_of(io, struct run, io);

	WRITE_ONCE(run->error, error);
	if (error) {
		INIT_WORK(&run->failure, undo_run);
		queue_work(farmem_io_wq, &run->failure);
		return;
	}
	for (unsigned int i = 0; i < io->nr; i++)
		folio_end_read(page_folio(io->pages[i].page), true);
	complete(&run->read);
	put_run(run);
}

static bool is_same_extent(unsigned long a, unsigned long b)
{
	return !((a ^ b) & PMD_MASK);
}

/* Makes a target of each far page among the next in @fetch, as far as they share a page table. */
static unsigned int find_far(struct vm_area_struct *vma, struct farmem_fetch *fetch,
			     struct target *targets)
{
	unsigned long first = fetch->address;
	pmd_t *pmd = kcall(mm_find_pmd)(vma->vm_mm, first);
	pte_t *ptes = pmd ? farmem_pte_map(pmd, first & PMD_MASK) : NULL;
	unsigned int nr = 0;

	for (; fetch->pages && farmem_vma_has(vma, fetch->address) &&
	       is_same_extent(first, fetch->address);
	     farmem_fetch_skip(fetch)) {
		pte_t pte = ptes ? ptep_get_lockless(ptes + pte_index(fetch->address)) : __pte(0);

		if (farmem_pte_is_far(pte))
			targets[nr++] = (struct target){ fetch->address, pmd, pte };
	}
	if (ptes)
		pte_unmap(ptes);
	return nr;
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

/* Returns -ENOMEM if there was no frame or charge for the page. */
static int add_target(struct run *run, struct vm_area_struct *vma, struct target *target, gfp_t gfp)
{
	swp_entry_t entry = pte_to_swp_entry(target->pte);
	struct folio *folio;

	target->fetched = !farmem_slot_is_cached(run->si, swp_offset(entry));
	if (!target->fetched) {
		target->folio = farmem_cache_lookup(entry);
		run->nr += !!target->folio;
		return 0;
	}
	folio = farmem_frame_get(vma, target->address, gfp);
	if (!folio)
		return -ENOMEM;
	if (!farmem_cache_add_frame(folio, vma->vm_mm, entry, gfp)) {
		bool raced = folio_memcg(folio);

		folio_put(folio);
		return raced ? 0 : -ENOMEM;
	}
	if (farmem_cache_fill_locally(run->si, folio))
		folio_unlock(folio);
	else
		run->pages[run->io.nr++] =
			(struct farmem_io_page){ &folio->page, swp_offset(entry) };
	target->folio = folio;
	run->nr++;
	return 0;
}

static int add_targets(struct run *run, struct vm_area_struct *vma, struct farmem_fetch *fetch,
		       long room)
{
	unsigned int found = 0;

	while (fetch->pages && farmem_vma_has(vma, fetch->address))
		found += find_far(vma, fetch, run->targets + found);
	for (unsigned int i = 0; i < found; i++) {
		struct target *target = &run->targets[run->nr];
		int err;

		*target = run->targets[i];
		if (!is_on_device(run, pte_to_swp_entry(target->pte)))
			continue;
		if (run->nr >= room)
			return -ENOMEM;
		err = add_target(run, vma, target, fetch->recall ? GFP_RECALL : GFP_PREFETCH);
		if (err)
			return err;
	}
	return 0;
}

static void read_targets(struct farmem_attachment *att, struct run *run, bool recall)
{
	run->io.kind = recall ? FARMEM_IO_READ : FARMEM_IO_PREFETCH;
	run->io.pages = run->pages;
	run->io.done = run_done;
	init_completion(&run->read);
	refcount_inc(&run->users);
	farmem_count(att, read_pages, run->io.nr);
	count_vm_events(PSWPIN, run->io.nr);
	farmem_io_submit(farmem_backend_of(run->si), &run->io);
	if (wait_for_completion_killable_timeout(&run->read, READ_TIMEOUT) > 0 && run->error)
		farmem_count(att, read_errors, run->io.nr);
}

/* Linux maps a page as accessed. Undone, the bit tells whether the prefetch was of use. */
static void mark_prefetched(struct farmem_space *space, const struct target *targets,
			    unsigned int nr)
{
	struct farmem_record *record;
	u16 now = farmem_now();
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(space->mm, targets->pmd, targets->address & PMD_MASK, &ptl);

	if (!ptes)
		return;
	/* Holding a PTE's lock is an RCU section too. */
	record = farmem_record_find(space, targets->address);
	for (const struct target *target = targets; record && target < targets + nr; target++) {
		unsigned int index = farmem_page_index(target->address);

		if (!target->fetched || !pte_present(ptep_get(ptes + index)))
			continue;
		farmem_clear_young(ptes + index);
		set_bit(index, record->prefetched);
		WRITE_ONCE(record->pages->history[index].last_used, now);
	}
	pte_unmap_unlock(ptes, ptl);
}

/* A few at a time, since a page that is touched before its turn passes for unused. */
static bool ends_group(const struct run *run, unsigned int first, unsigned int i)
{
	return i + 1 == run->nr || i + 1 - first == MARK_GROUP ||
	       !is_same_extent(run->targets[i].address, run->targets[i + 1].address);
}

/* Without FAULT_FLAG_ALLOW_RETRY, Linux keeps whichever lock the caller holds. */
static bool map_target(struct vm_area_struct *vma, const struct target *target)
{
	struct vm_fault vmf = {
		.vma = vma,
		.gfp_mask = GFP_KERNEL,
		.pgoff = linear_page_index(vma, target->address),
		.address = target->address,
		.real_address = target->address,
		.flags = FAULT_FLAG_ORIG_PTE_VALID,
		.pmd = target->pmd,
		.orig_pte = target->pte,
	};

	/* It must not start a read of its own, or wait for somebody else's. */
	if (!folio_test_uptodate(target->folio) || !folio_test_swapcache(target->folio))
		return false;
	return !(farmem_cache_map(&vmf) & VM_FAULT_ERROR);
}

static int map_targets(struct farmem_attachment *att, struct farmem_space *space,
		       struct vm_area_struct *vma, struct run *run, bool recall)
{
	bool late = false;
	int mapped = 0;

	for (unsigned int i = 0, first = 0; i < run->nr; i++) {
		struct target *target = &run->targets[i];

		if (map_target(vma, target)) {
			mapped++;
			if (target->fetched && !recall)
				farmem_count(att, prefetched_pages, 1);
		} else {
			target->fetched = false;
			late |= folio_test_locked(target->folio);
		}
		folio_put(target->folio);
		if (!recall && ends_group(run, first, i)) {
			mark_prefetched(space, run->targets + first, i + 1 - first);
			first = i + 1;
		}
	}
	return late && recall ? -ETIMEDOUT : mapped;
}

/*
 * Under the VMA's lock or the mmap lock. Fetches the start of @fetch, as far as
 * it lies in @vma, and leaves the rest there. Returns the number of pages that
 * it mapped, or -ENOMEM if it ran out of room. A recall gets -ETIMEDOUT if some
 * are still on their way, and -EIO if they could not be read.
 */
int farmem_fetch(struct farmem_attachment *att, struct farmem_space *space,
		 struct vm_area_struct *vma, struct farmem_fetch *fetch)
{
	struct run *run = kmalloc(sizeof(*run), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);
	int err, mapped;

	if (!run)
		return -ENOMEM;
	run->io.nr = 0;
	run->nr = 0;
	run->error = 0;
	run->si = NULL;
	refcount_set(&run->users, 1);
	err = add_targets(run, vma, fetch, fetch->recall ? LONG_MAX : farmem_room(att));
	if (run->io.nr)
		read_targets(att, run, fetch->recall);
	mapped = map_targets(att, space, vma, run, fetch->recall);
	if (!err && fetch->recall && READ_ONCE(run->error))
		err = -EIO;
	if (run->si)
		put_swap_device(run->si);
	put_run(run);
	return err ?: mapped;
}

// SPDX-License-Identifier: GPL-2.0
/*
 * A demand read. Its page stays locked in the swap cache until it is done, so
 * the faulting thread can stop polling at any time and wait as Linux does:
 * killably, and without the mmap lock.
 */
#include <linux/highmem.h>
#include <linux/pagemap.h>
#include <linux/psi.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "fault/frames.h"
#include "fault/read.h"
#include "hooks/swap.h"

struct farmem_demand_read {
	struct farmem_io io;
	struct farmem_io_page page;
	atomic_t users; /* the store and the faulting thread */
	enum farmem_read_kind kind;
	struct work_struct failure;
	struct farmem_stall stall;
};

static struct kmem_cache *reads;

static void put_read(struct farmem_demand_read *read)
{
	if (atomic_dec_and_test(&read->users))
		kmem_cache_free(reads, read);
}

/* The copy is about to be stale, and on zram it takes memory. */
static void give_up_copy(struct farmem_demand_read *read, struct folio *folio)
{
	struct farmem_store *store = read->io.backend->store;

	folio_set_dirty(folio);
	if (store->ops->free_slot && in_task())
		store->ops->free_slot(store, read->page.slot);
}

/* Linux gives a shared page up for good if it finds a failed read, however old. */
static void forget_frame(struct work_struct *work)
{
	struct farmem_demand_read *read = container_of(work, struct farmem_demand_read, failure);

	farmem_cache_forget_frame(page_folio(read->page.page));
	put_read(read);
}

static void read_done(struct farmem_io *io, int error)
{
	struct farmem_demand_read *read = container_of(io, struct farmem_demand_read, io);
	struct folio *folio = page_folio(read->page.page);

	/* Linux never maps a page that is not up to date, but it held another's data. */
	if (unlikely(error))
		clear_highpage(&folio->page);
	else if (read->kind == FARMEM_READ_TO_REWRITE)
		give_up_copy(read, folio);
	if (unlikely(error) && read->kind == FARMEM_READ_SHARED) {
		INIT_WORK(&read->failure, forget_frame);
		queue_work(farmem_io_wq, &read->failure);
		return;
	}
	folio_end_read(folio, !error);
	put_read(read);
}

/*
 * Linux counts the wait for a page as a stall only if it takes the page to have been in the
 * working set. A controller would go on evicting whatever it was not told of.
 */
void farmem_stall_begin(struct farmem_attachment *att, struct farmem_stall *stall,
			struct folio *folio)
{
	if (farmem_is_controlled(att))
		folio_set_workingset(folio);
	stall->counts = folio_test_workingset(folio);
	if (stall->counts)
		psi_memstall_enter(&stall->psi_flags);
	farmem_swapin_delay_start();
}

void farmem_stall_end(struct farmem_stall *stall)
{
	farmem_swapin_delay_end();
	if (stall->counts)
		psi_memstall_leave(&stall->psi_flags);
}

static void submit(struct farmem_demand_read *read, struct swap_info_struct *si)
{
	read->io.kind = FARMEM_IO_DEMAND;
	read->io.nr = 1;
	read->io.pages = &read->page;
	read->io.done = read_done;
	atomic_set(&read->users, 2);
	count_vm_event(PSWPIN);
	farmem_io_submit(farmem_backend_of(si), &read->io);
}

/* NULL if someone else is reading the page, or memory is short: Linux then takes over. */
struct farmem_demand_read *farmem_read_begin(struct farmem_attachment *att,
					     struct swap_info_struct *si, struct vm_fault *vmf,
					     swp_entry_t entry, enum farmem_read_kind kind)
{
	struct farmem_demand_read *read = kmem_cache_alloc(reads, GFP_KERNEL | __GFP_NOWARN);
	struct folio *folio;

	if (!read)
		return NULL;
	folio = farmem_frame_get(vmf->vma, vmf->address, GFP_USER);
	if (!folio)
		goto free_read;
	if (!farmem_cache_add_frame(folio, vmf->vma->vm_mm, entry, GFP_KERNEL))
		goto put_frame;
	read->kind = kind;
	read->page = (struct farmem_io_page){ &folio->page, swp_offset(entry) };
	farmem_stall_begin(att, &read->stall, folio);
	if (farmem_cache_fill_locally(si, folio)) {
		folio_unlock(folio);
		read->io.nr = 0;
		atomic_set(&read->users, 1);
	} else {
		farmem_count(att, read_pages, 1);
		submit(read, si);
	}
	return read;

put_frame:
	folio_put(folio);
free_read:
	kmem_cache_free(reads, read);
	return NULL;
}

/* Returns a reference to the frame, which is locked if the read is still going on. */
struct folio *farmem_read_end(struct farmem_demand_read *read)
{
	struct folio *folio = page_folio(read->page.page);
	struct farmem_store *store = read->io.nr ? read->io.backend->store : NULL;

	if (store && store->ops->poll)
		store->ops->poll(store, &read->io);
	farmem_stall_end(&read->stall);
	put_read(read);
	return folio;
}

int farmem_reads_init(void)
{
	reads = KMEM_CACHE(farmem_demand_read, SLAB_HWCACHE_ALIGN);
	return reads ? 0 : -ENOMEM;
}

void farmem_reads_exit(void)
{
	kmem_cache_destroy(reads);
}

// SPDX-License-Identifier: GPL-2.0
/* A read of many pages. It may outlast whoever began it, and fails without a trace. */
#include "backends/backend.h"
#include "core/attachment.h"
#include "fault/read.h"
#include "hooks/swap.h"

/* The VMA is locked meanwhile. Pages that come later wait in the swap cache. */
#define READ_TIMEOUT HZ

void farmem_bulk_put(struct farmem_bulk_read *bulk)
{
	if (refcount_dec_and_test(&bulk->users))
		kfree(bulk);
}

/*
 * Left in the swap cache, the frame would fail a later fault that might have read
 * its own. Returns false instead if swapoff may be waiting for it, and it may be good.
 */
static bool forget(struct swap_info_struct *si, const struct farmem_io *io, struct folio *folio)
{
	/* No lock keeps swapoff from finding the frame after the test, so leave it little time. */
	guard(preempt)();
	if (farmem_swap_is_leaving(si) &&
	    (io->kind == FARMEM_IO_PREFETCH || io->nr > folio_nr_pages(folio)))
		return false;
	farmem_cache_forget_frame(folio);
	return true;
}

/* As swapoff would have read it: no other frame can fail it, and it waits out an outage. */
static void read_alone(struct farmem_backend *backend, const struct farmem_io_page *pages,
		       unsigned int nr)
{
	struct {
		struct farmem_bulk_read bulk;
		struct farmem_io_page pages[];
	} *read = kmalloc(struct_size(read, pages, nr), GFP_NOIO);

	if (!read)
		return farmem_cache_forget_frame(page_folio(pages->page));
	memcpy(read->pages, pages, nr * sizeof(*pages));
	farmem_bulk_init(&read->bulk, read->pages);
	read->bulk.io.kind = FARMEM_IO_READ;
	read->bulk.io.nr = nr;
	farmem_io_submit(backend, &read->bulk.io);
}

static void undo(struct work_struct *work)
{
	struct farmem_bulk_read *bulk = container_of(work, struct farmem_bulk_read, failure);
	struct farmem_io *io = &bulk->io;
	/* It cannot have gone, since the frames are locked in its cache. */
	struct swap_info_struct *si = farmem_swap_get(page_folio(io->pages->page)->swap);
	struct folio *folio;

	for (unsigned int first = 0, next = 0; (folio = farmem_io_next_folio(io, &next));
	     first = next)
		if (!forget(si, io, folio))
			read_alone(io->backend, io->pages + first, next - first);
	put_swap_device(si);
	complete(&bulk->read);
	farmem_bulk_put(bulk);
}

static void read_done(struct farmem_io *io, int error)
{
	struct farmem_bulk_read *bulk = container_of(io, struct farmem_bulk_read, io);
	unsigned int next = 0;
	struct folio *folio;

	WRITE_ONCE(bulk->error, error);
	if (error) {
		INIT_WORK(&bulk->failure, undo);
		queue_work(farmem_io_wq, &bulk->failure);
		return;
	}
	while ((folio = farmem_io_next_folio(io, &next)))
		folio_end_read(folio, true);
	complete(&bulk->read);
	farmem_bulk_put(bulk);
}

void farmem_bulk_init(struct farmem_bulk_read *bulk, struct farmem_io_page *pages)
{
	bulk->io.nr = 0;
	bulk->io.pages = pages;
	bulk->io.done = read_done;
	bulk->error = 0;
	refcount_set(&bulk->users, 1);
	init_completion(&bulk->read);
}

void farmem_bulk_submit(struct farmem_attachment *att, struct swap_info_struct *si,
			struct farmem_bulk_read *bulk, enum farmem_io_kind kind)
{
	bulk->io.kind = kind;
	refcount_inc(&bulk->users);
	farmem_count(att, read_pages, bulk->io.nr);
	count_vm_events(PSWPIN, bulk->io.nr);
	farmem_io_submit(farmem_backend_of(si), &bulk->io);
}

void farmem_bulk_wait(struct farmem_attachment *att, struct farmem_bulk_read *bulk)
{
	if (wait_for_completion_killable_timeout(&bulk->read, READ_TIMEOUT) > 0 && bulk->error)
		farmem_count(att, read_errors, bulk->io.nr);
}

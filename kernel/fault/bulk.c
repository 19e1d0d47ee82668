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
 * Left in the swap cache, the frame would fail a later fault that might have read its
 * own. But swapoff may be waiting for it, and gives up a page that it finds unread;
 * that one gets the read that swapoff would have made, which no neighbour can fail.
 */
static void give_up(struct folio *folio)
{
	if (farmem_cache_in_swapoff(folio) && !folio_test_large(folio))
		kcall(swap_read_folio)(folio, NULL);
	else
		farmem_cache_forget_frame(folio);
}

/* A huge frame is read whole or not at all, but it can at least wait out an outage. */
static bool retry_for_swapoff(struct farmem_io *io)
{
	if (io->kind != FARMEM_IO_PREFETCH || !farmem_cache_in_swapoff(page_folio(io->pages->page)))
		return false;
	io->kind = FARMEM_IO_READ;
	farmem_io_submit(io->backend, io);
	return true;
}

static void undo(struct work_struct *work)
{
	struct farmem_bulk_read *bulk = container_of(work, struct farmem_bulk_read, failure);
	unsigned int next = 0;
	struct folio *folio;

	if (retry_for_swapoff(&bulk->io))
		return;
	while ((folio = farmem_io_next_folio(&bulk->io, &next)))
		give_up(folio);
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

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
	if (!refcount_dec_and_test(&bulk->users))
		return;
	if (bulk->backend)
		farmem_disk_allow_swapoff(bulk->backend);
	kfree(bulk);
}

/* Left in the swap cache, a frame would fail a later fault that might have read its own. */
static void undo(struct work_struct *work)
{
	struct farmem_bulk_read *bulk = container_of(work, struct farmem_bulk_read, failure);
	unsigned int next = 0;
	struct folio *folio;

	while ((folio = farmem_io_next_folio(&bulk->io, &next)))
		farmem_cache_forget_frame(folio);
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
	bulk->backend = NULL;
	refcount_set(&bulk->users, 1);
	init_completion(&bulk->read);
}

/* Before the first frame enters the swap cache. Returns false during a swapoff. */
bool farmem_bulk_begin(struct farmem_bulk_read *bulk, struct farmem_backend *backend)
{
	if (!bulk->backend && farmem_disk_hold_off_swapoff(backend))
		bulk->backend = backend;
	return bulk->backend;
}

void farmem_bulk_submit(struct farmem_attachment *att, struct farmem_bulk_read *bulk,
			enum farmem_io_kind kind)
{
	bulk->io.kind = kind;
	refcount_inc(&bulk->users);
	farmem_count(att, read_pages, bulk->io.nr);
	count_vm_events(PSWPIN, bulk->io.nr);
	farmem_io_submit(bulk->backend, &bulk->io);
}

void farmem_bulk_wait(struct farmem_attachment *att, struct farmem_bulk_read *bulk)
{
	if (wait_for_completion_killable_timeout(&bulk->read, READ_TIMEOUT) > 0 && bulk->error)
		farmem_count(att, read_errors, bulk->io.nr);
}

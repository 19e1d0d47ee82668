// SPDX-License-Identifier: GPL-2.0
/* Linux's own swap I/O, which gathers folios in a context and then submits them together. */
#include "mm/internal.h"

static bool never_merge(struct folio *folio, struct folio *previous, size_t size, int rw)
{
	return false;
}

static void submit_write(struct swap_io_ctx *ctx)
{
	kdata(swap_bdev_ops)->submit_write(ctx);
}

static void submit_read(struct swap_io_ctx *ctx)
{
	kdata(swap_bdev_ops)->submit_read(ctx);
}

/*
 * One folio to a request, as a failed read of several would fail for all, and swapoff would give
 * them all up. The device keeps the module loaded, and the next swapon sets Linux's table again.
 */
const struct swap_ops farmem_swap_ops = {
	.can_merge = never_merge,
	.submit_write = submit_write,
	.submit_read = submit_read,
};

/* Nothing is left in the context to be submitted, since the write is held back. */
void farmem_shmem_write_out(struct folio *folio, struct list_head *tails)
{
	struct swap_io_ctx ctx = {};

	kcall(shmem_writeout)(&ctx, folio, tails);
}

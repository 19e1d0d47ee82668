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

static const struct swap_ops unmerged_ops = {
	.can_merge = never_merge,
	.submit_write = submit_write,
	.submit_read = submit_read,
};

/*
 * One folio to a request, as a failed read of several would fail for all, and swapoff would give
 * them all up. Each swapon sets Linux's table again, and nothing tells the module of that. So this
 * is called whenever a page is about to go to the device, which keeps the module loaded.
 */
void farmem_swapdev_forbid_merges(struct swap_info_struct *si)
{
	if (unlikely(READ_ONCE(si->ops) != &unmerged_ops))
		WRITE_ONCE(si->ops, &unmerged_ops);
}

/* Nothing is left in the context to be submitted, since the write is held back. */
void farmem_shmem_write_out(struct folio *folio, struct list_head *tails)
{
	struct swap_io_ctx ctx = {};

	kcall(shmem_writeout)(&ctx, folio, tails);
}

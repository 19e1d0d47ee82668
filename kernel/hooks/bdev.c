// SPDX-License-Identifier: GPL-2.0
/* Guards the device of a block backend. */
#include "backends/backend.h"
#include "hooks/site.h"
#include "mm/symbols.h"

/* A discard or a zeroing of a backend's device begins here, and heeds no claim or flag. */
static int on_truncate_bdev_range(struct block_device *bdev, blk_mode_t mode, loff_t start,
				  loff_t end)
{
	farmem_redirect_leave();
	return -ETXTBSY;
}

static void notrace redirect_claimed(unsigned long ip, unsigned long parent_ip,
				     struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct block_device *bdev = (struct block_device *)ftrace_regs_get_argument(regs, 0);

	if (READ_ONCE(bdev->bd_holder_ops) == &farmem_block_holder)
		farmem_redirect(ip, parent_ip, ops, regs);
}

struct farmem_site farmem_bdev_sites[] = {
	FARMEM_REDIRECT(truncate_bdev_range, redirect_claimed),
	{},
};

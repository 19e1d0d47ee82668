// SPDX-License-Identifier: GPL-2.0
/* Guards the device of a block backend. */
#include <linux/io_uring/cmd.h>

#include "backends/backend.h"
#include "hooks/site.h"
#include "mm/symbols.h"

static bool is_claimed(struct block_device *bdev)
{
	return READ_ONCE(bdev->bd_holder_ops) == &farmem_block_holder;
}

/* An ioctl or fallocate() that erases a device begins here, and heeds no claim or flag. */
static int on_truncate_bdev_range(struct block_device *bdev, blk_mode_t mode, loff_t start,
				  loff_t end)
{
	farmem_redirect_leave();
	return -ETXTBSY;
}

static void notrace redirect_claimed(unsigned long ip, unsigned long parent_ip,
				     struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	if (is_claimed((struct block_device *)ftrace_regs_get_argument(regs, 0)))
		farmem_redirect(ip, parent_ip, ops, regs);
}

/* Each of io_uring's commands for a block device erases it. */
static int on_blkdev_uring_cmd(struct io_uring_cmd *command, unsigned int issue_flags)
{
	farmem_redirect_leave();
	return -ETXTBSY;
}

static void notrace redirect_command(unsigned long ip, unsigned long parent_ip,
				     struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct io_uring_cmd *command = (struct io_uring_cmd *)ftrace_regs_get_argument(regs, 0);

	if (is_claimed(file_bdev(command->file)))
		farmem_redirect(ip, parent_ip, ops, regs);
}

struct farmem_site farmem_bdev_sites[] = {
	FARMEM_REDIRECT(blkdev_uring_cmd, redirect_command),
	FARMEM_REDIRECT(truncate_bdev_range, redirect_claimed),
	{},
};

// SPDX-License-Identifier: GPL-2.0
/* Linux's own writes to swap, with the prototypes of 6.18. */
#include "hooks/swapout.h"

static int on_swap_writeout(struct folio *folio, struct swap_iocb **plug)
{
	int ret;

	if (!farmem_stops_swap_write(folio, &ret))
		ret = kcall(swap_writeout)(folio, plug);
	farmem_redirect_leave();
	return ret;
}

static void notrace redirect_write(unsigned long ip, unsigned long parent_ip,
				   struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	if (farmem_entry_may_be_far(((struct folio *)ftrace_regs_get_argument(regs, 0))->swap))
		farmem_redirect(ip, parent_ip, ops, regs);
}

static int on_shmem_writeout(struct folio *folio, struct swap_iocb **plug, struct list_head *tails)
{
	int ret;

	if (!farmem_stops_shmem_write(folio, &ret))
		ret = kcall(shmem_writeout)(folio, plug, tails);
	farmem_redirect_leave();
	return ret;
}

static void notrace redirect_unfilled(unsigned long ip, unsigned long parent_ip,
				      struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	if (farmem_shmem_is_fallocating((struct folio *)ftrace_regs_get_argument(regs, 0)))
		farmem_redirect(ip, parent_ip, ops, regs);
}

struct farmem_site farmem_swapout_sites[] = {
	FARMEM_REDIRECT(shmem_writeout, redirect_unfilled),
	FARMEM_REDIRECT(swap_writeout, redirect_write),
	{},
};

// SPDX-License-Identifier: GPL-2.0
/* Linux's own writes to swap, with the prototypes of 6.12. */
#include "hooks/swapout.h"

static int on_swap_writepage(struct page *page, struct writeback_control *wbc)
{
	int ret;

	if (!farmem_stops_swap_write(page_folio(page), &ret))
		ret = kcall(swap_writepage)(page, wbc);
	farmem_redirect_leave();
	return ret;
}

static void notrace redirect_write(unsigned long ip, unsigned long parent_ip,
				   struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = page_folio((struct page *)ftrace_regs_get_argument(regs, 0));

	if (farmem_entry_may_be_far(folio->swap))
		farmem_redirect(ip, parent_ip, ops, regs);
}

static int on_shmem_writepage(struct page *page, struct writeback_control *wbc)
{
	int ret;

	if (!farmem_stops_shmem_write(page_folio(page), &ret))
		ret = kcall(shmem_writepage)(page, wbc);
	farmem_redirect_leave();
	return ret;
}

static void notrace redirect_unfilled(unsigned long ip, unsigned long parent_ip,
				      struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = page_folio((struct page *)ftrace_regs_get_argument(regs, 0));

	if (farmem_shmem_is_fallocating(folio))
		farmem_redirect(ip, parent_ip, ops, regs);
}

struct farmem_site farmem_swapout_sites[] = {
	FARMEM_REDIRECT(shmem_writepage, redirect_unfilled),
	FARMEM_REDIRECT(swap_writepage, redirect_write),
	{},
};

// SPDX-License-Identifier: GPL-2.0
/* Linux's own way out to swap, whose prototypes differ by series. */
#include "evict/reclaim.h"
#include "hooks/site.h"
#include "mm/internal.h"
#include "tier/kept.h"

static swp_entry_t on_folio_alloc_swap(struct folio *folio)
{
	struct farmem_slot_request request = { folio };

	if (!farmem_shmem_take_slot(folio, &request.entry))
		farmem_reclaim_assign_slot(folio, &request);
	farmem_redirect_leave();
	return request.entry;
}

/* Our own write is of shared memory, which the pipeline writes with its batch. */
static int on_swap_writepage(struct page *page, struct writeback_control *wbc)
{
	struct folio *folio = page_folio(page);
	int ret = AOP_WRITEPAGE_ACTIVATE;

	if (farmem_shmem_is_our_write(wbc) ||
	    farmem_kept_copy_refuses_write(farmem_folio_swapdev(folio), folio))
		folio_set_dirty(folio);
	else
		ret = kcall(swap_writepage)(page, wbc);
	farmem_redirect_leave();
	return ret;
}

static void notrace redirect_write(unsigned long ip, unsigned long parent_ip,
				   struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = page_folio((struct page *)ftrace_regs_get_argument(regs, 0));

	if (farmem_shmem_is_our_write((void *)ftrace_regs_get_argument(regs, 1)) ||
	    farmem_entry_may_be_far(folio->swap))
		farmem_redirect(ip, parent_ip, ops, regs);
}

/* Runs only for a page that fallocate() has allocated and not yet finished with. */
static int on_shmem_writepage(struct page *page, struct writeback_control *wbc)
{
	int ret = AOP_WRITEPAGE_ACTIVATE;

	if (farmem_reclaim_spares_fallocation(page_folio(page)))
		folio_set_dirty(page_folio(page));
	else
		ret = kcall(shmem_writepage)(page, wbc);
	farmem_redirect_leave();
	return ret;
}

static void notrace redirect_unfilled(unsigned long ip, unsigned long parent_ip,
				      struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = page_folio((struct page *)ftrace_regs_get_argument(regs, 0));

	if (!folio_test_uptodate(folio) && READ_ONCE(folio->mapping->host->i_private))
		farmem_redirect(ip, parent_ip, ops, regs);
}

struct farmem_site farmem_swapout_sites[] = {
	FARMEM_REDIRECT(folio_alloc_swap, farmem_redirect),
	FARMEM_REDIRECT(shmem_writepage, redirect_unfilled),
	FARMEM_REDIRECT(swap_writepage, redirect_write),
	{},
};

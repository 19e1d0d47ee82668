// SPDX-License-Identifier: GPL-2.0
/* Writes through references and pins, which would leave a kept copy stale. */
#include "backends/backend.h"
#include "hooks/site.h"
#include "mm/internal.h"

/*
 * A page with a kept copy is mapped writable and clean. kTLS and KVM's clock write
 * to such a page through a reference and leave no trace, so that the stale copy
 * would come back. No page is written out while the reference lasts.
 */
static int distrust_copies(struct page **pages, int got)
{
	for (int i = 0; i < got; i++)
		farmem_folio_distrust_copy(page_folio(pages[i]));
	farmem_redirect_leave();
	return got;
}

static int on_get_user_pages_fast(unsigned long start, int nr, unsigned int flags,
				  struct page **pages)
{
	return distrust_copies(pages, kcall(get_user_pages_fast)(start, nr, flags, pages));
}

static int on_get_user_pages_fast_only(unsigned long start, int nr, unsigned int flags,
				       struct page **pages)
{
	return distrust_copies(pages, kcall(get_user_pages_fast_only)(start, nr, flags, pages));
}

static void notrace redirect_writer(unsigned long ip, unsigned long parent_ip,
				    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	if ((ftrace_regs_get_argument(regs, 2) & FOLL_WRITE) && farmem_disks_exist())
		farmem_redirect(ip, parent_ip, ops, regs);
}

/* io_uring, too, writes through a pin and ends it without dirtying the page. */
static void notrace on_unpin_user_folio(unsigned long ip, unsigned long parent_ip,
					struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	farmem_folio_distrust_copy((struct folio *)ftrace_regs_get_argument(regs, 0));
}

static void notrace on_unpin_user_page(unsigned long ip, unsigned long parent_ip,
				       struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	farmem_folio_distrust_copy(page_folio((struct page *)ftrace_regs_get_argument(regs, 0)));
}

static void notrace on_unpin_user_pages(unsigned long ip, unsigned long parent_ip,
					struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct page **pages = (struct page **)ftrace_regs_get_argument(regs, 0);
	unsigned long nr = ftrace_regs_get_argument(regs, 1);

	for (unsigned long i = 0; !IS_ERR_VALUE(nr) && i < nr; i++)
		if (pages[i])
			farmem_folio_distrust_copy(page_folio(pages[i]));
}

struct farmem_site farmem_pin_sites[] = {
	FARMEM_REDIRECT(get_user_pages_fast, redirect_writer),
	FARMEM_REDIRECT(get_user_pages_fast_only, redirect_writer),
	FARMEM_OBSERVE(unpin_user_folio),
	FARMEM_OBSERVE(unpin_user_page),
	FARMEM_OBSERVE(unpin_user_pages),
	{},
};

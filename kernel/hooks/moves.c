// SPDX-License-Identifier: GPL-2.0
/* Writes to pages that the module has moved or split. */
#include "hooks/site.h"
#include "mm/internal.h"
#include "mm/migrate.h"
#include "mm/process.h"

static int on_clear_refs_pte_range(pmd_t *pmd, unsigned long start, unsigned long end,
				   struct mm_walk *walk)
{
	int ret = kcall(clear_refs_pte_range)(pmd, start, end, walk);

	farmem_soft_dirty_protect(walk->vma, pmd, start, end);
	farmem_redirect_leave();
	return ret;
}

/* A VMA loses its own soft-dirty flag when the tracking of its pages begins. */
static void notrace redirect_tracked(unsigned long ip, unsigned long parent_ip,
				     struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct vm_area_struct *vma = ((struct mm_walk *)ftrace_regs_get_argument(regs, 3))->vma;

	if (IS_ENABLED(CONFIG_MEM_SOFT_DIRTY) && !(vma->vm_flags & VM_SOFTDIRTY) &&
	    farmem_vma_may_be_far(vma))
		farmem_redirect(ip, parent_ip, ops, regs);
}

/* A fault is making a locked page exclusive again, as it must before any write. */
static void notrace on_folio_move_anon_rmap(unsigned long ip, unsigned long parent_ip,
					    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	farmem_lose_shadow((struct folio *)ftrace_regs_get_argument(regs, 0));
}

struct farmem_site farmem_move_sites[] = {
	FARMEM_REDIRECT(clear_refs_pte_range, redirect_tracked),
	FARMEM_OBSERVE(folio_move_anon_rmap),
	{},
};

// SPDX-License-Identifier: GPL-2.0
/*
 * DAMON samples frames all over the machine. It clears a sample's accessed bits, and notes in one
 * flag of the folio that any was set. To read that flag would cost a scan a cache miss for each
 * idle page, and would not tell which parts of a huge page were used. So where the module reads the
 * bits, DAMON leaves them set. It then sees the accesses since the module's last reading.
 */
#include <linux/page_idle.h>

#include "core/attachment.h"
#include "hooks/site.h"
#include "mm/internal.h"

#ifdef CONFIG_DAMON_PADDR
static bool on_damon_folio_mkold_one(struct folio *folio, struct vm_area_struct *vma,
				     unsigned long address, void *arg)
{
	/* DAMON counts a folio without this flag as accessed. */
	folio_set_idle(folio);
	farmem_redirect_leave();
	return true;
}

/* Scans go by the process. The other mappers of shared memory, and sweeps, go by the folio. */
static bool module_reads_bits(struct folio *folio, struct mm_struct *mm)
{
	struct farmem_attachment *att;
	struct mem_cgroup *memcg;

	guard(rcu)();
	memcg = farmem_memcg_of_folio(folio);
	att = farmem_scanned_by(memcg);
	if (!folio_test_anon(folio) && !folio_test_swapbacked(folio))
		return att && (farmem_is_controlled(att) || farmem_survey_covers(memcg));
	return farmem_scanned_by(farmem_memcg_of_mm(mm)) || (att && !folio_test_anon(folio));
}

static void notrace redirect_scanned(unsigned long ip, unsigned long parent_ip,
				     struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = (struct folio *)ftrace_regs_get_argument(regs, 0);
	struct vm_area_struct *vma = (struct vm_area_struct *)ftrace_regs_get_argument(regs, 1);

	if (module_reads_bits(folio, vma->vm_mm))
		farmem_redirect(ip, parent_ip, ops, regs);
}
#endif

struct farmem_site farmem_damon_sites[] = {
#ifdef CONFIG_DAMON_PADDR
	FARMEM_REDIRECT(damon_folio_mkold_one, redirect_scanned),
#endif
	{},
};

// SPDX-License-Identifier: GPL-2.0
/* Faults on far pages, and what Linux asks about free swap. */
#include <linux/mm.h>
#include <linux/psi.h>

#include "backends/backend.h"
#include "evict/reclaim.h"
#include "fault/fault.h"
#include "hooks/site.h"
#include "mm/internal.h"
#include "mm/psi.h"
#include "service/services.h"
#include "tier/census.h"
#include "tier/kept.h"

static vm_fault_t on_do_swap_page(struct vm_fault *vmf)
{
	vm_fault_t ret;

	/* The PTE comes mapped, which is an RCU section; leave it to be able to sleep. */
	pte_unmap(vmf->pte);
	ret = farmem_fault(vmf, false);
	farmem_redirect_leave();
	return ret;
}

/* Faults on other swap devices, and on migration entries, carry straight on. */
static void notrace redirect_fault(unsigned long ip, unsigned long parent_ip,
				   struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct vm_fault *vmf = (struct vm_fault *)ftrace_regs_get_argument(regs, 0);

	if (farmem_entry_may_be_far(pte_to_swp_entry(vmf->orig_pte)))
		farmem_redirect(ip, parent_ip, ops, regs);
}

static vm_fault_t on_shmem_fault(struct vm_fault *vmf)
{
	vm_fault_t ret = farmem_fault(vmf, true);

	if (!(ret & (VM_FAULT_ERROR | VM_FAULT_RETRY)))
		ret |= kcall(shmem_fault)(vmf);
	farmem_redirect_leave();
	return ret;
}

static void notrace redirect_shared_fault(unsigned long ip, unsigned long parent_ip,
					  struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct vm_fault *vmf = (struct vm_fault *)ftrace_regs_get_argument(regs, 0);
	unsigned int order;

	if (farmem_disks_exist() && farmem_shmem_far_entry(vmf->vma, vmf->address, &order).val)
		farmem_redirect(ip, parent_ip, ops, regs);
}

static int on_shmem_swapin_folio(struct inode *inode, pgoff_t index, struct folio **foliop,
				 enum sgp_type sgp, gfp_t gfp, farmem_shmem_faulter_t faulter,
				 vm_fault_t *fault_type)
{
	/* A fault is being timed already, and so is a prefetch that a fault helps with. */
	u64 began = fault_type || farmem_task_is_stalled() ? 0 : farmem_miss_begin();
	unsigned long psi_flags;
	int ret;

	/* Report the wait to PSI, or a controller would not see it and would go on evicting. */
	if (began)
		psi_memstall_enter(&psi_flags);
	ret = farmem_shmem_swap_in(inode, index, foliop, sgp, gfp, faulter, fault_type);
	if (began)
		psi_memstall_leave(&psi_flags);
	farmem_miss_end(began, FARMEM_KIND_TMPFS, !ret);
	farmem_redirect_leave();
	return ret;
}

static void notrace redirect_swapin(unsigned long ip, unsigned long parent_ip,
				    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio **entry = (struct folio **)ftrace_regs_get_argument(regs, 2);

	if (farmem_entry_may_be_far(radix_to_swp_entry(*entry)))
		farmem_redirect(ip, parent_ip, ops, regs);
}

static long on_mem_cgroup_get_nr_swap_pages(struct mem_cgroup *memcg)
{
	long pages = farmem_reclaim_free_slots(memcg);

	farmem_redirect_leave();
	return pages;
}

/* Linux asks this to decide whether a page that is mapped again keeps its slot. */
static bool on_mem_cgroup_swap_full(struct folio *folio)
{
	struct farmem_swapdev *dev = farmem_folio_swapdev(folio);
	bool full = farmem_backend_of(dev) ? farmem_kept_copy_must_go(dev, folio) :
					     kcall(mem_cgroup_swap_full)(folio);

	farmem_redirect_leave();
	return full;
}

static void notrace redirect_cached(unsigned long ip, unsigned long parent_ip,
				    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = (struct folio *)ftrace_regs_get_argument(regs, 0);

	if (folio_test_swapcache(folio) && farmem_entry_may_be_far(folio->swap))
		farmem_redirect(ip, parent_ip, ops, regs);
}

static void on_si_swapinfo(struct sysinfo *info)
{
	kcall(si_swapinfo)(info);
	farmem_swapinfo_trim(info);
	farmem_redirect_leave();
}

struct farmem_site farmem_swap_sites[] = {
	FARMEM_REDIRECT(do_swap_page, redirect_fault),
	FARMEM_REDIRECT(mem_cgroup_get_nr_swap_pages, farmem_redirect),
	FARMEM_REDIRECT(mem_cgroup_swap_full, redirect_cached),
	FARMEM_REDIRECT(shmem_fault, redirect_shared_fault),
	FARMEM_REDIRECT(shmem_swapin_folio, redirect_swapin),
	FARMEM_REDIRECT(si_swapinfo, farmem_redirect),
	{},
};

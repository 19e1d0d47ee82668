// SPDX-License-Identifier: GPL-2.0
/* Where a thread meets a limit on memory, or may be about to. */
#include <linux/userfaultfd_k.h>

#include "evict/reclaim.h"
#include "evict/room.h"
#include "fault/fault.h"
#include "hooks/site.h"
#include "mm/internal.h"
#include "mm/process.h"
#include "mm/thp.h"

static unsigned long on_try_to_free_mem_cgroup_pages(struct mem_cgroup *memcg, unsigned long pages,
						     gfp_t gfp, unsigned int options,
						     int *swappiness)
{
	unsigned long freed = 0;

	if ((options & MEMCG_RECLAIM_MAY_SWAP) && (!swappiness || *swappiness))
		freed = farmem_reclaim(memcg, pages, gfp, options & MEMCG_RECLAIM_PROACTIVE);
	if (!freed)
		freed = kcall(try_to_free_mem_cgroup_pages)(memcg, pages, gfp, options, swappiness);
	farmem_redirect_leave();
	return freed;
}

/*
 * Inside the kernel, a thread may hold its own mmap lock. If it writes, or a writer waits, the
 * evictors are shut out of its process.
 */
static bool may_wait_after_charge(gfp_t gfp)
{
	struct rw_semaphore *lock = &current->mm->mmap_lock;

	/* This flag is cleared on the way back to user space, where no lock is held. */
	if (!test_thread_flag(TIF_NOTIFY_RESUME))
		return true;
	return farmem_may_wait_for_evictors(gfp) && !rwsem_is_contended(lock) &&
	       !(atomic_long_read(&lock->count) & RWSEM_WRITER_LOCKED);
}

/* Linux calls this where a thread can pay for passing memory.high, and so for passing --local. */
static void on_mem_cgroup_handle_over_high(gfp_t gfp)
{
	bool paid = farmem_wait_after_charge(current->memcg_nr_pages_over_high,
					     may_wait_after_charge(gfp));

	kcall(mem_cgroup_handle_over_high)(gfp);
	/* That has cleared the debt. The least amount brings the thread here again. */
	if (!paid)
		current->memcg_nr_pages_over_high = 1;
	farmem_redirect_leave();
}

static void notrace redirect_debtor(unsigned long ip, unsigned long parent_ip,
				    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	if (current->memcg_nr_pages_over_high && current->mm)
		farmem_redirect(ip, parent_ip, ops, regs);
}

/* If they waited only after the charge, many threads would each take 2 MiB too much. */
static struct farmem_claim *claim_thp_room(struct vm_fault *vmf)
{
	struct mm_struct *mm = vmf->vma->vm_mm;
	struct farmem_attachment *att __free(farmem_attachment) = farmem_attachment_get_mm(mm);

	if (!att)
		return NULL;
	return farmem_claim_thp_room(att, mm, FARMEM_ROOM_ALLOCATION,
				     !farmem_fault_blocks_writer(vmf));
}

static vm_fault_t on_do_huge_pmd_anonymous_page(struct vm_fault *vmf)
{
	struct farmem_claim *claim = claim_thp_room(vmf);
	vm_fault_t ret = kcall(do_huge_pmd_anonymous_page)(vmf);

	farmem_claim_end(claim);
	farmem_redirect_leave();
	return ret;
}

/* No huge page is kept for a read, for userfaultfd, or at the ends of a VMA. */
static void notrace redirect_huge(unsigned long ip, unsigned long parent_ip, struct ftrace_ops *ops,
				  struct ftrace_regs *regs)
{
	struct vm_fault *vmf = (struct vm_fault *)ftrace_regs_get_argument(regs, 0);

	if ((vmf->flags & FAULT_FLAG_WRITE) && farmem_nr_attachments() &&
	    !userfaultfd_missing(vmf->vma) &&
	    thp_vma_suitable_order(vmf->vma, vmf->address & PMD_MASK, PMD_ORDER))
		farmem_redirect(ip, parent_ip, ops, regs);
}

static vm_fault_t on_do_huge_pmd_wp_page(struct vm_fault *vmf)
{
	struct farmem_claim *claim = claim_thp_room(vmf);
	vm_fault_t ret = kcall(do_huge_pmd_wp_page)(vmf);

	farmem_claim_end(claim);
	farmem_redirect_leave();
	return ret;
}

/* In an anonymous mapping, the only huge page that is not anonymous is that of zeros. */
static void notrace redirect_huge_zero(unsigned long ip, unsigned long parent_ip,
				       struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct vm_fault *vmf = (struct vm_fault *)ftrace_regs_get_argument(regs, 0);

	if (FARMEM_HUGE_ZERO_WRITE_IS_HUGE && farmem_nr_attachments() &&
	    !farmem_maps_huge_anon(vmf->orig_pmd))
		farmem_redirect(ip, parent_ip, ops, regs);
}

/*
 * Linux comes here once for a batch of pages, in whatever context. A thread that must wait is given
 * a debt, as for passing memory.high.
 */
static void notrace on_page_counter_try_charge(unsigned long ip, unsigned long parent_ip,
					       struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct page_counter *counter = (struct page_counter *)ftrace_regs_get_argument(regs, 0);
	unsigned long pages = ftrace_regs_get_argument(regs, 1);
	struct mem_cgroup *memcg;

	/* Since 6.15 BPF can charge under the scheduler's locks, where nobody can be woken. */
	if (!in_task() || irqs_disabled() || !current->mm || !farmem_nr_attachments())
		return;
	guard(rcu)();
	memcg = mem_cgroup_from_task(current);
	if (counter == &memcg->memory && farmem_note_charge(memcg, pages)) {
		current->memcg_nr_pages_over_high += pages;
		set_thread_flag(TIF_NOTIFY_RESUME);
	}
}

struct farmem_site farmem_limit_sites[] = {
	FARMEM_REDIRECT(do_huge_pmd_anonymous_page, redirect_huge),
	FARMEM_REDIRECT(do_huge_pmd_wp_page, redirect_huge_zero),
	FARMEM_REDIRECT(mem_cgroup_handle_over_high, redirect_debtor),
	FARMEM_REDIRECT(try_to_free_mem_cgroup_pages, farmem_redirect),
	FARMEM_OBSERVE(page_counter_try_charge),
	{},
};

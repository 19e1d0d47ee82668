// SPDX-License-Identifier: GPL-2.0
/*
 * The places where Linux enters the module. ftrace changes the address at
 * which the function resumes, so a replacement runs as that function,
 * with its arguments, locks and caller, and may sleep.
 */
#include <linux/ftrace.h>
#include <linux/psi.h>
#include <linux/userfaultfd_k.h>

#include "backends/backend.h"
#include "evict/reclaim.h"
#include "evict/room.h"
#include "fault/fault.h"
#include "hooks/redirect.h"
#include "mm/internal.h"
#include "mm/migrate.h"
#include "mm/process.h"
#include "mm/psi.h"
#include "mm/thp.h"
#include "service/services.h"
#include "tier/census.h"
#include "tier/kept.h"

/* Counts the threads inside a replacement. Unloading waits for them to leave. */
static struct percpu_ref callers;
static DECLARE_COMPLETION(callers_gone);

static vm_fault_t on_do_swap_page(struct vm_fault *vmf)
{
	vm_fault_t ret;

	/* The PTE comes mapped, which is an RCU section; leave it to be able to sleep. */
	pte_unmap(vmf->pte);
	ret = farmem_fault(vmf, false);
	percpu_ref_put(&callers);
	return ret;
}

static vm_fault_t on_shmem_fault(struct vm_fault *vmf)
{
	vm_fault_t ret = farmem_fault(vmf, true);

	if (!(ret & (VM_FAULT_ERROR | VM_FAULT_RETRY)))
		ret |= kcall(shmem_fault)(vmf);
	percpu_ref_put(&callers);
	return ret;
}

static int on_shmem_swapin_folio(struct inode *inode, pgoff_t index, struct folio **foliop,
				 enum sgp_type sgp, gfp_t gfp, struct vm_area_struct *vma,
				 vm_fault_t *fault_type)
{
	/* A fault is being timed already, and so is a prefetch that a fault helps with. */
	u64 began = fault_type || farmem_task_is_stalled() ? 0 : farmem_miss_begin();
	unsigned long psi_flags;
	int ret;

	/* Report the wait to PSI, or a controller would not see it and would go on evicting. */
	if (began)
		psi_memstall_enter(&psi_flags);
	ret = farmem_shmem_swap_in(inode, index, foliop, sgp, gfp, vma, fault_type);
	if (began)
		psi_memstall_leave(&psi_flags);
	farmem_miss_end(began, FARMEM_KIND_TMPFS, !ret);
	percpu_ref_put(&callers);
	return ret;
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
	percpu_ref_put(&callers);
	return ret;
}

/* Runs only for a page that fallocate() has allocated and not yet finished with. */
static int on_shmem_writepage(struct page *page, struct writeback_control *wbc)
{
	int ret = AOP_WRITEPAGE_ACTIVATE;

	if (farmem_reclaim_spares_fallocation(page_folio(page)))
		folio_set_dirty(page_folio(page));
	else
		ret = kcall(shmem_writepage)(page, wbc);
	percpu_ref_put(&callers);
	return ret;
}

/*
 * A page with a kept copy is mapped writable and clean. kTLS and KVM's clock write
 * to such a page through a reference and leave no trace, so that the stale copy
 * would come back. No page is written out while the reference lasts.
 */
static int distrust_copies(struct page **pages, int got)
{
	for (int i = 0; i < got; i++)
		farmem_folio_distrust_copy(page_folio(pages[i]));
	percpu_ref_put(&callers);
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

static int on_clear_refs_pte_range(pmd_t *pmd, unsigned long start, unsigned long end,
				   struct mm_walk *walk)
{
	int ret = kcall(clear_refs_pte_range)(pmd, start, end, walk);

	farmem_soft_dirty_protect(walk->vma, pmd, start, end);
	percpu_ref_put(&callers);
	return ret;
}

static swp_entry_t on_folio_alloc_swap(struct folio *folio)
{
	struct farmem_slot_request request = { folio };

	if (!farmem_shmem_take_slot(folio, &request.entry))
		farmem_reclaim_assign_slot(folio, &request);
	percpu_ref_put(&callers);
	return request.entry;
}

static long on_mem_cgroup_get_nr_swap_pages(struct mem_cgroup *memcg)
{
	long pages = farmem_reclaim_free_slots(memcg);

	percpu_ref_put(&callers);
	return pages;
}

/* Linux asks this to decide whether a page that is mapped again keeps its slot. */
static bool on_mem_cgroup_swap_full(struct folio *folio)
{
	struct farmem_swapdev *dev = farmem_folio_swapdev(folio);
	bool full = farmem_backend_of(dev) ? farmem_kept_copy_must_go(dev, folio) :
					     kcall(mem_cgroup_swap_full)(folio);

	percpu_ref_put(&callers);
	return full;
}

static void on_si_swapinfo(struct sysinfo *info)
{
	kcall(si_swapinfo)(info);
	farmem_swapinfo_trim(info);
	percpu_ref_put(&callers);
}

/* A discard or a zeroing of a backend's device begins here, and heeds no claim or flag. */
static int on_truncate_bdev_range(struct block_device *bdev, blk_mode_t mode, loff_t start,
				  loff_t end)
{
	percpu_ref_put(&callers);
	return -ETXTBSY;
}

static unsigned long on_try_to_free_mem_cgroup_pages(struct mem_cgroup *memcg, unsigned long pages,
						     gfp_t gfp, unsigned int options,
						     int *swappiness)
{
	unsigned long freed = 0;

	if ((options & MEMCG_RECLAIM_MAY_SWAP) && (!swappiness || *swappiness))
		freed = farmem_reclaim(memcg, pages, gfp, options & MEMCG_RECLAIM_PROACTIVE);
	if (!freed)
		freed = kcall(try_to_free_mem_cgroup_pages)(memcg, pages, gfp, options, swappiness);
	percpu_ref_put(&callers);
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
	percpu_ref_put(&callers);
}

/* If they waited only after the charge, many threads would each take 2 MiB too much. */
static vm_fault_t on_do_huge_pmd_anonymous_page(struct vm_fault *vmf)
{
	struct farmem_attachment *att = farmem_attachment_get_mm(vmf->vma->vm_mm);
	struct farmem_claim *claim = NULL;
	vm_fault_t ret;

	if (att) {
		claim = farmem_claim_thp_room(att, vmf->vma->vm_mm, FARMEM_ROOM_ALLOCATION,
					      !farmem_fault_blocks_writer(vmf));
		farmem_attachment_put(att);
	}
	ret = kcall(do_huge_pmd_anonymous_page)(vmf);
	farmem_claim_end(claim);
	percpu_ref_put(&callers);
	return ret;
}

static void notrace redirect(unsigned long ip, unsigned long parent_ip, struct ftrace_ops *ops,
			     struct ftrace_regs *regs)
{
	if (percpu_ref_tryget_live(&callers))
		ftrace_regs_set_instruction_pointer(regs, (unsigned long)ops->private);
}

/* Faults on other swap devices, and on migration entries, carry straight on. */
static void notrace redirect_fault(unsigned long ip, unsigned long parent_ip,
				   struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct vm_fault *vmf = (struct vm_fault *)ftrace_regs_get_argument(regs, 0);

	if (farmem_entry_may_be_far(pte_to_swp_entry(vmf->orig_pte)))
		redirect(ip, parent_ip, ops, regs);
}

static void notrace redirect_shared_fault(unsigned long ip, unsigned long parent_ip,
					  struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct vm_fault *vmf = (struct vm_fault *)ftrace_regs_get_argument(regs, 0);
	unsigned int order;

	if (farmem_disks_exist() && farmem_shmem_far_entry(vmf->vma, vmf->address, &order).val)
		redirect(ip, parent_ip, ops, regs);
}

static void notrace redirect_swapin(unsigned long ip, unsigned long parent_ip,
				    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio **entry = (struct folio **)ftrace_regs_get_argument(regs, 2);

	if (farmem_entry_may_be_far(radix_to_swp_entry(*entry)))
		redirect(ip, parent_ip, ops, regs);
}

static void notrace redirect_write(unsigned long ip, unsigned long parent_ip,
				   struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = page_folio((struct page *)ftrace_regs_get_argument(regs, 0));

	if (farmem_shmem_is_our_write((void *)ftrace_regs_get_argument(regs, 1)) ||
	    farmem_entry_may_be_far(folio->swap))
		redirect(ip, parent_ip, ops, regs);
}

static void notrace redirect_cached(unsigned long ip, unsigned long parent_ip,
				    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = (struct folio *)ftrace_regs_get_argument(regs, 0);

	if (folio_test_swapcache(folio) && farmem_entry_may_be_far(folio->swap))
		redirect(ip, parent_ip, ops, regs);
}

static void notrace redirect_unfilled(unsigned long ip, unsigned long parent_ip,
				      struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct folio *folio = page_folio((struct page *)ftrace_regs_get_argument(regs, 0));

	if (!folio_test_uptodate(folio) && READ_ONCE(folio->mapping->host->i_private))
		redirect(ip, parent_ip, ops, regs);
}

static void notrace redirect_claimed(unsigned long ip, unsigned long parent_ip,
				     struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct block_device *bdev = (struct block_device *)ftrace_regs_get_argument(regs, 0);

	if (READ_ONCE(bdev->bd_holder_ops) == &farmem_block_holder)
		redirect(ip, parent_ip, ops, regs);
}

static void notrace redirect_writer(unsigned long ip, unsigned long parent_ip,
				    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	if ((ftrace_regs_get_argument(regs, 2) & FOLL_WRITE) && farmem_disks_exist())
		redirect(ip, parent_ip, ops, regs);
}

static void notrace redirect_debtor(unsigned long ip, unsigned long parent_ip,
				    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	if (current->memcg_nr_pages_over_high && current->mm)
		redirect(ip, parent_ip, ops, regs);
}

/* No huge page is kept for a read, for userfaultfd, or at the ends of a VMA. */
static void notrace redirect_huge(unsigned long ip, unsigned long parent_ip, struct ftrace_ops *ops,
				  struct ftrace_regs *regs)
{
	struct vm_fault *vmf = (struct vm_fault *)ftrace_regs_get_argument(regs, 0);

	if ((vmf->flags & FAULT_FLAG_WRITE) && farmem_nr_attachments() &&
	    !userfaultfd_missing(vmf->vma) &&
	    thp_vma_suitable_order(vmf->vma, vmf->address & PMD_MASK, PMD_ORDER))
		redirect(ip, parent_ip, ops, regs);
}

/* A VMA loses its own soft-dirty flag when the tracking of its pages begins. */
static void notrace redirect_tracked(unsigned long ip, unsigned long parent_ip,
				     struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	struct vm_area_struct *vma = ((struct mm_walk *)ftrace_regs_get_argument(regs, 3))->vma;

	if (IS_ENABLED(CONFIG_MEM_SOFT_DIRTY) && !(vma->vm_flags & VM_SOFTDIRTY) &&
	    farmem_vma_may_be_far(vma))
		redirect(ip, parent_ip, ops, regs);
}

/*
 * io_uring, too, writes through a pin and ends it without dirtying the page. The
 * sites from here on are only observed, and not redirected.
 */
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

/* A fault is making a locked page exclusive again, as it must before any write. */
static void notrace on_folio_move_anon_rmap(unsigned long ip, unsigned long parent_ip,
					    struct ftrace_ops *ops, struct ftrace_regs *regs)
{
	farmem_lose_shadow((struct folio *)ftrace_regs_get_argument(regs, 0));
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

	if (!in_task() || !current->mm || !farmem_nr_attachments())
		return;
	guard(rcu)();
	memcg = mem_cgroup_from_task(current);
	if (counter == &memcg->memory && farmem_note_charge(memcg, pages)) {
		current->memcg_nr_pages_over_high += pages;
		set_thread_flag(TIF_NOTIFY_RESUME);
	}
}

struct site {
	char *name;
	struct ftrace_ops ops;
};

/* PERMANENT: the ftrace_enabled sysctl must not switch us off. */
#define OBSERVE(f)                                                                     \
	{                                                                              \
		.name = #f, .ops = {.func = on_##f, .flags = FTRACE_OPS_FL_PERMANENT } \
	}
#define REDIRECT(f, callback)                                                       \
	{                                                                           \
		.name = #f,                                                         \
		.ops = { .func = callback,                                          \
			 .flags = FTRACE_OPS_FL_IPMODIFY | FTRACE_OPS_FL_PERMANENT, \
			 .private = (typeof(&f)){ on_##f } },                       \
	}

static struct site sites[] = {
	REDIRECT(clear_refs_pte_range, redirect_tracked),
	REDIRECT(do_huge_pmd_anonymous_page, redirect_huge),
	REDIRECT(do_swap_page, redirect_fault),
	REDIRECT(folio_alloc_swap, redirect),
	REDIRECT(get_user_pages_fast, redirect_writer),
	REDIRECT(get_user_pages_fast_only, redirect_writer),
	REDIRECT(mem_cgroup_get_nr_swap_pages, redirect),
	REDIRECT(mem_cgroup_handle_over_high, redirect_debtor),
	REDIRECT(mem_cgroup_swap_full, redirect_cached),
	REDIRECT(shmem_fault, redirect_shared_fault),
	REDIRECT(shmem_swapin_folio, redirect_swapin),
	REDIRECT(shmem_writepage, redirect_unfilled),
	REDIRECT(si_swapinfo, redirect),
	REDIRECT(swap_writepage, redirect_write),
	REDIRECT(truncate_bdev_range, redirect_claimed),
	REDIRECT(try_to_free_mem_cgroup_pages, redirect),
	OBSERVE(folio_move_anon_rmap),
	OBSERVE(page_counter_try_charge),
	OBSERVE(unpin_user_folio),
	OBSERVE(unpin_user_page),
	OBSERVE(unpin_user_pages),
};

static int install_site(struct site *site)
{
	int err = ftrace_set_filter_ip(&site->ops, farmem_symbol(site->name), 0, 0) ?:
			  register_ftrace_function(&site->ops);

	if (err) {
		pr_err("cannot redirect %s (%d): is ftrace off, or a live patch on it?\n",
		       site->name, err);
		ftrace_free_filter(&site->ops);
	}
	return err;
}

/* After an anomaly ftrace changes no more code, and an unload cannot be refused any more. */
static void __noreturn stay_loaded(void)
{
	pr_crit("ftrace has failed, and still calls this module; it stays in memory until a reboot\n");
	for (;;)
		schedule_timeout_idle(MAX_SCHEDULE_TIMEOUT);
}

static void uninstall_sites(int count)
{
	bool stuck = false;

	while (count--) {
		if (unregister_ftrace_function(&sites[count].ops))
			stuck = true;
		else
			ftrace_free_filter(&sites[count].ops);
	}
	percpu_ref_kill(&callers);
	if (stuck)
		stay_loaded();
	wait_for_completion(&callers_gone);
	/* The last caller still has a few of our instructions to run. */
	synchronize_rcu_tasks();
	percpu_ref_exit(&callers);
}

static void last_caller_left(struct percpu_ref *ref)
{
	complete(&callers_gone);
}

int farmem_redirect_init(void)
{
	int err = percpu_ref_init(&callers, last_caller_left, 0, GFP_KERNEL);

	for (int i = 0; !err && i < ARRAY_SIZE(sites); i++) {
		err = install_site(&sites[i]);
		if (err)
			uninstall_sites(i);
	}
	return err;
}

void farmem_redirect_exit(void)
{
	uninstall_sites(ARRAY_SIZE(sites));
}

// SPDX-License-Identifier: GPL-2.0
/*
 * A fault on a far page: put a frame in the swap cache, start its read, run the
 * policy meanwhile, and let Linux map it. This path never evicts. Whenever
 * something is unusual it leaves the whole fault to Linux, which reaches the
 * same page through the backend's disk.
 */
#include <linux/pagemap.h>
#include <linux/psi.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "evict/reclaim.h"
#include "fault/fault.h"
#include "fault/whole.h"
#include "hooks/huge.h"
#include "hooks/shmem.h"
#include "hooks/swap.h"

/* Each thread that waits for a failing read makes one of its own afterwards. */
#define SHARED_TRIES 64

struct far_fault {
	struct vm_fault *vmf;
	struct swap_info_struct *si;
	swp_entry_t entry;
	u32 flags; /* for the policy */
	bool reported;
	bool attached;
	bool owned; /* the page, by the process's attachment */
	u64 began; /* for farmem_miss_end() */
	struct folio *frame; /* a reference, if this fault began a read of one shared page */
};

static void report(struct farmem_attachment *att, struct far_fault *fault, u32 flags)
{
	if (!fault->reported)
		farmem_fault_report(att, fault->vmf, fault->flags | flags);
	fault->reported = true;
}

/*
 * The fault holds the mmap lock, and a writer waits for it. That shuts the evictors out
 * of the process, and MADV_COLLAPSE or a pin keeps the lock for hundreds of faults.
 */
static bool is_in_the_way(const struct far_fault *fault)
{
	return !(fault->vmf->flags & FAULT_FLAG_VMA_LOCK) &&
	       mmap_lock_is_contended(fault->vmf->vma->vm_mm);
}

/* Before the charge, which would not know of --local, and would count an event. */
static bool wait_for_room(struct farmem_attachment *att, struct far_fault *fault, long pages)
{
	long lacking = min(pages - farmem_evictors_kick(att), pages);
	unsigned long psi_flags;

	if (likely(lacking <= 0))
		return true;
	if (is_in_the_way(fault))
		return false;
	farmem_count(att, budget_waits, 1);
	psi_memstall_enter(&psi_flags);
	lacking -= farmem_evictors_wait(att, att->memcg, max_t(long, lacking, SWAP_CLUSTER_MAX),
					FARMEM_WISH_ROOM);
	psi_memstall_leave(&psi_flags);
	return lacking <= 0;
}

static void join_prefetch(struct farmem_attachment *att, struct far_fault *fault)
{
	struct farmem_pending pending;
	unsigned long psi_flags;

	if (!farmem_prefetch_find(att, fault->vmf, &pending) || is_in_the_way(fault))
		return;
	/* First, so that the worker can be busy with what the policy asks for next. */
	report(att, fault, FARMEM_FAULT_LATE_PREFETCH);
	psi_memstall_enter(&psi_flags);
	farmem_prefetch_join(att, fault->vmf, &pending);
	psi_memstall_leave(&psi_flags);
}

static bool needs_read(const struct far_fault *fault)
{
	return !farmem_slot_is_cached(fault->si, swp_offset(fault->entry)) &&
	       farmem_slot_in_use(fault->si, swp_offset(fault->entry));
}

static bool read_whole(struct farmem_attachment *att, struct far_fault *fault)
{
	struct farmem_whole whole = { .vma = fault->vmf->vma,
				      .address = fault->vmf->address,
				      .shared = fault->flags & FARMEM_FAULT_SHARED };

	if (!farmem_whole_find(att, &whole, fault->entry) ||
	    !wait_for_room(att, fault, FARMEM_HUGE_PAGES) ||
	    !farmem_whole_read(att, &whole, FARMEM_WHOLE_FAULT))
		return false;
	report(att, fault, FARMEM_FAULT_HUGE);
	return true;
}

static enum farmem_read_kind kind_of_read(const struct far_fault *fault)
{
	if (fault->flags & FARMEM_FAULT_SHARED)
		return FARMEM_READ_SHARED;
	/* Linux maps a page that no other process shares writable at any fault. */
	if ((fault->vmf->flags & FAULT_FLAG_WRITE) && pte_swp_exclusive(fault->vmf->orig_pte) &&
	    farmem_backend_of(fault->si)->store->in_memory)
		return FARMEM_READ_TO_REWRITE;
	return FARMEM_READ_PRIVATE;
}

static void read_page(struct farmem_attachment *att, struct far_fault *fault)
{
	enum farmem_read_kind kind = kind_of_read(fault);
	struct farmem_demand_read *read;

	wait_for_room(att, fault, 1);
	read = farmem_read_begin(att, fault->si, fault->vmf, fault->entry, kind);
	if (!read)
		return;
	report(att, fault, 0);
	if (kind == FARMEM_READ_SHARED)
		fault->frame = farmem_read_end(read);
	else
		folio_put(farmem_read_end(read));
	/*
	 * At a write fault Linux frees the slot and drains the LRU batch, and the
	 * evictor must find a slot again. At a read fault it does none of that; if the
	 * page has to be write-protected, the write simply faults once more.
	 */
	if (kind == FARMEM_READ_TO_REWRITE)
		fault->vmf->flags &= ~FAULT_FLAG_WRITE;
}

static void release_stray(swp_entry_t entry)
{
	struct folio *folio = farmem_cache_lookup(entry);

	if (!folio)
		return;
	farmem_reclaim_release_stray(folio);
	folio_put(folio);
}

/* A process that touches its lost pages one by one would flood the log. */
static void log_lost_page(struct far_fault *fault, struct mm_struct *mm)
{
	static DEFINE_RATELIMIT_STATE(limit, DEFAULT_RATELIMIT_INTERVAL, 3);
	struct task_struct *owner;

	guard(rcu)();
	owner = rcu_dereference(mm->owner);
	if (owner && __ratelimit(&limit))
		pr_err("process %d (%s) cannot have its page at %#lx: backend %s failed to read it\n",
		       task_tgid_nr(owner), owner->comm, fault->vmf->address,
		       farmem_backend_of(fault->si)->name);
}

static void count_error(struct far_fault *fault, struct mm_struct *mm)
{
	struct farmem_attachment *att __free(farmem_attachment) = farmem_attachment_get_mm(mm);

	if (att)
		farmem_count(att, read_errors, 1);
	log_lost_page(fault, mm);
}

/* It would fetch pages that the policy chose to evict, only for them to be chosen again. */
static bool is_khugepaged(struct vm_fault *vmf)
{
	return !current->mm && !(vmf->flags & FAULT_FLAG_REMOTE) && (current->flags & PF_KTHREAD) &&
	       !vmf->real_address;
}

/* Gets the page into the swap cache, as a rule. Says VM_FAULT_MAJOR if the thread had to wait. */
static vm_fault_t bring_in(struct far_fault *fault)
{
	struct vm_fault *vmf = fault->vmf;
	/* Only this long: mapping may wait for an outage or userfaultfd, and detach must not. */
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_mm(vmf->vma->vm_mm);

	if (farmem_slot_is_cached(fault->si, swp_offset(fault->entry)) &&
	    !(vmf->flags & FAULT_FLAG_TRIED))
		farmem_cache_forget_failed_read(fault->entry);
	fault->attached = att;
	if (!att)
		return 0;
	if (is_khugepaged(vmf))
		return VM_FAULT_SIGBUS;
	if (farmem_services_are_tracked(&att->services) && !fault->began)
		fault->began = farmem_miss_begin();
	fault->owned = farmem_attachment_owns(att, fault->si, swp_offset(fault->entry));
	join_prefetch(att, fault);
	if (needs_read(fault) && !read_whole(att, fault))
		read_page(att, fault);
	return fault->reported ? VM_FAULT_MAJOR : 0;
}

static vm_fault_t private_fault(struct far_fault *fault)
{
	struct vm_fault *vmf = fault->vmf;
	struct mm_struct *mm = vmf->vma->vm_mm;
	vm_fault_t ret = bring_in(fault);

	if (ret & VM_FAULT_ERROR)
		return ret;
	/* The VMA may be gone after this. */
	ret |= farmem_whole_map(vmf, fault->entry);
	/* Once the page is mapped, a SIGBUS is userfaultfd's. */
	if (unlikely(ret & VM_FAULT_SIGBUS) && !pte_present(vmf->orig_pte))
		count_error(fault, mm);
	else if (!fault->owned)
		release_stray(fault->entry);
	return ret;
}

vm_fault_t farmem_fault(struct vm_fault *vmf)
{
	struct far_fault fault = { .vmf = vmf, .entry = pte_to_swp_entry(vmf->orig_pte) };
	vm_fault_t ret;

	fault.si = farmem_swap_get(fault.entry);
	if (!fault.si)
		return farmem_cache_map(vmf);
	ret = farmem_backend_of(fault.si) ? private_fault(&fault) : farmem_cache_map(vmf);
	put_swap_device(fault.si);
	farmem_miss_end(fault.began, FARMEM_KIND_MAPPED, fault.reported);
	return ret;
}

static bool is_still_far(struct far_fault *fault)
{
	unsigned int order;

	return farmem_shmem_far_entry(fault->vmf->vma, fault->vmf->address, &order).val ==
	       fault->entry.val;
}

/* For a locked frame. VM_FAULT_NOPAGE says that the page is still to be read. */
static vm_fault_t judge_frame(struct far_fault *fault, struct folio *folio)
{
	bool failed = farmem_cache_read_failed(folio);

	if (failed && folio_test_swapcache(folio))
		farmem_cache_forget(folio);
	if (failed && folio == fault->frame) {
		count_error(fault, fault->vmf->vma->vm_mm);
		return VM_FAULT_SIGBUS;
	}
	return folio_test_swapcache(folio) ? 0 : VM_FAULT_NOPAGE;
}

/* Linux would wait unkillably with the mmap lock held, and give the page up if one read failed. */
static vm_fault_t await_shared(struct far_fault *fault)
{
	struct folio *folio = fault->frame ?: farmem_cache_lookup(fault->entry);
	vm_fault_t ret;

	if (!folio)
		return VM_FAULT_NOPAGE;
	ret = farmem_cache_await_write(folio, fault->vmf);
	if (!ret && !folio_trylock(folio))
		ret = kcall(__folio_lock_or_retry)(folio, fault->vmf);
	if (!ret) {
		ret = judge_frame(fault, folio);
		folio_unlock(folio);
	}
	folio_put(folio);
	fault->frame = NULL;
	return ret;
}

/* Without a retry or an error, the rest of the fault is Linux's. */
static vm_fault_t bring_in_shared(struct far_fault *fault)
{
	vm_fault_t ret;

	for (int tries = 1;; tries++) {
		ret = bring_in(fault);
		ret |= await_shared(fault);
		if (!(ret & VM_FAULT_NOPAGE) || !fault->attached || !is_still_far(fault) ||
		    tries == SHARED_TRIES)
			return ret & ~VM_FAULT_NOPAGE;
	}
}

vm_fault_t farmem_shared_fault(struct vm_fault *vmf)
{
	struct far_fault fault = { .vmf = vmf, .flags = FARMEM_FAULT_SHARED };
	unsigned int order;
	vm_fault_t ret = 0;

	fault.entry = farmem_shmem_far_entry(vmf->vma, vmf->address, &order);
	fault.si = fault.entry.val ? farmem_swap_get(fault.entry) : NULL;
	if (fault.si) {
		if (farmem_backend_of(fault.si))
			ret = bring_in_shared(&fault);
		put_swap_device(fault.si);
		farmem_miss_end(fault.began, FARMEM_KIND_MAPPED, fault.reported);
	}
	return ret & (VM_FAULT_ERROR | VM_FAULT_RETRY) ? ret : ret | kcall(shmem_fault)(vmf);
}

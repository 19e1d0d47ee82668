// SPDX-License-Identifier: GPL-2.0
/*
 * A fault on a far page: put a frame in the swap cache, start its read, run the
 * policy meanwhile, and map the page. This path never evicts. Whenever
 * something is unusual it leaves the whole fault to Linux, which reaches the
 * same page through the backend's disk.
 */
#include <linux/mm.h>
#include <linux/psi.h>

#include "evict/room.h"
#include "fault/fault.h"
#include "fault/prefetch.h"
#include "fault/thp.h"
#include "mm/process.h"
#include "policy/policy.h"
#include "service/services.h"
#include "tier/kept.h"

/* Each thread that waits for a failing read makes one of its own afterwards. */
#define SHARED_TRIES 64

struct far_fault {
	struct vm_fault *vmf;
	struct farmem_far_page page;
	struct farmem_swapdev *dev;
	bool reported;
	bool attached;
	bool awaited; /* by the policy's arrived hook */
	bool mapped; /* by the module */
	bool owned; /* the page, by the process's attachment; not set if it is @mapped */
	u64 began; /* for farmem_miss_end() */
	struct folio *frame; /* a reference, if this fault began a read of one shared page */
};

static void report_once(struct farmem_attachment *att, struct far_fault *fault, u32 flags)
{
	if (!fault->reported)
		farmem_fault_report(att, fault->vmf, &fault->page, flags);
	fault->reported = true;
}

static void report_arrival(struct far_fault *fault)
{
	if (unlikely(fault->awaited))
		farmem_fault_report_arrival(fault->vmf, &fault->page);
}

static void await_prefetch(struct farmem_attachment *att, struct far_fault *fault)
{
	struct farmem_pending pending;
	unsigned long psi_flags;

	if (!farmem_prefetch_find(att, fault->vmf, &pending) ||
	    farmem_fault_blocks_writer(fault->vmf))
		return;
	/* First, so that the worker can be busy with what the policy asks for next. */
	report_once(att, fault, FARMEM_FAULT_LATE_PREFETCH);
	psi_memstall_enter(&psi_flags);
	farmem_prefetch_wait(att, fault->vmf, &pending);
	psi_memstall_leave(&psi_flags);
}

static bool must_be_read(const struct far_fault *fault)
{
	struct farmem_slot_state state = farmem_slot_state(fault->dev, fault->page.slot);

	return state.used && !state.cached;
}

static bool is_being_written(const struct far_fault *fault)
{
	struct folio *folio = farmem_far_page_get_folio(&fault->page);
	bool written = folio && folio_test_writeback(folio);

	if (folio)
		folio_put(folio);
	return written;
}

/*
 * A huge page that is on its way out must wait its turn for room too. If it were mapped again as
 * soon as it had been written, the evictors could free nothing in a busy process.
 */
static bool read_thp(struct farmem_attachment *att, struct far_fault *fault)
{
	struct farmem_claim *claim __free(farmem_claim) = NULL;

	if (!farmem_thp_returns_whole(att, &fault->page) ||
	    !(must_be_read(fault) || is_being_written(fault)))
		return false;
	claim = farmem_claim_thp_room(att, fault->vmf->vma->vm_mm, FARMEM_ROOM_FAULT,
				      !farmem_fault_blocks_writer(fault->vmf));
	if (!claim || !must_be_read(fault) || !farmem_thp_read(att, &fault->page, FARMEM_READ_THP))
		return false;
	report_once(att, fault, FARMEM_FAULT_HUGE);
	return true;
}

/* Linux is left to wait for a read that has not ended, and to map the rarer kinds of page. */
static void try_to_map(struct farmem_attachment *att, struct far_fault *fault, struct folio *folio)
{
	bool write = fault->vmf->flags & FAULT_FLAG_WRITE;

	fault->mapped = !folio_test_locked(folio) &&
			farmem_swapin_map_run(fault->dev, &fault->page, &folio, 1,
					      write ? FARMEM_MAP_WRITE : FARMEM_MAP_READ);
	if (fault->mapped)
		farmem_kept_copy_settle(att, fault->dev, folio, write);
}

/* If somebody else is reading the page, or memory is short, Linux takes over. */
static void read_page(struct farmem_attachment *att, struct far_fault *fault)
{
	enum farmem_read_purpose purpose =
		fault->page.shared ? FARMEM_READ_SHARED : FARMEM_READ_PRIVATE;
	struct farmem_read *read;
	struct folio *folio;

	/* Before the charge, which would count a memory event at a limit. */
	if (!farmem_fault_blocks_writer(fault->vmf))
		farmem_wait_for_room(att, fault->vmf->vma->vm_mm, 1, FARMEM_ROOM_FAULT);
	read = farmem_read_alloc(att, purpose, 1);
	if (!read)
		return;
	folio = farmem_read_add(read, fault->dev, &fault->page, false);
	if (!IS_ERR(folio)) {
		farmem_read_submit(read);
		report_once(att, fault, 0);
		farmem_read_wait(read);
		if (purpose == FARMEM_READ_SHARED) {
			fault->frame = folio;
		} else {
			try_to_map(att, fault, folio);
			folio_put(folio);
		}
	}
	farmem_read_put(read);
}

/* Tries to get the page into the swap cache. Returns VM_FAULT_MAJOR if the thread had to wait. */
static vm_fault_t bring_in(struct far_fault *fault)
{
	struct vm_fault *vmf = fault->vmf;
	/* Held only here: mapping may wait for an outage or userfaultfd, and a detach must not. */
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_mm(vmf->vma->vm_mm);

	if (!(vmf->flags & FAULT_FLAG_TRIED))
		farmem_slot_forget_failed_read(fault->dev, fault->page.slot);
	fault->attached = att;
	if (!att)
		return 0;
	/* khugepaged would fetch evicted pages, only for the policy to evict them again. */
	if (farmem_fault_origin(vmf) == FARMEM_ORIGIN_KHUGEPAGED)
		return VM_FAULT_SIGBUS;
	if (farmem_services_are_tracked(att) && !fault->began)
		fault->began = farmem_miss_begin();
	fault->awaited = farmem_policy_hears_arrivals(att);
	await_prefetch(att, fault);
	if (!read_thp(att, fault) && must_be_read(fault))
		read_page(att, fault);
	if (!fault->mapped)
		fault->owned = farmem_attachment_owns(att, fault->dev, fault->page.slot);
	return fault->reported ? VM_FAULT_MAJOR : 0;
}

static void count_lost_page(struct far_fault *fault, struct mm_struct *mm)
{
	/* A process that touches its lost pages one by one would flood the log. */
	static DEFINE_RATELIMIT_STATE(limit, DEFAULT_RATELIMIT_INTERVAL, 3);
	struct farmem_attachment *att __free(farmem_attachment) = farmem_attachment_get_mm(mm);
	struct task_struct *owner;

	if (att)
		farmem_count(att, read_errors, 1);
	guard(rcu)();
	owner = farmem_mm_owner(mm);
	if (owner && __ratelimit(&limit))
		pr_err("process %d (%s) cannot have its page at %#lx: backend %s failed to read it\n",
		       task_tgid_nr(owner), owner->comm, fault->page.address,
		       farmem_backend_of(fault->dev)->name);
}

/* The VMA may be gone after this. */
static vm_fault_t map_private(struct far_fault *fault)
{
	const struct farmem_far_page *page = &fault->page;
	struct folio *folio =
		farmem_far_page_may_be_thp(page) ? farmem_far_page_get_folio(page) : NULL;
	bool thp = folio && farmem_is_thp(folio);
	/* Mapped during its write, it would be copied part by part when the program wrote. */
	vm_fault_t ret = thp ? farmem_swapin_await_write(folio, fault->vmf) : 0;

	if (folio)
		folio_put(folio);
	if (ret)
		return ret;
	if (thp)
		return farmem_thp_map(page, fault->vmf);
	ret = farmem_swapin_map(fault->vmf);
	if (farmem_swapin_succeeded(fault->vmf, ret))
		report_arrival(fault);
	return ret;
}

static void drop_stray_copy(struct far_fault *fault)
{
	struct folio *folio = farmem_far_page_get_folio(&fault->page);

	if (!folio)
		return;
	farmem_kept_copy_drop_if_stray(folio);
	folio_put(folio);
}

static vm_fault_t private_fault(struct far_fault *fault)
{
	struct mm_struct *mm = fault->vmf->vma->vm_mm;
	vm_fault_t ret = bring_in(fault);

	if (fault->mapped) {
		report_arrival(fault);
		return ret;
	}
	if (ret & VM_FAULT_ERROR)
		return ret;
	ret |= map_private(fault);
	if (farmem_swapin_failed(fault->vmf, ret))
		count_lost_page(fault, mm);
	else if (!fault->owned)
		drop_stray_copy(fault);
	return ret;
}

static vm_fault_t shared_fault(struct far_fault *fault)
{
	for (int tries = 1;; tries++) {
		vm_fault_t ret = bring_in(fault);
		vm_fault_t waited =
			farmem_swapin_await_shared(&fault->page, fault->frame, fault->vmf);

		fault->frame = NULL;
		if (!waited)
			report_arrival(fault);
		if (waited & VM_FAULT_SIGBUS)
			count_lost_page(fault, fault->vmf->vma->vm_mm);
		if (!(waited & VM_FAULT_NOPAGE) || !fault->attached ||
		    !farmem_far_page_is_in_file(&fault->page) || tries == SHARED_TRIES)
			return (ret | waited) & ~VM_FAULT_NOPAGE;
	}
}

vm_fault_t farmem_fault(struct vm_fault *vmf, bool shared)
{
	struct far_fault fault = { .vmf = vmf };
	vm_fault_t ret;

	fault.dev = farmem_far_page_of_fault(&fault.page, vmf, shared);
	if (!fault.dev)
		return shared ? 0 : farmem_swapin_map(vmf);
	ret = shared ? shared_fault(&fault) : private_fault(&fault);
	farmem_swapdev_put(fault.dev);
	farmem_miss_end(fault.began, FARMEM_KIND_MAPPED, fault.reported);
	return ret;
}

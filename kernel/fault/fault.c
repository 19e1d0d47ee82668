// SPDX-License-Identifier: GPL-2.0
/*
 * A fault on a far page: put a frame in the swap cache, start its read, run the
 * policy meanwhile, and let Linux map it. This path never evicts. Whenever
 * something is unusual it leaves the whole fault to Linux, which reaches the
 * same page through the backend's disk.
 */
#include <linux/pagemap.h>
#include <linux/psi.h>
#include <linux/sched/task_stack.h>

#include "backends/backend.h"
#include "core/attachment.h"
#include "core/hints.h"
#include "core/trace.h"
#include "fault/fault.h"
#include "hooks/swap.h"

static void describe(struct farmem_fault *fault, struct vm_fault *vmf, u32 flags)
{
	if (vmf->flags & FAULT_FLAG_WRITE)
		flags |= FARMEM_FAULT_WRITE;
	if (current->mm != vmf->vma->vm_mm)
		flags |= FARMEM_FAULT_REMOTE;
	*fault = (struct farmem_fault){
		.address = vmf->real_address ?: vmf->address,
		.ip = current->flags & PF_KTHREAD ? 0 : task_pt_regs(current)->ip,
		.tid = task_pid_nr(current),
		.flags = flags,
		.now = farmem_now(),
	};
	fault->last_used = fault->now;
}

static void note_fault(struct farmem_attachment *att, struct farmem_record *record,
		       struct farmem_fault *fault)
{
	unsigned int index = farmem_page_index(fault->address);
	struct farmem_history *history = &record->pages->history[index];

	/* The page came and went between two looks. */
	if (unlikely(!test_bit(index, record->known))) {
		*history = (struct farmem_history){ .last_used = fault->now };
		record->pages->state[index] = 0;
		set_bit(index, record->known);
	}
	if (unlikely(test_bit(index, record->prefetched)))
		clear_bit(index, record->prefetched);
	fault->last_used = history->last_used;
	fault->looks = history->looks;
	fault->faults = history->faults;
	this_cpu_inc(att->stats->reuses[farmem_age_bucket(farmem_idle_ticks(history, fault->now))]);
	WRITE_ONCE(history->last_used, fault->now);
	WRITE_ONCE(history->faults, fault->faults + (fault->faults < U8_MAX));
}

/* Returns false if the process is not known yet. */
static bool run_policy(struct farmem_attachment *att, struct vm_fault *vmf, u32 flags)
{
	struct farmem_record *record;
	struct farmem_space *space;
	struct farmem_fault fault;

	guard(rcu)();
	space = farmem_space_of(att, vmf->vma->vm_mm);
	if (unlikely(!space))
		return false;
	describe(&fault, vmf, flags);
	fault.pid = space->pid;
	fault.mark = farmem_mark_at(space->mm, vmf->address);
	trace_farmem_fault(att->memcg, fault.address, fault.flags);
	record = farmem_record_find(space, vmf->address);
	if (record)
		note_fault(att, record, &fault);
	farmem_policy_fault(att, &fault, record);
	return true;
}

static void report(struct farmem_attachment *att, struct vm_fault *vmf, u32 flags)
{
	struct mm_struct *mm = vmf->vma->vm_mm;

	farmem_count(att, faults, 1);
	scoped_guard(rcu)
		farmem_count_event(mem_cgroup_from_task(rcu_dereference(mm->owner)), PGMAJFAULT, 1);
	if (likely(run_policy(att, vmf, flags)))
		return;
	farmem_space_add(att, mm);
	run_policy(att, vmf, flags);
}

/* Before the charge, which would not know of --local, and would count an event. */
static void wait_for_room(struct farmem_attachment *att)
{
	unsigned long psi_flags;

	if (likely(farmem_evictors_kick(att) > 0))
		return;
	farmem_count(att, budget_waits, 1);
	psi_memstall_enter(&psi_flags);
	farmem_evictors_wait(att, att->memcg, SWAP_CLUSTER_MAX, FARMEM_WISH_ROOM);
	psi_memstall_leave(&psi_flags);
}

static void join_prefetch(struct farmem_attachment *att, struct vm_fault *vmf,
			  const struct farmem_pending *pending)
{
	unsigned long psi_flags;

	/* First, so that the worker can be busy with what the policy asks for next. */
	report(att, vmf, FARMEM_FAULT_LATE_PREFETCH);
	psi_memstall_enter(&psi_flags);
	farmem_prefetch_join(att, vmf, pending);
	psi_memstall_leave(&psi_flags);
}

/* Returns VM_FAULT_MAJOR if the thread had to wait for the page to be read. */
static vm_fault_t bring_in(struct farmem_attachment *att, struct swap_info_struct *si,
			   struct vm_fault *vmf)
{
	pgoff_t slot = swp_offset(pte_to_swp_entry(vmf->orig_pte));
	struct farmem_demand_read *read;
	struct farmem_pending pending;
	vm_fault_t ret = 0;

	if (farmem_prefetch_find(att, vmf, &pending)) {
		join_prefetch(att, vmf, &pending);
		ret = VM_FAULT_MAJOR;
	}
	if (farmem_slot_is_cached(si, slot) || !farmem_slot_in_use(si, slot))
		return ret;
	wait_for_room(att);
	read = farmem_read_begin(att, si, vmf);
	if (!read)
		return ret;
	if (!ret)
		report(att, vmf, 0);
	farmem_read_end(read);
	/*
	 * At a write fault Linux frees the slot and drains the LRU batch, and the
	 * evictor must find a slot again. At a read fault it does none of that; if the
	 * page has to be write-protected, the write simply faults once more.
	 */
	if (farmem_write_keeps_slot(si, vmf))
		vmf->flags &= ~FAULT_FLAG_WRITE;
	return VM_FAULT_MAJOR;
}

/* Calls @act with the entry's page locked, if it is in the swap cache and nobody has it. */
static void with_cached_page(swp_entry_t entry, void (*act)(struct folio *folio))
{
	struct folio *folio = farmem_cache_lookup(entry);

	if (!folio)
		return;
	if (folio_trylock(folio)) {
		if (folio_test_swapcache(folio))
			act(folio);
		folio_unlock(folio);
	}
	folio_put(folio);
}

/*
 * An error is for the fault that met it: the next may find the backend well
 * again. A poisoned page is not up to date either, but its far copy is stale.
 */
static void forget_failed_read(struct folio *folio)
{
	if (!folio_test_uptodate(folio) && !folio_test_hwpoison(folio))
		farmem_cache_forget(folio);
}

/* Linux would write the page to the same slot again. */
static void leave_backend(struct folio *folio)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get(folio_memcg(folio));

	if (!att && folio_test_uptodate(folio))
		farmem_cache_free_slot(folio);
}

static void count_error(struct mm_struct *mm)
{
	struct farmem_attachment *att __free(farmem_attachment) = farmem_attachment_get_mm(mm);

	if (att)
		farmem_count(att, read_errors, 1);
}

/* It would fetch pages that the policy chose to evict, only for them to be chosen again. */
static bool is_khugepaged(struct vm_fault *vmf)
{
	return !current->mm && !(vmf->flags & FAULT_FLAG_REMOTE) && (current->flags & PF_KTHREAD) &&
	       !vmf->real_address;
}

static vm_fault_t far_fault(struct swap_info_struct *si, struct vm_fault *vmf, swp_entry_t entry)
{
	struct mm_struct *mm = vmf->vma->vm_mm;
	struct farmem_attachment *att;
	vm_fault_t ret = 0;

	if (farmem_slot_is_cached(si, swp_offset(entry)) && !(vmf->flags & FAULT_FLAG_TRIED))
		with_cached_page(entry, forget_failed_read);
	att = farmem_attachment_get_mm(mm);
	if (att) {
		ret = is_khugepaged(vmf) ? VM_FAULT_SIGBUS : bring_in(att, si, vmf);
		/* Mapping may wait long, for an outage or userfaultfd, and must not hold up detach. */
		farmem_attachment_put(att);
		if (ret & VM_FAULT_ERROR)
			return ret;
	}
	/* The VMA may be gone after this. */
	ret |= farmem_cache_map(vmf);
	if (unlikely(ret & VM_FAULT_SIGBUS))
		count_error(mm);
	else if (!att)
		with_cached_page(entry, leave_backend);
	return ret;
}

vm_fault_t farmem_fault(struct vm_fault *vmf)
{
	swp_entry_t entry = pte_to_swp_entry(vmf->orig_pte);
	struct swap_info_struct *si = farmem_swap_get(entry);
	vm_fault_t ret;

	if (!si)
		return farmem_cache_map(vmf);
	ret = farmem_backend_of(si) ? far_fault(si, vmf, entry) : farmem_cache_map(vmf);
	put_swap_device(si);
	return ret;
}

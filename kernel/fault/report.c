// SPDX-License-Identifier: GPL-2.0
/* Telling the statistics, the page's history and the policy of a fault. */
#include <linux/sched/task_stack.h>

#include "core/trace.h"
#include "extent/coldness.h"
#include "extent/recording.h"
#include "fault/fault.h"
#include "mm/guest.h"
#include "mm/locate.h"
#include "policy/policy.h"
#include "service/services.h"

static void describe_fault(struct farmem_fault *fault, struct vm_fault *vmf, u32 flags)
{
	struct farmem_guest_access guest;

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
	if (likely(!farmem_guest_describe(vmf, &guest)))
		return;
	fault->flags |= FARMEM_FAULT_VCPU;
	fault->guest_root = guest.root;
	fault->guest_ip = guest.ip;
	fault->guest_address = guest.address;
}

/* Returns an empty reference if the record has no room for the page yet. */
static struct farmem_page_ref note_fault(struct farmem_attachment *att,
					 struct farmem_tracker *tracker,
					 struct farmem_record *record, unsigned int index,
					 struct farmem_fault *fault)
{
	struct farmem_page_ref page = farmem_record_page(record, index);
	struct farmem_history *history = page.history;
	u16 idle;

	if (unlikely(test_bit(index, record->prefetched)))
		clear_bit(index, record->prefetched);
	if (unlikely(!history))
		return page;
	/* The page came and went between two walks. */
	if (unlikely(!test_bit(index, record->known))) {
		*history = (struct farmem_history){ .last_used = fault->now };
		*page.state = 0;
		set_bit(index, record->known);
	}
	farmem_history_show(history, fault);
	idle = farmem_idle_ticks(history, fault->now);
	farmem_count_reuse(att, tracker, idle, test_bit(index, record->quiet));
	if (tracker)
		farmem_cast_doubt(&record->doubts[index / FARMEM_NEIGHBOURS], farmem_ticks(), idle);
	WRITE_ONCE(history->last_used, fault->now);
	return page;
}

static void count_fault(struct farmem_history *history)
{
	/* After the state: a walk with a copy of the record takes both if the count changed. */
	smp_store_release(&history->faults, farmem_history_count(READ_ONCE(history->faults)));
}

/* Returns false if the process is not known yet. */
static bool run_policy(struct farmem_attachment *att, struct vm_fault *vmf,
		       const struct farmem_far_page *far, u32 flags)
{
	struct farmem_tracker *tracker;
	struct farmem_record *record;
	struct farmem_space *space;
	struct farmem_fault fault;
	unsigned int index = farmem_page_index(vmf->address);
	struct farmem_page_ref page = {};

	guard(rcu)();
	space = farmem_space_of(att, vmf->vma->vm_mm);
	if (unlikely(!space))
		return false;
	describe_fault(&fault, vmf, flags | (far->shared ? FARMEM_FAULT_SHARED : 0));
	fault.pid = space->pid;
	fault.mark = farmem_hint_at(space->mm, vmf->address);
	trace_farmem_fault(att->memcg, fault.address, fault.flags);
	if (farmem_is_recording())
		farmem_recording_fault(att, far, &fault);
	record = far->shared ? farmem_record_of(att, far, &index) :
			       farmem_record_find(&space->records, vmf->address);
	tracker = farmem_tracker_of_mm(att, space->mm);
	if (record)
		page = note_fault(att, tracker, record, index, &fault);
	farmem_policy_fault(att, &fault, record, page.state);
	if (page.history)
		count_fault(page.history);
	if (tracker)
		farmem_controller_missed(att, tracker, &fault);
	return true;
}

void farmem_fault_report(struct farmem_attachment *att, struct vm_fault *vmf,
			 const struct farmem_far_page *far, u32 flags)
{
	struct mm_struct *mm = vmf->vma->vm_mm;

	farmem_count(att, faults, 1);
	farmem_memcg_count_major_fault(mm);
	if (likely(run_policy(att, vmf, far, flags)))
		return;
	farmem_space_add(att, mm);
	run_policy(att, vmf, far, flags);
}

void farmem_fault_report_arrival(struct vm_fault *vmf, const struct farmem_far_page *far)
{
	struct mm_struct *mm = vmf->vma->vm_mm;
	struct farmem_attachment *att __free(farmem_attachment) = farmem_attachment_get_mm(mm);
	struct page *page;

	if (!att || !farmem_policy_hears_arrivals(att))
		return;
	page = farmem_far_page_get_arrived(far);
	if (!page)
		return;
	farmem_policy_arrived(att, mm, vmf->real_address ?: vmf->address, page, 0);
	put_page(page);
}

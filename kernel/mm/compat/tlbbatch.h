/* SPDX-License-Identifier: GPL-2.0 */
/* The parts of set_tlb_ubc_flush_pending(), which is private to mm/rmap.c, that have changed. */
#ifndef FARMEM_MM_COMPAT_TLBBATCH_H
#define FARMEM_MM_COMPAT_TLBBATCH_H

#include <linux/mm_types.h>

static inline void farmem_tlbbatch_add(struct arch_tlbflush_unmap_batch *batch,
				       struct mm_struct *mm)
{
	cpumask_or(&batch->cpumask, &batch->cpumask, mm_cpumask(mm));
#ifdef FARMEM_HAS_BROADCAST_TLBBATCH
	/* Asks for a broadcast. A process that has a global ASID is flushed by nothing else. */
	batch->unmapped_pages = true;
#endif
}

#ifdef FARMEM_HAS_TLB_FLUSH_BATCH_PENDING
static inline void farmem_mm_count_pending_flush(struct mm_struct *mm)
{
	unsigned int pending = atomic_inc_return(&mm->tlb_flush_batch_pending);

	/* The count of flushes done must not fall so far behind that it seems to be ahead. */
	if (pending - (unsigned int)atomic_read(&mm->tlb_flush_batch_flushed) > INT_MAX)
		atomic_set_release(&mm->tlb_flush_batch_flushed, pending - 1);
}
#else
/* The low bits count the flushes that were deferred, and the high bits those that were done. */
static inline void farmem_mm_count_pending_flush(struct mm_struct *mm)
{
	const int pending_mask = GENMASK(14, 0);
	int flushes = atomic_read(&mm->tlb_flush_batched);

	/* Before the count can overflow, start again with one pending and none done. */
	while ((flushes & pending_mask) > pending_mask / 2)
		if (atomic_try_cmpxchg(&mm->tlb_flush_batched, &flushes, 1))
			return;
	atomic_inc(&mm->tlb_flush_batched);
}
#endif

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* Address spaces and their mappings. */
#ifndef FARMEM_MM_PROCESS_H
#define FARMEM_MM_PROCESS_H

#include <linux/mm.h>
#include <linux/sched/mm.h>
#include <linux/shmem_fs.h>

#include "mm/compat/vma.h"

/**
 * farmem_mm_owner() - find the task that an address space's charges go by
 * @mm: the address space
 *
 * Context: Under RCU.
 * Return: The task, or NULL once all its users have exited.
 */
static inline struct task_struct *farmem_mm_owner(struct mm_struct *mm)
{
	return rcu_dereference(mm->owner);
}

/**
 * farmem_mm_is_unstable() - test whether an address space must be left alone
 * @mm: the address space
 *
 * Context: Any context.
 * Return: True if the OOM reaper, or a fork that failed half way, has been at it.
 */
static inline bool farmem_mm_is_unstable(struct mm_struct *mm)
{
	return mm_flags_test(MMF_UNSTABLE, mm);
}

/**
 * farmem_fault_blocks_writer() - test whether a fault holds an mmap lock that a writer waits for
 * @vmf: the fault
 *
 * That shuts the evictors out of the process, and MADV_COLLAPSE or a pin keeps the lock for
 * hundreds of faults.
 *
 * Context: Under the fault's lock.
 * Return: True if it does.
 */
static inline bool farmem_fault_blocks_writer(const struct vm_fault *vmf)
{
	return !(vmf->flags & FAULT_FLAG_VMA_LOCK) && mmap_lock_is_contended(vmf->vma->vm_mm);
}

/**
 * farmem_vma_trylock() - find the mapping at an address and lock it for reading
 * @mm: the address space, on which the caller has a user's reference
 * @address: the address
 *
 * Context: Process context. Does not sleep.
 * Return: The VMA, for vma_end_read(); NULL if there is none; or ERR_PTR(-EAGAIN) if the address
 * space is being changed.
 */
struct vm_area_struct *farmem_vma_trylock(struct mm_struct *mm, unsigned long address);

/**
 * farmem_vma_contains() - test whether an address is in a mapping
 * @vma: the mapping
 * @address: the address
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: True if it is.
 */
static inline bool farmem_vma_contains(const struct vm_area_struct *vma, unsigned long address)
{
	return address >= vma->vm_start && address < vma->vm_end;
}

/**
 * farmem_vma_is_shmem() - test for a mapping of memfd, tmpfs, System V or shared anonymous memory
 * @vma: the mapping
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: True for a shared mapping of such memory, and for a private one.
 */
static inline bool farmem_vma_is_shmem(const struct vm_area_struct *vma)
{
	return vma->vm_file && shmem_mapping(vma->vm_file->f_mapping) &&
	       !(vma->vm_flags & (VM_PFNMAP | VM_IO));
}

/**
 * farmem_vma_is_shared() - test for shared memory, whose swap entries are in its file
 * @vma: the mapping
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: True for a shared mapping of what farmem_vma_is_shmem() accepts.
 */
static inline bool farmem_vma_is_shared(const struct vm_area_struct *vma)
{
	return (vma->vm_flags & VM_MAYSHARE) && farmem_vma_is_shmem(vma);
}

/**
 * farmem_vma_may_hold_anon() - test whether a mapping can have private pages
 * @vma: the mapping
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: True for a private mapping of ordinary memory that has been written.
 */
static inline bool farmem_vma_may_hold_anon(const struct vm_area_struct *vma)
{
	return vma->anon_vma && !(vma->vm_flags & (VM_HUGETLB | VM_PFNMAP | VM_IO));
}

/**
 * farmem_vma_may_be_far() - test whether a mapping can have pages that farmem moves
 * @vma: the mapping
 *
 * Context: Under the VMA's lock or the mmap lock.
 * Return: True if it can have private pages, or is shared memory.
 */
static inline bool farmem_vma_may_be_far(const struct vm_area_struct *vma)
{
	return farmem_vma_may_hold_anon(vma) || farmem_vma_is_shared(vma);
}

#endif

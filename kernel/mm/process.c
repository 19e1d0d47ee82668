// SPDX-License-Identifier: GPL-2.0
#include "mm/internal.h"
#include "mm/process.h"

struct vm_area_struct *farmem_vma_trylock(struct mm_struct *mm, unsigned long address)
{
	struct vm_area_struct *vma = kcall(lock_vma_under_rcu)(mm, address);

	if (likely(vma))
		return vma;
	/* Only the mmap lock can tell a hole from a VMA that is being changed. */
	if (!mmap_read_trylock(mm))
		return ERR_PTR(-EAGAIN);
	vma = vma_lookup(mm, address);
	/* This cannot fail, since a VMA's writer has the mmap lock for writing. */
	if (vma && !farmem_vma_start_read_locked(vma))
		vma = ERR_PTR(-EAGAIN);
	mmap_read_unlock(mm);
	return vma;
}

// SPDX-License-Identifier: GPL-2.0
#include "mm/internal.h"
#include "mm/process.h"

struct vm_area_struct *farmem_vma_trylock(struct mm_struct *mm, unsigned long address)
{
	return kcall(lock_vma_under_rcu)(mm, address);
}

// SPDX-License-Identifier: GPL-2.0
#include "mm/internal.h"
#include "mm/process.h"

int farmem_mm_near_node(struct mm_struct *mm, int far)
{
	struct task_struct *owner;
	int nid;

	guard(rcu)();
	owner = farmem_mm_owner(mm);
	if (!owner)
		return NUMA_NO_NODE;
	nid = cpu_to_node(task_cpu(owner));
	if (farmem_task_may_use(owner, nid))
		return nid;
	for_each_node_state(nid, N_CPU)
		if (nid != far && farmem_task_may_use(owner, nid))
			return nid;
	return NUMA_NO_NODE;
}

struct vm_area_struct *farmem_vma_trylock(struct mm_struct *mm, unsigned long address)
{
	return kcall(lock_vma_under_rcu)(mm, address);
}

bool farmem_vma_excludes_node(struct vm_area_struct *vma, int nid)
{
	mmap_assert_locked(vma->vm_mm);
#ifdef CONFIG_NUMA
	return vma->vm_policy && !nodes_empty(vma->vm_policy->nodes) &&
	       !node_isset(nid, vma->vm_policy->nodes);
#else
	return false;
#endif
}

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Linux takes the node, the cpuset and the memory policy of a new page from the running task. A
 * thread's home is those three, which whoever allocates on its behalf takes on for a while.
 */
#ifndef FARMEM_MM_NUMA_H
#define FARMEM_MM_NUMA_H

#include <linux/memcontrol.h>
#include <linux/nodemask.h>

/* For mm/ alone. */
struct farmem_home {
	int nid; /* where the thread last ran */
	nodemask_t allowed;
	struct mempolicy *policy; /* a reference, or NULL */
	bool adopted; /* the current task has taken @allowed for its own */
};

/**
 * farmem_home_enter() - begin to allocate on behalf of a thread
 * @home: is filled in, for farmem_home_leave()
 * @mm: the thread's address space
 * @tid: its id in the initial namespace; if that is 0 or has exited, @mm's owner stands in
 *
 * Context: Process context, and not in another home. Does not sleep.
 */
void farmem_home_enter(struct farmem_home *home, struct mm_struct *mm, pid_t tid);

/**
 * farmem_home_enter_cgroup() - begin to allocate for a cgroup's pages that no thread maps
 * @home: is filled in with the cgroup's cpuset, for farmem_home_leave()
 * @memcg: the cgroup
 *
 * Context: Process context, and not in another home. Does not sleep.
 */
void farmem_home_enter_cgroup(struct farmem_home *home, struct mem_cgroup *memcg);

/**
 * farmem_home_leave() - give the current task its own cpuset back
 * @home: the home that it is in
 *
 * Context: Process context. Does not sleep.
 */
void farmem_home_leave(struct farmem_home *home);

/**
 * farmem_home_near_node() - choose a node with CPUs for an extent's pages to come back to
 * @home: the home of their process
 * @vma: their mapping
 * @address: an address in it
 *
 * Context: Under the mmap lock.
 * Return: The node, or NUMA_NO_NODE if the cpuset and the memory policy leave none.
 */
int farmem_home_near_node(const struct farmem_home *home, struct vm_area_struct *vma,
			  unsigned long address);

/**
 * farmem_may_be_on_node() - test whether a process's pages may be moved to a node
 * @mm: the address space
 * @vma: the mapping, or NULL to go by the process's own memory policy alone
 * @address: an address in @vma
 * @nid: the node
 *
 * Context: Process context, under the mmap lock if there is a @vma. Does not sleep.
 * Return: False if the cpuset or a policy of MPOL_BIND leaves the node out.
 */
bool farmem_may_be_on_node(struct mm_struct *mm, struct vm_area_struct *vma, unsigned long address,
			   int nid);

#endif

// SPDX-License-Identifier: GPL-2.0
#include "mm/internal.h"
#include "mm/numa.h"
#include "mm/process.h"

static struct mempolicy local_policy = {
	.refcnt = ATOMIC_INIT(1),
	.mode = MPOL_LOCAL,
	.home_node = NUMA_NO_NODE,
};

static void get_home(struct farmem_home *home, struct mm_struct *mm, pid_t tid)
{
	struct task_struct *task;

	guard(rcu)();
	task = tid ? pid_task(find_pid_ns(tid, &init_pid_ns), PIDTYPE_PID) : NULL;
	if (!task || READ_ONCE(task->mm) != mm)
		task = farmem_mm_owner(mm) ?: current;
	task_lock(task);
	home->nid = cpu_to_node(task_cpu(task));
	home->allowed = task->mems_allowed;
	home->policy = task->mempolicy;
	mpol_get(home->policy);
	task_unlock(task);
}

static void put_home(struct farmem_home *home)
{
	if (home->policy)
		kcall(__mpol_put)(home->policy);
}

/* The allocator can be given a node and a policy, but always asks the running task's cpuset. */
static void adopt_cpuset(struct farmem_home *home)
{
	home->adopted = !nodes_equal(home->allowed, current->mems_allowed) &&
			nodes_intersects(home->allowed, node_states[N_MEMORY]);
	if (home->adopted)
		set_mems_allowed(home->allowed);
}

void farmem_home_enter(struct farmem_home *home, struct mm_struct *mm, pid_t tid)
{
	get_home(home, mm, tid);
	adopt_cpuset(home);
}

/* The css is the first field of a cpuset. */
static nodemask_t effective_mems(struct cgroup_subsys_state *css)
{
	void *cpuset = (void *)css - koffset(cpuset, css);

	return data_race(*(nodemask_t *)(cpuset + koffset(cpuset, effective_mems)));
}

void farmem_home_enter_cgroup(struct farmem_home *home, struct mem_cgroup *memcg)
{
	*home = (struct farmem_home){ .nid = numa_node_id() };
	scoped_guard(rcu)
		home->allowed = effective_mems(
			kcall(cgroup_e_css)(memcg->css.cgroup, kdata(cpuset_cgrp_subsys)));
	adopt_cpuset(home);
}

/* cpuset_mems_allowed(), whose prototype cannot be checked: pahole 1.30 leaves it out of BTF. */
static nodemask_t current_cpuset_mems(void)
{
	struct cgroup_subsys_state *cpuset;

	guard(rcu)();
	for (cpuset = task_css(current, cpuset_cgrp_id); cpuset; cpuset = cpuset->parent) {
		nodemask_t nodes = effective_mems(cpuset);

		nodes_and(nodes, nodes, node_states[N_MEMORY]);
		if (!nodes_empty(nodes))
			return nodes;
	}
	return node_states[N_MEMORY];
}

void farmem_home_leave(struct farmem_home *home)
{
	if (home->adopted)
		set_mems_allowed(current_cpuset_mems());
	put_home(home);
}

/* Linux counts references only to the policies of shared memory. */
DEFINE_FREE(policy, struct mempolicy *, if (mpol_needs_cond_ref(_T)) kcall(__mpol_put)(_T))

static struct mempolicy *or_home_policy(struct mempolicy *policy, const struct farmem_home *home)
{
	return policy ?: home->policy ?: &local_policy;
}

/* get_vma_policy(), but with the policy of @home in place of the running task's. */
static struct mempolicy *get_policy(const struct farmem_home *home, struct vm_area_struct *vma,
				    unsigned long address, unsigned int order, pgoff_t *turn)
{
	struct mempolicy *policy = kcall(__get_vma_policy)(vma, address, turn);

	*turn += (vma->vm_pgoff >> order) + ((address - vma->vm_start) >> (PAGE_SHIFT + order));
	return or_home_policy(policy, home);
}

static struct mempolicy *get_page_policy(const struct farmem_far_page *page, unsigned int order,
					 pgoff_t *turn)
{
	pgoff_t index = page->address >> PAGE_SHIFT;

	if (page->vma)
		return get_policy(page->home, page->vma, page->address, order, turn);
	*turn = page->file->i_ino + index;
	return or_home_policy(kcall(mpol_shared_policy_lookup)(&SHMEM_I(page->file)->policy, index),
			      page->home);
}

/* vma_alloc_folio(), as the thread at @page's home would call it. */
struct folio *farmem_home_alloc(const struct farmem_far_page *page, unsigned int order, gfp_t gfp)
{
	pgoff_t turn;
	struct mempolicy *policy __free(policy) = get_page_policy(page, order, &turn);
	struct folio *folio = NULL;

	if (!order && policy == &local_policy && node_isset(page->home->nid, page->home->allowed))
		folio = farmem_frame_take_cached(page->home->nid);
	return folio ?: kcall(folio_alloc_mpol_noprof)(gfp, order, policy, turn, page->home->nid);
}

int farmem_home_near_node(const struct farmem_home *home, struct vm_area_struct *vma,
			  unsigned long address)
{
	pgoff_t turn;
	struct mempolicy *policy __free(policy) = get_policy(home, vma, address, PMD_ORDER, &turn);
	nodemask_t nodes;

	nodes_and(nodes, home->allowed, node_states[N_CPU]);
	if (policy->mode != MPOL_LOCAL)
		nodes_and(nodes, nodes, policy->nodes);
	if (nodes_empty(nodes))
		return NUMA_NO_NODE;
	if (policy->mode == MPOL_INTERLEAVE || policy->mode == MPOL_WEIGHTED_INTERLEAVE)
		return find_nth_bit(nodes.bits, MAX_NUMNODES, turn % nodes_weight(nodes));
	return node_isset(home->nid, nodes) ? home->nid : first_node(nodes);
}

static bool policy_allows(const struct farmem_home *home, struct vm_area_struct *vma,
			  unsigned long address, int nid)
{
	pgoff_t turn;
	struct mempolicy *policy __free(policy) =
		vma ? get_policy(home, vma, address, 0, &turn) : or_home_policy(NULL, home);

	return policy->mode != MPOL_BIND || node_isset(nid, policy->nodes);
}

bool farmem_may_be_on_node(struct mm_struct *mm, struct vm_area_struct *vma, unsigned long address,
			   int nid)
{
	struct farmem_home home;
	bool may;

	get_home(&home, mm, 0);
	may = node_isset(nid, home.allowed) && policy_allows(&home, vma, address, nid);
	put_home(&home);
	return may;
}

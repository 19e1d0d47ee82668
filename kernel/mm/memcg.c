// SPDX-License-Identifier: GPL-2.0
#include <linux/file.h>
#include <linux/magic.h>
#include <linux/sched/mm.h>

#include "mm/internal.h"
#include "mm/memcg.h"

struct mem_cgroup *farmem_memcg_from_fd(int fd)
{
	CLASS(fd, dir)(fd);
	struct cgroup_subsys_state *css;
	struct dentry *dentry;

	if (fd_empty(dir))
		return ERR_PTR(-EBADF);
	dentry = fd_file(dir)->f_path.dentry;
	if (dentry->d_sb->s_magic != CGROUP2_SUPER_MAGIC || !d_is_dir(dentry))
		return ERR_PTR(-EOPNOTSUPP);
	css = kcall(css_tryget_online_from_dir)(dentry, &memory_cgrp_subsys);
	if (IS_ERR(css))
		return ERR_PTR(IS_DEADDIR(d_inode(dentry)) ? -ENOENT : -EOPNOTSUPP);
	return mem_cgroup_from_css(css);
}

struct mem_cgroup *farmem_memcg_get_of_folio(struct folio *folio)
{
	guard(rcu)();
	return farmem_memcg_tryget(farmem_memcg_of_folio(folio));
}

struct mem_cgroup *farmem_memcg_find(unsigned short short_id)
{
	return kcall(mem_cgroup_from_id)(short_id);
}

void farmem_memcg_return_stock(void)
{
	kcall(drain_local_stock)(NULL);
}

long farmem_memcg_swap_room(struct mem_cgroup *memcg, struct mem_cgroup **tightest)
{
	long least = LONG_MAX;

	for (; memcg; memcg = parent_mem_cgroup(memcg)) {
		long room = min(READ_ONCE(memcg->swap.max), READ_ONCE(memcg->swap.high)) -
			    farmem_memcg_swap_usage(memcg);

		if (room < least) {
			least = room;
			*tightest = memcg;
		}
	}
	return least;
}

bool farmem_memcg_may_swap(struct mem_cgroup *memcg)
{
	while (memcg && READ_ONCE(memcg->swap.max))
		memcg = parent_mem_cgroup(memcg);
	return !memcg;
}

long farmem_memcg_free_slots(struct mem_cgroup *memcg)
{
	return kcall(mem_cgroup_get_nr_swap_pages)(memcg);
}

void farmem_memcg_flush_stats(struct mem_cgroup *memcg, bool exact)
{
	if (exact)
		farmem_css_flush(&memcg->css);
	else
		kcall(mem_cgroup_flush_stats)(memcg);
}

struct farmem_memcg_stats farmem_memcg_stats(struct mem_cgroup *memcg)
{
#define STATE(item) kcall(memcg_page_state)(memcg, item)
	return (struct farmem_memcg_stats){
		.cache = STATE(NR_INACTIVE_FILE) + STATE(NR_ACTIVE_FILE),
		.swap_backed = STATE(NR_INACTIVE_ANON) + STATE(NR_ACTIVE_ANON),
		.anon = STATE(NR_ANON_MAPPED),
		.shmem = STATE(NR_SHMEM),
		.file_mapped = STATE(NR_FILE_MAPPED),
		.swapcache = STATE(NR_SWAPCACHE),
		.writeback = STATE(NR_WRITEBACK),
		.anon_refaults = STATE(WORKINGSET_REFAULT_ANON),
		.file_refaults = STATE(WORKINGSET_REFAULT_FILE),
	};
}

long farmem_memcg_far_pages(struct mem_cgroup *memcg)
{
	return max(farmem_memcg_swap_usage(memcg) - farmem_memcg_stats(memcg).swapcache, 0L);
}

long farmem_memcg_node_pages(struct mem_cgroup *memcg, int nid)
{
	long pages = 0;

	/* Linux stops summing a node's statistics when the last of its memory goes offline. */
	if (!node_state(nid, N_MEMORY))
		return 0;
	for (enum lru_list lru = 0; lru < NR_LRU_LISTS; lru++)
		pages += kcall(lruvec_page_state)(&memcg->nodeinfo[nid]->lruvec, NR_LRU_BASE + lru);
	return pages;
}

void farmem_count_event(struct mem_cgroup *memcg, enum vm_event_item item, unsigned long count)
{
	guard(irqsave)();
	__count_vm_events(item, count);
	if (memcg)
		kcall(__count_memcg_events)(memcg, item, count);
}

void farmem_memcg_count_major_fault(struct mm_struct *mm)
{
	guard(rcu)();
	farmem_count_event(farmem_memcg_of_mm(mm), PGMAJFAULT, 1);
}

unsigned long farmem_memcg_reclaim(struct mem_cgroup *memcg, unsigned long pages, bool may_swap)
{
	return kcall(try_to_free_mem_cgroup_pages)(memcg, pages, GFP_KERNEL,
						   may_swap ? MEMCG_RECLAIM_MAY_SWAP : 0, NULL);
}

struct mem_cgroup *farmem_memcg_next(struct mem_cgroup *root, struct mem_cgroup *previous)
{
	return kcall(mem_cgroup_iter)(root, previous, NULL);
}

long farmem_memcg_sum_children(struct mem_cgroup *parent,
			       long (*figure)(void *arg, struct mem_cgroup *child), void *arg)
{
	struct cgroup_subsys_state *child;
	long sum = 0;

	guard(rcu)();
	list_for_each_entry_rcu(child, &parent->css.children, sibling)
		if (child->flags & CSS_ONLINE)
			sum += figure(arg, mem_cgroup_from_css(child));
	return sum;
}

struct mm_visitor {
	void (*visit)(void *arg, struct mm_struct *mm);
	void *arg;
};

static int visit_task(struct task_struct *task, void *arg)
{
	struct mm_visitor *visitor = arg;
	struct mm_struct *mm;

	/* The leader may have exited before its threads. */
	task = kcall(find_lock_task_mm)(task);
	if (!task)
		return 0;
	mm = task->flags & PF_KTHREAD ? NULL : task->mm;
	if (mm)
		mmgrab(mm);
	task_unlock(task);
	if (mm) {
		visitor->visit(visitor->arg, mm);
		mmdrop(mm);
	}
	return 0;
}

void farmem_memcg_for_each_mm(struct mem_cgroup *root,
			      void (*visit)(void *arg, struct mm_struct *mm), void *arg)
{
	struct mm_visitor visitor = { visit, arg };

	if (parent_mem_cgroup(root)) {
		kcall(mem_cgroup_scan_tasks)(root, visit_task, &visitor);
		return;
	}
	/* mem_cgroup_scan_tasks() is a BUG on the root cgroup. */
	farmem_for_each_memcg(memcg, root)
		if (parent_mem_cgroup(memcg) == root)
			kcall(mem_cgroup_scan_tasks)(memcg, visit_task, &visitor);
}

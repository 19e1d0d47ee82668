/* SPDX-License-Identifier: GPL-2.0 */
/* Memory cgroups: finding them, and their limits, statistics and processes. Sizes are in pages. */
#ifndef FARMEM_MM_MEMCG_H
#define FARMEM_MM_MEMCG_H

#include <linux/memcontrol.h>

#include "mm/compat/cgroup.h"

#define FARMEM_NO_LIMIT ((long)PAGE_COUNTER_MAX)

/* One cgroup's own settings, without those of its ancestors. */
struct farmem_limits {
	long min; /* memory.min */
	long low; /* memory.low */
	long protection; /* the greater of those two */
	long limit; /* min(memory.high, memory.max), or FARMEM_NO_LIMIT */
};

/* A cgroup with its descendants, as of the last flush of Linux's statistics. */
struct farmem_memcg_stats {
	long cache; /* page cache that reclaim could take */
	long swap_backed; /* private and shared memory that is not locked */
	long anon; /* private memory that is mapped */
	long shmem;
	long file_mapped;
	long swapcache;
	long writeback;
	unsigned long anon_refaults;
	unsigned long file_refaults;
};

/**
 * farmem_memcg_from_fd() - get the memory controller of a cgroup v2 directory
 * @fd: the calling process's descriptor of the directory
 *
 * Context: Process context.
 * Return: A reference, or an ERR_PTR(): -EBADF, -ENOENT if the cgroup has been removed, or
 * -EOPNOTSUPP if it is no cgroup v2 directory or has no memory controller.
 */
struct mem_cgroup *farmem_memcg_from_fd(int fd);

DEFINE_FREE(mem_cgroup_put, struct mem_cgroup *, if (!IS_ERR(_T)) mem_cgroup_put(_T))

/**
 * farmem_memcg_of_mm() - find the cgroup that an address space's new pages are charged to
 * @mm: the address space
 *
 * Context: Under RCU.
 * Return: The cgroup, or NULL if the process has exited.
 */
static inline struct mem_cgroup *farmem_memcg_of_mm(struct mm_struct *mm)
{
	return mem_cgroup_from_task(rcu_dereference(mm->owner));
}

/**
 * farmem_memcg_of_folio() - find the cgroup that a folio is charged to
 * @folio: a folio that the caller holds
 *
 * Context: Under RCU. In 7.3 a folio passes to the parent when its cgroup is removed, even
 * while it is locked or isolated.
 * Return: The cgroup, or NULL.
 */
static inline struct mem_cgroup *farmem_memcg_of_folio(struct folio *folio)
{
	lockdep_assert_in_rcu_read_lock();
	return folio_memcg(folio);
}

/**
 * farmem_memcg_get_of_folio() - farmem_memcg_of_folio(), with a reference
 * @folio: a folio that the caller holds
 *
 * Context: Any context.
 * Return: The cgroup, for mem_cgroup_put(), or NULL.
 */
struct mem_cgroup *farmem_memcg_get_of_folio(struct folio *folio);

/**
 * farmem_memcg_hold() - take one more reference, for mem_cgroup_put()
 * @memcg: a cgroup that the caller holds, or NULL
 *
 * Context: Any context.
 */
static inline void farmem_memcg_hold(struct mem_cgroup *memcg)
{
	if (memcg)
		css_get(&memcg->css);
}

/**
 * farmem_memcg_tryget() - take a reference to a cgroup that was found under RCU
 * @memcg: the cgroup, or NULL
 *
 * Context: Under RCU.
 * Return: @memcg, for mem_cgroup_put(), or NULL if it is being freed.
 */
static inline struct mem_cgroup *farmem_memcg_tryget(struct mem_cgroup *memcg)
{
	return memcg && css_tryget(&memcg->css) ? memcg : NULL;
}

/**
 * farmem_memcg_short_id() - the id under which Linux notes a cgroup's slots
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: The id, which a later cgroup may reuse. It is 0 only for a cgroup that has been removed.
 */
static inline unsigned short farmem_memcg_short_id(struct mem_cgroup *memcg)
{
	return mem_cgroup_private_id(memcg);
}

/**
 * farmem_memcg_find() - find a cgroup by its short id
 * @short_id: that id
 *
 * Context: Under RCU.
 * Return: The cgroup, or NULL.
 */
struct mem_cgroup *farmem_memcg_find(unsigned short short_id);

/**
 * farmem_memcg_id() - the id by which user space knows a cgroup
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: The inode number of its directory.
 */
static inline u64 farmem_memcg_id(struct mem_cgroup *memcg)
{
	return cgroup_id(memcg->css.cgroup);
}

/**
 * farmem_memcg_path() - write a cgroup's path below the root
 * @memcg: the cgroup
 * @path: the buffer
 * @size: its size
 *
 * Context: Any context.
 */
static inline void farmem_memcg_path(struct mem_cgroup *memcg, char *path, size_t size)
{
	cgroup_path(memcg->css.cgroup, path, size);
}

/**
 * farmem_memcg_within() - test whether a cgroup is in a subtree
 * @memcg: the cgroup
 * @root: the top of the subtree
 *
 * Context: Any context.
 * Return: True if @memcg is @root or below it.
 */
static inline bool farmem_memcg_within(struct mem_cgroup *memcg, struct mem_cgroup *root)
{
	return cgroup_is_descendant(memcg->css.cgroup, root->css.cgroup);
}

/**
 * farmem_memcg_has_children() - test for memory cgroups below one
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: True if it has a descendant that is online.
 */
static inline bool farmem_memcg_has_children(struct mem_cgroup *memcg)
{
	return READ_ONCE(memcg->css.nr_descendants);
}

/**
 * farmem_memcg_is_gone() - test whether a cgroup has ended
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: True once it has been removed, or its memory controller has been switched off.
 */
static inline bool farmem_memcg_is_gone(struct mem_cgroup *memcg)
{
	return css_is_dying(&memcg->css) || !mem_cgroup_online(memcg);
}

/**
 * farmem_memcg_limits() - read a cgroup's limits
 * @memcg: the cgroup
 *
 * Context: Any context. Nothing keeps the limits from changing.
 * Return: The limits.
 */
static inline struct farmem_limits farmem_memcg_limits(struct mem_cgroup *memcg)
{
	struct page_counter *memory = &memcg->memory;
	long min = READ_ONCE(memory->min), low = READ_ONCE(memory->low);

	return (struct farmem_limits){
		.min = min,
		.low = low,
		.protection = max(min, low),
		.limit = min(READ_ONCE(memory->max), READ_ONCE(memory->high)),
	};
}

/**
 * farmem_memcg_usage() - read memory.current
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: The pages charged to it and to its descendants.
 */
static inline long farmem_memcg_usage(struct mem_cgroup *memcg)
{
	return page_counter_read(&memcg->memory);
}

/* Linux charges so many pages at once, and keeps the rest in a stock on the CPU. */
#define FARMEM_CHARGE_BATCH ((long)MEMCG_CHARGE_BATCH)

/**
 * farmem_memcg_return_stock() - uncharge the pages that this CPU has charged ahead
 *
 * Context: Process context.
 */
void farmem_memcg_return_stock(void);

/**
 * farmem_memcg_swap_usage() - read memory.swap.current
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: The slots charged to it and to its descendants, kept copies among them.
 */
static inline long farmem_memcg_swap_usage(struct mem_cgroup *memcg)
{
	return page_counter_read(&memcg->swap);
}

/**
 * farmem_memcg_swap_room() - find the tightest swap limit from a cgroup up
 * @memcg: the cgroup
 * @tightest: gets the cgroup that has that limit
 *
 * Context: Any context.
 * Return: The slots left under memory.swap.max and memory.swap.high.
 */
long farmem_memcg_swap_room(struct mem_cgroup *memcg, struct mem_cgroup **tightest);

/**
 * farmem_memcg_may_swap() - test whether a cgroup may have any slot
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: False if its memory.swap.max, or an ancestor's, is 0.
 */
bool farmem_memcg_may_swap(struct mem_cgroup *memcg);

/**
 * farmem_memcg_free_slots() - ask Linux how many more slots a cgroup may have
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: min(free slots of all swap devices, room under memory.swap.max).
 */
long farmem_memcg_free_slots(struct mem_cgroup *memcg);

/**
 * farmem_memcg_flush_stats() - bring Linux's statistics of a subtree up to date
 * @memcg: the top of the subtree
 * @exact: flush even if Linux would accept the error, which is 64 pages for each CPU
 *
 * Context: May sleep.
 */
void farmem_memcg_flush_stats(struct mem_cgroup *memcg, bool exact);

/**
 * farmem_memcg_stats() - read a cgroup's statistics, which are up to 2 s old unless flushed
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: The statistics.
 */
struct farmem_memcg_stats farmem_memcg_stats(struct mem_cgroup *memcg);

/**
 * farmem_memcg_far_pages() - count the pages that have a slot and no frame, as of the last flush
 * @memcg: the cgroup, with its descendants
 *
 * Context: Any context.
 * Return: The count, over all swap devices.
 */
long farmem_memcg_far_pages(struct mem_cgroup *memcg);

/**
 * farmem_memcg_node_pages() - count a cgroup's pages on one node, as of the last flush
 * @memcg: the cgroup, with its descendants
 * @nid: the node
 *
 * Context: Any context.
 * Return: The pages on the node's LRU lists.
 */
long farmem_memcg_node_pages(struct mem_cgroup *memcg, int nid);

/**
 * farmem_memcg_count_major_fault() - count a major fault for the machine and for a cgroup
 * @mm: the address space that faulted
 *
 * Context: Any context.
 */
void farmem_memcg_count_major_fault(struct mm_struct *mm);

/**
 * farmem_memcg_reclaim() - run Linux's own reclaim on a subtree
 * @memcg: the top of the subtree
 * @pages: how many to free
 * @may_swap: whether it may take more than page cache
 *
 * Context: May sleep, and enter file systems.
 * Return: The pages freed.
 */
unsigned long farmem_memcg_reclaim(struct mem_cgroup *memcg, unsigned long pages, bool may_swap);

/**
 * farmem_memcg_next() - step through a subtree, its top first
 * @root: the top of the subtree
 * @previous: the last result, which is put, or NULL at first
 *
 * Context: Any context.
 * Return: A reference to the next cgroup, or NULL at the end.
 */
struct mem_cgroup *farmem_memcg_next(struct mem_cgroup *root, struct mem_cgroup *previous);

/* The body may sleep, and must not leave the loop early. */
#define farmem_for_each_memcg(memcg, root) \
	for (struct mem_cgroup *memcg = NULL; (memcg = farmem_memcg_next(root, memcg)) != NULL;)

/**
 * farmem_memcg_sum_children() - add up a figure over a cgroup's children that are online
 * @parent: the cgroup
 * @figure: gives the figure of one child; called under RCU
 * @arg: passed to @figure
 *
 * Context: Any context.
 * Return: The sum.
 */
long farmem_memcg_sum_children(struct mem_cgroup *parent,
			       long (*figure)(void *arg, struct mem_cgroup *child), void *arg);

/**
 * farmem_memcg_for_each_mm() - visit the address space of each process in a subtree
 * @root: the top of the subtree; of the root cgroup, only the descendants are visited
 * @visit: gets an mm_struct that is held by mmgrab(), and may sleep
 * @arg: passed to @visit
 *
 * Context: May sleep.
 */
void farmem_memcg_for_each_mm(struct mem_cgroup *root,
			      void (*visit)(void *arg, struct mm_struct *mm), void *arg);

#endif

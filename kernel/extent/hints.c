// SPDX-License-Identifier: GPL-2.0
/* A program's hints belong to its address space, and not to an attachment. */
#include <linux/hashtable.h>
#include <linux/maple_tree.h>
#include <linux/sched/mm.h>

#include "extent/space.h"
#include "mm/compat/maple.h"
#include "uapi/farmem_hints.h"

#define PRUNE_INTERVAL HZ
#define TOLD_PAGES_PER_SECOND (SZ_1G / PAGE_SIZE)

/* Where Linux will not charge a tree's nodes, their owner is charged for a block of their size. */
#define RANGES_PER_DEPOSIT 32
#define DEPOSIT_BYTES 1024

/* Found under RCU. Freed only once @mm has no users, so a process can use its own without RCU. */
struct hints {
	struct hlist_node node;
	struct mm_struct *mm; /* mmgrab() */
	struct maple_tree ranges; /* by page number */
	struct mutex lock; /* for writers */
	unsigned int nr_ranges;
	struct llist_head deposits;
	unsigned int nr_deposits;
	unsigned long debt; /* pages that the policy was told of lately */
	unsigned long told; /* in jiffies */
	struct rcu_work free;
};

static DEFINE_HASHTABLE(table, 8);
static DEFINE_SPINLOCK(table_lock);

static struct hints *find_hints(struct mm_struct *mm)
{
	struct hints *hints;

	hash_for_each_possible_rcu(table, hints, node, (unsigned long)mm,
				   lockdep_is_held(&table_lock))
		if (hints->mm == mm)
			return hints;
	return NULL;
}

bool farmem_has_hints(struct mm_struct *mm)
{
	guard(rcu)();
	return find_hints(mm);
}

u16 farmem_hint_at(struct mm_struct *mm, unsigned long address)
{
	struct hints *hints = find_hints(mm);

	lockdep_assert_in_rcu_read_lock();
	return hints ? xa_to_value(mtree_load(&hints->ranges, address >> PAGE_SHIFT)) : 0;
}

bool farmem_hints_read(struct mm_struct *mm, unsigned long extent, u16 *pages)
{
	unsigned long first = extent >> PAGE_SHIFT, last = first + FARMEM_EXTENT_PAGES - 1;
	struct hints *hints = find_hints(mm);
	MA_STATE(mas, hints ? &hints->ranges : NULL, first, first);
	bool any = false;
	void *entry;

	lockdep_assert_in_rcu_read_lock();
	if (!hints)
		return false;
	mas_for_each(&mas, entry, last) {
		unsigned long from = max(mas.index, first), to = min(mas.last, last);

		/* A concurrent writer can move a boundary in place, so the range may be empty. */
		if (from > to)
			continue;
		if (!any)
			memset16(pages, 0, FARMEM_EXTENT_PAGES);
		memset16(pages + (from - first), xa_to_value(entry), to - from + 1);
		any = true;
	}
	return any;
}

static void free_hints(struct work_struct *work)
{
	struct hints *hints = container_of(work, struct hints, free.work);
	struct llist_node *deposit, *next;

	llist_for_each_safe(deposit, next, hints->deposits.first)
		kfree(deposit);
	scoped_guard(mutex, &hints->lock)
		__mt_destroy(&hints->ranges);
	mmdrop(hints->mm);
	kfree(hints);
}

/* Returns whether any are left. */
static bool forget_hints(bool all)
{
	struct hlist_node *next;
	struct hints *hints;
	int bucket;

	guard(spinlock)(&table_lock);
	hash_for_each_safe(table, bucket, next, hints, node) {
		if (all || !atomic_read(&hints->mm->mm_users)) {
			hash_del_rcu(&hints->node);
			queue_rcu_work(farmem_wq, &hints->free);
		}
	}
	return !hash_empty(table);
}

static void prune_work(struct work_struct *work)
{
	if (forget_hints(false))
		queue_delayed_work(farmem_wq, to_delayed_work(work), PRUNE_INTERVAL);
}

static DECLARE_DELAYED_WORK(pruner, prune_work);

static struct hints *own_hints(void)
{
	struct hints *hints, *new;

	scoped_guard(rcu)
		hints = find_hints(current->mm);
	new = hints ? NULL : kzalloc(sizeof(*new), GFP_KERNEL_ACCOUNT);
	if (!new)
		return hints;
	mutex_init(&new->lock);
	/*
	 * MT_FLAGS_ALLOC_RANGE is not for gap searches, which never happen. In 6.12.95, freeing a
	 * tree without it takes the metadata in a node's last slot for a child, and oopses.
	 */
	mt_init_flags(&new->ranges, MT_FLAGS_ALLOC_RANGE | MT_FLAGS_USE_RCU | MT_FLAGS_LOCK_EXTERN);
	mt_set_external_lock(&new->ranges, &new->lock);
	INIT_RCU_WORK(&new->free, free_hints);
	new->mm = current->mm;
	new->told = jiffies;

	guard(spinlock)(&table_lock);
	hints = find_hints(new->mm);
	if (hints) {
		kfree(new);
		return hints;
	}
	mmgrab(new->mm);
	hash_add_rcu(table, &new->node, (unsigned long)new->mm);
	queue_delayed_work(farmem_wq, &pruner, PRUNE_INTERVAL);
	return new;
}

/* How many ranges storing over @first to @last removes; -1 if it splits one in two. */
static int ranges_replaced(struct hints *hints, unsigned long first, unsigned long last)
{
	MA_STATE(mas, &hints->ranges, first, first);
	int replaced = 0;
	void *entry;

	guard(rcu)();
	mas_for_each(&mas, entry, last)
		replaced += 1 - (mas.index < first) - (mas.last > last);
	return replaced;
}

static bool pay_deposits(struct hints *hints, unsigned int nr_ranges)
{
	for (; hints->nr_deposits < nr_ranges / RANGES_PER_DEPOSIT; hints->nr_deposits++) {
		struct llist_node *deposit = kmalloc(DEPOSIT_BYTES, GFP_KERNEL_ACCOUNT);

		if (!deposit)
			return false;
		__llist_add(deposit, &hints->deposits);
	}
	return true;
}

int farmem_hints_store(const struct farmem_marking *marking)
{
	unsigned long first = marking->address >> PAGE_SHIFT, last = first + marking->pages - 1;
	u16 mark = marking->mark;
	void *entry = mark ? xa_mk_value(mark) : NULL;
	struct hints *hints = own_hints();
	MA_STATE(mas, hints ? &hints->ranges : NULL, first, last);
	unsigned int nr;

	if (!hints)
		return -ENOMEM;
	guard(mutex)(&hints->lock);
	nr = hints->nr_ranges - ranges_replaced(hints, first, last) + !!mark;
	if (nr > FARMEM_MAX_MARKED_RANGES)
		return -ENOSPC;
	if (!FARMEM_MAPLE_CHARGES_NODES && !pay_deposits(hints, nr))
		return -ENOMEM;
	/* A plain store would not charge the nodes to the caller. */
	if (mas_preallocate(&mas, entry, GFP_KERNEL_ACCOUNT))
		return -ENOMEM;
	mas_store_prealloc(&mas, entry);
	hints->nr_ranges = nr;
	return 0;
}

bool farmem_hints_may_tell(unsigned long pages)
{
	struct hints *hints = own_hints();

	guard(mutex)(&hints->lock);
	hints->debt -= min(hints->debt, (jiffies - hints->told) * (TOLD_PAGES_PER_SECOND / HZ));
	hints->told = jiffies;
	if (hints->debt >= TOLD_PAGES_PER_SECOND)
		return false;
	hints->debt += min(pages, TOLD_PAGES_PER_SECOND);
	return true;
}

void farmem_hints_exit(void)
{
	disable_delayed_work_sync(&pruner);
	forget_hints(true);
}

// SPDX-License-Identifier: GPL-2.0
/*
 * /dev/farmem-hints, the one interface that needs no privilege. A program's
 * marks belong to its address space, not to an attachment.
 */
#include <linux/hashtable.h>
#include <linux/maple_tree.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/sched/mm.h>

#include "core/attachment.h"
#include "core/hints.h"
#include "uapi/farmem_hints.h"

#define SWEEP_INTERVAL HZ
#define TOLD_PAGES_PER_SECOND (SZ_1G / PAGE_SIZE)

/* Found under RCU. A caller's own stays as long as the caller uses its address space. */
struct marks {
	struct hlist_node node;
	struct mm_struct *mm; /* mmgrab() */
	struct maple_tree ranges; /* by page number */
	struct mutex lock; /* for writers */
	unsigned int nr_ranges;
	unsigned long debt; /* pages that the policy was told of lately */
	unsigned long told; /* in jiffies */
	struct rcu_work free;
};

static DEFINE_HASHTABLE(table, 8);
static DEFINE_SPINLOCK(table_lock);

static struct marks *find(struct mm_struct *mm)
{
	struct marks *marks;

	hash_for_each_possible_rcu(table, marks, node, (unsigned long)mm,
				   lockdep_is_held(&table_lock))
		if (marks->mm == mm)
			return marks;
	return NULL;
}

/* Under RCU. */
u16 farmem_mark_at(struct mm_struct *mm, unsigned long address)
{
	struct marks *marks = find(mm);

	return marks ? xa_to_value(mtree_load(&marks->ranges, address >> PAGE_SHIFT)) : 0;
}

/* Under RCU. Fills in an extent's pages, unless it returns false: then none has a mark. */
bool farmem_marks_read(struct mm_struct *mm, unsigned long extent, u16 *pages)
{
	unsigned long first = extent >> PAGE_SHIFT, last = first + FARMEM_EXTENT_PAGES - 1;
	struct marks *marks = find(mm);
	MA_STATE(mas, marks ? &marks->ranges : NULL, first, first);
	bool any = false;
	void *entry;

	if (!marks)
		return false;
	mas_for_each(&mas, entry, last) {
		unsigned long from = max(mas.index, first), to = min(mas.last, last);

		/* A writer moves the boundary between two ranges in place, and under our feet. */
		if (from > to)
			continue;
		if (!any)
			memset16(pages, 0, FARMEM_EXTENT_PAGES);
		memset16(pages + (from - first), xa_to_value(entry), to - from + 1);
		any = true;
	}
	return any;
}

static void free_marks(struct work_struct *work)
{
	struct marks *marks = container_of(work, struct marks, free.work);

	scoped_guard(mutex, &marks->lock)
		__mt_destroy(&marks->ranges);
	mmdrop(marks->mm);
	kfree(marks);
}

/* Returns whether any are left. */
static bool forget(bool all)
{
	struct hlist_node *next;
	struct marks *marks;
	int bucket;

	guard(spinlock)(&table_lock);
	hash_for_each_safe(table, bucket, next, marks, node) {
		if (all || !atomic_read(&marks->mm->mm_users)) {
			hash_del_rcu(&marks->node);
			queue_rcu_work(farmem_wq, &marks->free);
		}
	}
	return !hash_empty(table);
}

static void sweep(struct work_struct *work)
{
	if (forget(false))
		queue_delayed_work(farmem_wq, to_delayed_work(work), SWEEP_INTERVAL);
}

static DECLARE_DELAYED_WORK(sweeper, sweep);

static struct marks *own_marks(void)
{
	struct marks *marks, *new;

	scoped_guard(rcu)
		marks = find(current->mm);
	new = marks ? NULL : kzalloc(sizeof(*new), GFP_KERNEL_ACCOUNT);
	if (!new)
		return marks;
	mutex_init(&new->lock);
	/*
	 * No gap is ever searched for. But in 6.12.95, freeing a tree of the other kind
	 * takes the metadata in a node's last slot for a child, and oopses.
	 */
	mt_init_flags(&new->ranges, MT_FLAGS_ALLOC_RANGE | MT_FLAGS_USE_RCU | MT_FLAGS_LOCK_EXTERN);
	mt_set_external_lock(&new->ranges, &new->lock);
	INIT_RCU_WORK(&new->free, free_marks);
	new->mm = current->mm;
	new->told = jiffies;

	guard(spinlock)(&table_lock);
	marks = find(new->mm);
	if (marks) {
		kfree(new);
		return marks;
	}
	mmgrab(new->mm);
	hash_add_rcu(table, &new->node, (unsigned long)new->mm);
	queue_delayed_work(farmem_wq, &sweeper, SWEEP_INTERVAL);
	return new;
}

/* How many ranges storing over @first to @last removes; -1 if it splits one in two. */
static int ranges_replaced(struct marks *marks, unsigned long first, unsigned long last)
{
	MA_STATE(mas, &marks->ranges, first, first);
	int replaced = 0;
	void *entry;

	guard(rcu)();
	mas_for_each(&mas, entry, last)
		replaced += 1 - (mas.index < first) - (mas.last > last);
	return replaced;
}

static int store(struct marks *marks, unsigned long first, unsigned long last, u16 mark)
{
	MA_STATE(mas, &marks->ranges, first, last);
	void *entry = mark ? xa_mk_value(mark) : NULL;
	unsigned int nr;

	guard(mutex)(&marks->lock);
	nr = marks->nr_ranges - ranges_replaced(marks, first, last) + !!mark;
	if (nr > FARMEM_MAX_MARKED_RANGES)
		return -ENOSPC;
	/* A plain store would not charge the nodes to the caller. */
	if (mas_preallocate(&mas, entry, GFP_KERNEL_ACCOUNT))
		return -ENOMEM;
	mas_store_prealloc(&mas, entry);
	marks->nr_ranges = nr;
	return 0;
}

static bool is_valid(const struct farmem_hint *hint)
{
	return hint->mark <= FARMEM_MARK_TAG &&
	       hint->tag <= (hint->mark == FARMEM_MARK_TAG ? FARMEM_MAX_TAG : 0) && hint->length &&
	       hint->start < TASK_SIZE_MAX && hint->length <= TASK_SIZE_MAX - hint->start;
}

/* The hook may start work that is not the caller's to pay for. */
static bool may_tell(struct marks *marks, unsigned long pages)
{
	guard(mutex)(&marks->lock);
	marks->debt -= min(marks->debt, (jiffies - marks->told) * (TOLD_PAGES_PER_SECOND / HZ));
	marks->told = jiffies;
	if (marks->debt >= TOLD_PAGES_PER_SECOND)
		return false;
	marks->debt += min(pages, TOLD_PAGES_PER_SECOND);
	return true;
}

static void tell_policy(struct marks *marks, struct farmem_marking *marking)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_mm(current->mm);
	struct farmem_space *space;

	if (!att || !may_tell(marks, marking->pages))
		return;
	farmem_space_add(att, current->mm);
	guard(rcu)();
	space = farmem_space_of(att, current->mm);
	if (space) {
		marking->pid = space->pid;
		farmem_policy_marked(att, marking);
	}
}

static long hints_ioctl(struct file *file, unsigned int command, unsigned long address)
{
	struct farmem_marking marking = {};
	struct farmem_hint hint;
	unsigned long first, last;
	struct marks *marks;
	int err;

	if (command != FARMEM_HINT)
		return -ENOTTY;
	if (copy_from_user(&hint, (void __user *)address, sizeof(hint)))
		return -EFAULT;
	if (!is_valid(&hint))
		return -EINVAL;
	first = hint.start >> PAGE_SHIFT;
	last = (hint.start + hint.length - 1) >> PAGE_SHIFT;
	marking.address = first << PAGE_SHIFT;
	marking.pages = last - first + 1;
	marking.mark = hint.mark | hint.tag << FARMEM_TAG_SHIFT;
	marks = own_marks();
	err = marks ? store(marks, first, last, marking.mark) : -ENOMEM;
	if (!err)
		tell_policy(marks, &marking);
	return err;
}

static const struct file_operations hints_ops = {
	.owner = THIS_MODULE,
	.open = nonseekable_open,
	.unlocked_ioctl = hints_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

static struct miscdevice hints_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "farmem-hints",
	.mode = 0666,
	.fops = &hints_ops,
};

int farmem_hints_init(void)
{
	return misc_register(&hints_device);
}

void farmem_hints_exit(void)
{
	misc_deregister(&hints_device);
	disable_delayed_work_sync(&sweeper);
	forget(true);
}

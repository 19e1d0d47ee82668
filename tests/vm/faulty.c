// SPDX-License-Identifier: GPL-2.0
/* Commits the bug that its parameter names, to show that a guest's run fails on it. */
#include <linux/module.h>
#include <linux/mutex.h>
#include <linux/slab.h>

static char *bug = "";
module_param(bug, charp, 0);

static DEFINE_MUTEX(first);
static DEFINE_MUTEX(second);
static char *volatile pointer;

static void lock_both(struct mutex *outer, struct mutex *inner)
{
	mutex_lock(outer);
	mutex_lock(inner);
	mutex_unlock(inner);
	mutex_unlock(outer);
}

static int __init faulty_init(void)
{
	if (!strcmp(bug, "warning")) {
		WARN_ON(1);
	} else if (!strcmp(bug, "oops")) {
		*pointer = 0;
	} else if (!strcmp(bug, "use-after-free")) {
		pointer = kmalloc(64, GFP_KERNEL);
		kfree(pointer);
		*pointer = 0;
	} else if (!strcmp(bug, "lock-order")) {
		lock_both(&first, &second);
		lock_both(&second, &first);
	} else if (!strcmp(bug, "atomic-sleep")) {
		preempt_disable();
		might_sleep();
		preempt_enable();
	} else if (!strcmp(bug, "leak")) {
		/* Many, since a stale pointer on some stack can hide any one. */
		for (int i = 0; i < 16; i++)
			pointer = kmalloc(64, GFP_KERNEL);
	}
	return 0;
}
module_init(faulty_init);

MODULE_DESCRIPTION("Deliberate bugs for testing the guest runner");
MODULE_LICENSE("GPL");

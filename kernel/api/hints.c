// SPDX-License-Identifier: GPL-2.0
/* /dev/farmem-hints, the one interface that needs no privilege. */
#include <linux/miscdevice.h>
#include <linux/module.h>

#include "api/api.h"
#include "extent/space.h"
#include "policy/policy.h"
#include "uapi/farmem_hints.h"

static bool is_valid(const struct farmem_hint *hint)
{
	return hint->mark <= FARMEM_MARK_TAG &&
	       hint->tag <= (hint->mark == FARMEM_MARK_TAG ? FARMEM_MAX_TAG : 0) && hint->length &&
	       hint->start < TASK_SIZE_MAX && hint->length <= TASK_SIZE_MAX - hint->start;
}

static void tell_policy(struct farmem_marking *marking)
{
	struct farmem_attachment *att __free(farmem_attachment) =
		farmem_attachment_get_mm(current->mm);
	struct farmem_space *space;

	if (!att || !farmem_hints_may_tell(marking->pages))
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
	int err;

	if (command != FARMEM_HINT)
		return -ENOTTY;
	if (copy_from_user(&hint, (void __user *)address, sizeof(hint)))
		return -EFAULT;
	if (!is_valid(&hint))
		return -EINVAL;
	marking.address = hint.start & PAGE_MASK;
	marking.pages = PFN_UP(hint.start + hint.length) - PFN_DOWN(hint.start);
	marking.mark = hint.mark | hint.tag << FARMEM_TAG_SHIFT;
	err = farmem_hints_store(&marking);
	if (!err)
		tell_policy(&marking);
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

int farmem_hints_device_init(void)
{
	return misc_register(&hints_device);
}

void farmem_hints_device_exit(void)
{
	misc_deregister(&hints_device);
	farmem_hints_exit();
}

// SPDX-License-Identifier: GPL-2.0
/* /dev/farmem. Arguments are copied and their strings checked here, once. */
#include <linux/miscdevice.h>
#include <linux/module.h>

#include "api/api.h"
#include "backends/backend.h"
#include "bpf/farmem_agent.h"
#include "control/control.h"
#include "service/services.h"

union argument {
	struct farmem_version version;
	struct farmem_backend_add add;
	struct farmem_backend_remove remove;
	struct farmem_backend_info info;
	struct farmem_backend_control control;
	struct farmem_attach attach;
	struct farmem_detach detach;
	struct farmem_status status;
	struct farmem_places places;
	struct farmem_service_info service;
	struct farmem_survey_request survey;
	struct farmem_recording_begin begin;
	struct farmem_recording_read read;
};

#define terminated(string) memchr(string, '\0', sizeof(string))

static long control_dispatch(struct file *file, unsigned int command, union argument *arg)
{
	switch (command) {
	case FARMEM_IOC_VERSION:
		arg->version = (struct farmem_version){ FARMEM_CONTROL_VERSION, FARMEM_ABI_VERSION,
							FARMEM_RELEASE };
		return 0;
	case FARMEM_IOC_BACKEND_ADD:
		if (!terminated(arg->add.name) || !terminated(arg->add.spec))
			return -EINVAL;
		return farmem_backend_add(&arg->add);
	case FARMEM_IOC_BACKEND_REMOVE:
		return terminated(arg->remove.name) ? farmem_backend_remove(arg->remove.name) :
						      -EINVAL;
	case FARMEM_IOC_BACKEND_INFO:
		return farmem_backend_info(&arg->info);
	case FARMEM_IOC_BACKEND_CONTROL:
		return terminated(arg->control.name) ? farmem_backend_control(&arg->control) :
						       -EINVAL;
	case FARMEM_IOC_ATTACH:
		return terminated(arg->attach.backend) ? farmem_attach(&arg->attach) : -EINVAL;
	case FARMEM_IOC_DETACH:
		return farmem_detach(&arg->detach);
	case FARMEM_IOC_STATUS:
		return farmem_status(&arg->status);
	case FARMEM_IOC_PLACES:
		return farmem_places(&arg->places);
	case FARMEM_IOC_SERVICE_INFO:
		return farmem_service_info(&arg->service);
	case FARMEM_IOC_SURVEY:
		return terminated(arg->survey.backend) ? farmem_survey_begin(file, &arg->survey) :
							 -EINVAL;
	case FARMEM_IOC_RECORDING_BEGIN:
		return farmem_recording_begin(file, &arg->begin);
	case FARMEM_IOC_RECORDING_READ:
		return farmem_recording_read(file, &arg->read);
	default:
		return -ENOTTY;
	}
}

static long control_ioctl(struct file *file, unsigned int command, unsigned long address)
{
	union argument *arg __free(kvfree) = NULL;
	void __user *user = (void __user *)address;
	size_t size = _IOC_SIZE(command);
	long ret;

	/* Again, since the descriptor may have been handed to someone else. */
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (command == FARMEM_ORDER)
		return farmem_agent_order(user);
	if (_IOC_TYPE(command) != FARMEM_IOC_MAGIC || size > sizeof(*arg))
		return -ENOTTY;
	arg = kvzalloc(sizeof(*arg), GFP_KERNEL);
	if (!arg)
		return -ENOMEM;
	if ((_IOC_DIR(command) & _IOC_WRITE) && copy_from_user(arg, user, size))
		return -EFAULT;
	ret = control_dispatch(file, command, arg);
	/* Copy back after an error too: a failed detach reports its shortfall. */
	if (ret != -ENOTTY && (_IOC_DIR(command) & _IOC_READ) && copy_to_user(user, arg, size))
		return -EFAULT;
	return ret;
}

static int control_open(struct inode *inode, struct file *file)
{
	return capable(CAP_SYS_ADMIN) ? nonseekable_open(inode, file) : -EPERM;
}

static int control_release(struct inode *inode, struct file *file)
{
	farmem_recording_end(file);
	farmem_survey_end(file);
	return 0;
}

static const struct file_operations control_ops = {
	.owner = THIS_MODULE,
	.open = control_open,
	.release = control_release,
	.unlocked_ioctl = control_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

static struct miscdevice control_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "farmem",
	.mode = 0600,
	.fops = &control_ops,
};

int farmem_device_init(void)
{
	return misc_register(&control_device);
}

void farmem_device_exit(void)
{
	misc_deregister(&control_device);
}

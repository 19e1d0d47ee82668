// SPDX-License-Identifier: GPL-2.0
#include "loader/system/control.h"

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "loader/base/report.h"
#include "loader/system/host.h"

#define SETTLE_MS 10000

static int control_fd = -1;
static unsigned int module_version; /* of the control interface, while it is open */

int control_check_version(const struct farmem_version *version)
{
	if (version->control >= 1 && version->control <= FARMEM_CONTROL_VERSION)
		return 0;
	return fail("the loaded module is %.*s (control interface %u), but farmemctl is %s "
		    "(control interface %u); install both from one release and reload the module",
		    FARMEM_NAME_LEN, version->release, version->control, FARMEM_RELEASE,
		    FARMEM_CONTROL_VERSION);
}

bool control_release(char release[FARMEM_NAME_LEN])
{
	int fd __close = open(FARMEM_CONTROL_PATH, O_RDWR | O_CLOEXEC);
	struct farmem_version version;

	if (fd < 0 || ioctl(fd, FARMEM_IOC_VERSION, &version))
		return !read_line(AT_FDCWD, "/sys/module/farmem/version", release, FARMEM_NAME_LEN);
	snprintf(release, FARMEM_NAME_LEN, "%.*s", FARMEM_NAME_LEN - 1, version.release);
	return true;
}

static int explain_open(void)
{
	if (errno == ENOENT || errno == ENODEV || errno == ENXIO)
		return 0;
	if (errno == EACCES)
		return fail(
			"the capability CAP_DAC_OVERRIDE is missing, to open " FARMEM_CONTROL_PATH
			"; run this as root");
	if (errno == EPERM)
		return fail(
			"the capability CAP_SYS_ADMIN is missing in the initial user namespace; "
			"run this as root on the host");
	return fail("cannot open " FARMEM_CONTROL_PATH ": %m");
}

int control_open(void)
{
	struct farmem_version version;
	int err;

	if (control_fd >= 0)
		return 0;
	control_fd = open(FARMEM_CONTROL_PATH, O_RDWR | O_CLOEXEC);
	if (control_fd < 0)
		return explain_open();

	if (ioctl(control_fd, FARMEM_IOC_VERSION, &version))
		err = fail("the module does not give its version: %m; install it and farmemctl "
			   "from one release and reload the module");
	else
		err = control_check_version(&version);
	if (err)
		control_close();
	else
		module_version = version.control;
	return err;
}

void control_close(void)
{
	close_descriptor(&control_fd);
	control_fd = -1;
}

int control_load(void)
{
	if (host_check_kernel() || host_check_kernel_btf() || module_load("farmem") ||
	    host_check_module_btf() || control_open())
		return -1;
	if (control_fd < 0)
		return fail("the module is loaded, but " FARMEM_CONTROL_PATH
			    " is missing; run this on the host, with devtmpfs on /dev");
	return 0;
}

void control_unload(void)
{
	syscall(SYS_delete_module, "farmem", O_NONBLOCK);
}

/* The number of a request has its structure's size in it, and an older module knows a shorter one. */
static unsigned long in_module_version(unsigned long request)
{
	static const struct {
		unsigned long request;
		unsigned int version;
		size_t size;
	} shorter[] = {
		{ FARMEM_IOC_ATTACH, 1, offsetof(struct farmem_attach, backend) },
		{ FARMEM_IOC_BACKEND_ADD, 1,
		  offsetof(struct farmem_backend_add, write_limit_bytes) },
		{ FARMEM_IOC_BACKEND_INFO, 1, offsetof(struct farmem_backend_info, flags) },
		{ FARMEM_IOC_STATUS, 1, offsetof(struct farmem_status, held_pages) },
	};

	for (size_t i = 0; i < ARRAY_SIZE(shorter); i++)
		if (shorter[i].request == request && module_version <= shorter[i].version)
			return _IOC(_IOC_DIR(request), _IOC_TYPE(request), _IOC_NR(request),
				    shorter[i].size);
	return request;
}

int control_call(unsigned long request, void *argument)
{
	if (control_fd < 0)
		return -ENOENT;
	request = in_module_version(request);
	/* We catch no signal meanwhile, so EINTR is from a stop, or from the freezer. */
	while (ioctl(control_fd, request, argument) < 0)
		if (errno != EINTR)
			return -errno;
	return 0;
}

int control_status(uint64_t cgroup_id, unsigned int flags, struct farmem_status *status)
{
	int err;

	*status = (struct farmem_status){ .cgroup_id = cgroup_id, .flags = flags };
	err = control_call(FARMEM_IOC_STATUS, status);
	if (control_is_version_1()) {
		memcpy(status->backend, status->v1_backend, sizeof(status->v1_backend));
		status->chosen_budget_bytes = FARMEM_UNLIMITED;
	}
	return err;
}

bool control_is_version_1(void)
{
	return control_fd >= 0 && module_version == 1;
}

int control_fail_too_old(const char *feature)
{
	return fail(
		"the loaded farmem module is an older one, which does not know of %s; reboot to "
		"load the new one",
		feature);
}

/*
 * To take a failed question for a no would be to act on a wrong picture. Ending
 * here is safe: any command can be interrupted, and finished by repeating it.
 */
static bool found(int err)
{
	if (!err || err == -ENOENT)
		return !err;
	record_failure(EXIT_FAILED, "the module did not answer: %s; repeat the command",
		       strerror(-err));
	exit(report_failure());
}

bool control_find_attachment(uint64_t cgroup_id, unsigned int flags, struct farmem_status *status)
{
	return found(control_status(cgroup_id, flags, status));
}

bool control_is_attached(uint64_t cgroup_id)
{
	struct farmem_status status;

	return control_find_attachment(cgroup_id, 0, &status);
}

bool control_next_attachment(struct farmem_status *status)
{
	return control_find_attachment(status->cgroup_id + 1, FARMEM_STATUS_NEXT, status);
}

bool control_next_backend(struct farmem_backend_info *info)
{
	*info = (struct farmem_backend_info){ .index = info->index + 1 };
	return found(control_call(FARMEM_IOC_BACKEND_INFO, info));
}

bool control_next_service(struct farmem_service_info *info)
{
	info->service.cgroup_id++;
	return found(control_call(FARMEM_IOC_SERVICE_INFO, info));
}

bool control_refresh_backend(struct farmem_backend_info *info, unsigned int flags)
{
	struct farmem_backend_info now = { .index = info->index, .flags = flags };

	if (!found(control_call(FARMEM_IOC_BACKEND_INFO, &now)) ||
	    strcmp(now.name, info->name) != 0)
		return false;
	*info = now;
	return true;
}

static bool is_unused(void)
{
	struct farmem_backend_info first = { 0 };
	bool unused;

	/* Every attachment has a backend. */
	unused = !control_open() && control_fd >= 0 &&
		 control_call(FARMEM_IOC_BACKEND_INFO, &first) == -ENOENT;
	control_close();
	return unused;
}

/* A policy's map and programs hold the module until RCU grace periods after their last use. */
void control_settle(void)
{
	uint64_t deadline = now_ms() + SETTLE_MS;
	uint64_t references;

	while (is_unused() && !read_number(AT_FDCWD, "/sys/module/farmem/refcnt", &references) &&
	       references && pause_until(deadline))
		;
}

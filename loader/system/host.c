// SPDX-License-Identifier: GPL-2.0
#include "loader/system/host.h"

#include <errno.h>
#include <fcntl.h>
#include <libkmod.h>
#include <string.h>
#include <sys/utsname.h>

#include "loader/base/report.h"
#include "loader/system/privilege.h"

#define MACHINE "x86_64"
#define BTF_DIR "/sys/kernel/btf/"

/* Of a text that begins with a series, or 0. */
static unsigned int parse_series(const char *text)
{
	char *end;
	unsigned long major = strtoul(text, &end, 10);

	return *end == '.' ? SERIES(major, strtoul(end + 1, NULL, 10)) : 0;
}

unsigned int host_series(void)
{
	struct utsname host;

	uname(&host);
	return parse_series(host.release);
}

static bool series_works(unsigned int series)
{
	for (const char *word = FARMEM_SERIES; word; word = strchr(word + 1, ' '))
		if (series && parse_series(word) == series)
			return true;
	return false;
}

int host_check_kernel(void)
{
	struct utsname host;

	uname(&host);
	if (!series_works(host_series()))
		return fail("the kernel is %s, but farmem needs Linux " FARMEM_SERIES
			    "; install and boot one (Debian 12: linux-image-6.12-amd64)",
			    host.release);
	if (strcmp(host.machine, MACHINE) != 0)
		return fail("the machine is %s, but farmem needs " MACHINE, host.machine);
	return 0;
}

int host_check_kernel_btf(void)
{
	if (access(BTF_DIR "vmlinux", F_OK))
		return fail(
			"the kernel has no BTF at " BTF_DIR "vmlinux; boot one built with "
			"CONFIG_DEBUG_INFO_BTF and CONFIG_DEBUG_INFO_BTF_MODULES, as Debian's is");
	return 0;
}

static int fail_without_btf(void)
{
	return fail("the farmem module has no BTF, which policies need; install pahole, "
		    "then rebuild and reload the module");
}

int host_check_module_btf(void)
{
	return access(BTF_DIR "farmem", F_OK) ? fail_without_btf() : 0;
}

bool module_is_loaded(const char *name)
{
	char *path __free = format_text("/sys/module/%s", name);

	return !access(path, F_OK);
}

/* A field of the module's file, as modinfo shows it, or NULL. */
static char *module_info(const struct kmod_module *module, const char *key)
{
	struct kmod_list *info = NULL, *item;
	char *value = NULL;

	kmod_module_get_info(module, &info);
	kmod_list_foreach(item, info)
		if (!value && !strcmp(kmod_module_info_get_key(item), key))
			value = format_text("%s", kmod_module_info_get_value(item));
	kmod_module_info_free_list(info);
	return value;
}

static int check_vermagic(const struct kmod_module *module, const char *release)
{
	char *built_for __free = module_info(module, "vermagic");

	if (!built_for)
		return 0;
	built_for[strcspn(built_for, " ")] = '\0';
	if (strcmp(built_for, release) != 0)
		return fail("%s was built for the kernel %s, but %s is running; "
			    "install linux-headers-%s and rebuild it",
			    kmod_module_get_path(module), built_for, release, release);
	return 0;
}

/* Where the RDMA transport cannot be built, DKMS installs a module that only says why. */
static int check_available(const struct kmod_module *module)
{
	char *reason __free = module_info(module, "unavailable");

	if (reason)
		return fail("the %s module was not built, as %s; see make.log under "
			    "/var/lib/dkms/farmem, or use another kind of backend",
			    kmod_module_get_name(module), reason);
	return 0;
}

static int check_installed(const struct kmod_module *module)
{
	const char *name = kmod_module_get_name(module);
	bool is_ours = !strcmp(name, "farmem") || !strcmp(name, RDMA_MODULE);
	struct utsname host;

	uname(&host);
	if (!kmod_module_get_path(module))
		return fail("the %s module is not installed for the kernel %s; install %s%s", name,
			    host.release,
			    is_ours ? "farmem-dkms and linux-headers-" : "linux-image-",
			    host.release);
	return check_vermagic(module, host.release) ?: check_available(module);
}

static int insert(struct kmod_module *module)
{
	const char *name = kmod_module_get_name(module);
	char *purpose __free = format_text("load the %s module", name);
	int err;

	if (privilege_require(CAP_SYS_MODULE, purpose))
		return -1;
	err = kmod_module_probe_insert_module(module, 0, NULL, NULL, NULL, NULL);
	if (!err)
		return 0;
	errno = -err;
	exit_if_exhausted(kmod_module_get_path(module) ?: name);
	/* Only now, as reading the file once more takes time. */
	if (check_installed(module))
		return -1;
	if (err == -ENOEXEC && !strcmp(name, "farmem"))
		return fail(
			"the farmem module has no BTF, or finds this kernel unlike Debian's Linux " FARMEM_SERIES
			", as dmesg tells; install pahole and this kernel's headers and rebuild it, or update farmem");
	/* Linux gives these for a symbol that has another version, or is missing. */
	if ((err == -EINVAL || err == -ENOENT) && !strcmp(name, RDMA_MODULE))
		return fail("the " RDMA_MODULE " module was built for another RDMA stack than this "
			    "kernel's, as dmesg tells; rebuild it with "
			    "'dpkg-reconfigure farmem-dkms'");
	if (err == -EKEYREJECTED || err == -ENOKEY)
		return fail("the kernel refuses the unsigned %s module; sign it with a key "
			    "that is enrolled for Secure Boot, as 'man farmemctl' tells",
			    name);
	return fail("the kernel refuses the %s module: %s; dmesg has its reason", name,
		    strerror(abs(err)));
}

/* libkmod takes an index that it cannot open for one that lacks the module. */
static void probe_index(const struct kmod_ctx *context)
{
	char *path __free = format_text("%s/modules.dep.bin", kmod_get_dirname(context));
	int fd __close = open(path, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		exit_unless_absent(path);
}

static int with_module(const char *name, bool load)
{
	struct kmod_module *module;
	struct kmod_ctx *context;
	int err;

	if (module_is_loaded(name))
		return 0;
	context = allocated(kmod_new(NULL, NULL));
	if (!verbose)
		kmod_set_log_priority(context, 0);
	probe_index(context);
	if (kmod_module_new_from_name(context, name, &module)) {
		err = fail("cannot look up the %s module", name);
	} else {
		err = load ? insert(module) : check_installed(module);
		kmod_module_unref(module);
	}
	kmod_unref(context);
	return err;
}

int module_check(const char *name)
{
	return with_module(name, false);
}

int module_load(const char *name)
{
	return with_module(name, true);
}

uint64_t host_memory(const char *key)
{
	FILE *meminfo = fopen("/proc/meminfo", "re");
	size_t len = strlen(key);
	uint64_t kib = 0;
	char line[128];

	if (!meminfo) {
		exit_unless_absent("/proc/meminfo");
		return 0;
	}
	while (fgets(line, sizeof(line), meminfo))
		if (!strncmp(line, key, len) && line[len] == ':')
			kib = strtoull(line + len + 1, NULL, 10);
	fclose(meminfo);
	return kib * 1024;
}

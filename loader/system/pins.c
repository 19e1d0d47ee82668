// SPDX-License-Identifier: GPL-2.0
#include "loader/system/pins.h"

#include <bpf/bpf.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "loader/base/report.h"
#include "loader/system/control.h"

char *pin_path(uint64_t cgroup_id, const char *name)
{
	return format_text(PIN_ROOT "/%llu%s%s", (unsigned long long)cgroup_id, *name ? "/" : "",
			   name);
}

bool pins_mounted(void)
{
	struct statfs fs;

	return !statfs(BPFFS, &fs) && fs.f_type == BPF_FS_MAGIC;
}

/* Private, as hotness tells what a process is doing. */
static int make_directory(const char *path)
{
	return mkdir(path, 0700) && errno != EEXIST ? fail("cannot make %s: %m", path) : 0;
}

int pins_create(uint64_t cgroup_id)
{
	char *path __free = pin_path(cgroup_id, "");
	int fd;

	if (!pins_mounted() &&
	    mount("bpf", BPFFS, "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=0700"))
		return fail("cannot mount bpffs on " BPFFS ": %m");
	if (make_directory(PIN_ROOT) || make_directory(path))
		return -1;
	fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	return fd < 0 ? fail("cannot open %s: %m", path) : fd;
}

int pins_make_directory(uint64_t cgroup_id, const char *name)
{
	char *path __free = pin_path(cgroup_id, name);

	return make_directory(path);
}

void pin_point(uint64_t cgroup_id, const char *name, const char *target)
{
	char *path __free = pin_path(cgroup_id, name);
	char *next __free = format_text("%s-next", path);
	char before[NAME_MAX + 1] = "";
	bool exists = readlink(path, before, NAME_MAX) >= 0;

	if (!target && exists)
		unlink(path);
	if (!target || !strcmp(before, target))
		return;
	unlink(next);
	if (symlink(target, next) || rename(next, path))
		note("cannot make %s: %m; " PIN_REMEDY, path);
}

static int remove_entry(const char *path, const struct stat *st __unused, int type __unused,
			struct FTW *place __unused)
{
	remove(path);
	return 0;
}

void pins_prune(uint64_t cgroup_id, const char *prefix, const char *keep)
{
	char *path __free = pin_path(cgroup_id, "");
	DIR *dir = opendir(path);
	const struct dirent *entry;

	if (!dir)
		return;
	while ((entry = readdir(dir))) {
		char *doomed __free = pin_path(cgroup_id, entry->d_name);

		if (entry->d_name[0] != '.' && !strncmp(entry->d_name, prefix, strlen(prefix)) &&
		    strcmp(entry->d_name, keep) != 0)
			nftw(doomed, remove_entry, 1, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
	}
	closedir(dir);
}

void pins_sweep(void)
{
	DIR *root = opendir(PIN_ROOT);
	const struct dirent *entry;
	struct farmem_status status;
	uint64_t id;

	if (!root)
		return;
	while ((entry = readdir(root))) {
		if (!parse_number(entry->d_name, &id) || control_status(id, 0, &status) != -ENOENT)
			continue;
		pins_prune(id, "", "");
		unlinkat(dirfd(root), entry->d_name, AT_REMOVEDIR);
	}
	closedir(root);
}

int pin_put(uint64_t cgroup_id, const char *name, int fd)
{
	char *path __free = pin_path(cgroup_id, name);

	unlink(path);
	return bpf_obj_pin(fd, path) ? fail("cannot pin %s: %m", path) : 0;
}

int pin_get(uint64_t cgroup_id, const char *name)
{
	char *path __free = pin_path(cgroup_id, name);

	return bpf_obj_get(path);
}

bool pin_exists(uint64_t cgroup_id, const char *name)
{
	char *path __free = pin_path(cgroup_id, name);

	return !faccessat(AT_FDCWD, path, F_OK, AT_EACCESS | AT_SYMLINK_NOFOLLOW);
}

void pin_remove(uint64_t cgroup_id, const char *name)
{
	char *path __free = pin_path(cgroup_id, name);

	unlink(path);
}

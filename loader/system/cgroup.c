// SPDX-License-Identifier: GPL-2.0
#include "loader/system/cgroup.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <linux/magic.h>
#include <mntent.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "loader/base/report.h"
#include "loader/system/control.h"
#include "loader/system/unit.h"

#define BOOT_UNIFIED "boot with systemd.unified_cgroup_hierarchy=1"

static bool is_cgroup2(const char *path)
{
	struct statfs fs;

	return !statfs(path, &fs) && fs.f_type == CGROUP2_SUPER_MAGIC;
}

/* Returns 1 or 0, or what fail() returned. */
static int lists_memory(const char *dir, const char *file)
{
	char *path __free = format_text("%s/%s", dir, file);
	char line[256];

	if (read_line(AT_FDCWD, path, line, sizeof(line)))
		return fail("cannot read %s: %m", path);
	return has_word(line, "memory");
}

/* Leaves @root empty if cgroup v2 is not mounted. Returns whether cgroup v1 is. */
static bool read_mounts(char root[PATH_MAX])
{
	FILE *mounts = setmntent("/proc/self/mounts", "re");
	const struct mntent *mount;
	bool v1 = false;

	snprintf(root, PATH_MAX, "%s", is_cgroup2(USUAL_CGROUP_ROOT) ? USUAL_CGROUP_ROOT : "");
	if (!mounts) {
		exit_unless_absent("/proc/self/mounts");
		return false;
	}
	while ((mount = getmntent(mounts))) {
		v1 |= !strcmp(mount->mnt_type, "cgroup");
		if (!*root && !strcmp(mount->mnt_type, "cgroup2") && is_cgroup2(mount->mnt_dir))
			snprintf(root, PATH_MAX, "%s", mount->mnt_dir);
	}
	endmntent(mounts);
	return v1;
}

static int find_root(char root[PATH_MAX])
{
	bool v1 = read_mounts(root);
	int listed;

	if (!*root && v1)
		return fail(
			"this machine uses cgroup v1, but farmem needs cgroup v2; " BOOT_UNIFIED);
	if (!*root)
		return fail("no cgroup file system is mounted; mount one with: "
			    "mount -t cgroup2 none " USUAL_CGROUP_ROOT);
	listed = lists_memory(root, "cgroup.controllers");
	if (listed)
		return listed < 0 ? -1 : 0;
	if (v1)
		return fail("this machine uses the hybrid cgroup layout, which keeps the memory "
			    "controller out of cgroup v2; " BOOT_UNIFIED);
	return fail("the kernel's memory controller is disabled; boot without "
		    "cgroup_disable=memory, or with cgroup_enable=memory");
}

const char *cgroup_root(void)
{
	static char root[PATH_MAX];
	static bool found;

	found = found || !find_root(root);
	return found ? root : NULL;
}

int cgroup_check_root(void)
{
	const char *root = cgroup_root();
	int listed = root ? lists_memory(root, "cgroup.subtree_control") : -1;

	if (listed < 0)
		return -1;
	if (!listed)
		return fail("the memory controller is off below the root cgroup; turn it on with: "
			    "echo +memory > %s/cgroup.subtree_control",
			    root);
	return 0;
}

/* Returns false if @path is not a directory below @root. */
static bool open_below(const char *root, const char *path, struct cgroup *cgroup)
{
	size_t len = strlen(root);
	struct stat st;

	if (!realpath(path, cgroup->path)) {
		exit_unless_absent(path);
		return false;
	}
	if (strncmp(cgroup->path, root, len) != 0 ||
	    (cgroup->path[len] && cgroup->path[len] != '/'))
		return false;
	cgroup->fd = open(cgroup->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (cgroup->fd < 0 || fstat(cgroup->fd, &st)) {
		exit_unless_absent(cgroup->path);
		return false;
	}
	cgroup->id = st.st_ino;
	cgroup->name = cgroup->path[len] ? cgroup->path + len : "/";
	return true;
}

/* Lists the cgroups of the unit, without the mount point, and counts them. */
static int search_unit(const char *root, const char *unit, char **found)
{
	char *roots[] = { (char *)root, NULL };
	FTS *tree = allocated(fts_open(roots, FTS_PHYSICAL | FTS_NOCHDIR | FTS_NOSTAT, NULL));
	const FTSENT *entry;
	int count = 0;

	while ((entry = fts_read(tree))) {
		const char *name = entry->fts_name;

		if (entry->fts_info == FTS_DNR || entry->fts_info == FTS_ERR) {
			errno = entry->fts_errno;
			exit_unless_absent(entry->fts_path);
		}
		/* systemd puts an underscore before a name that looks like a cgroup's file. */
		if (entry->fts_info != FTS_D || strcmp(name + (*name == '_'), unit) != 0)
			continue;
		list_append(found, entry->fts_path + strlen(root));
		count++;
	}
	fts_close(tree);
	return count;
}

static int open_unit(const char *root, const char *unit, struct cgroup *cgroup)
{
	char *found __free = NULL;
	char *path __free = NULL;
	char *real __free = unit_resolve(unit);
	int count = search_unit(root, unit, &found) ?: search_unit(root, real, &found);

	if (count > 1)
		return fail("%d cgroups are named '%s'; give the path of one: %s", count, unit,
			    found);
	path = format_text("%s%s", root, found ?: "");
	if (!count || !open_below(root, path, cgroup))
		return fail("no such cgroup: the unit '%s' has none; start it first, or see "
			    "systemd-cgls for the names",
			    unit);
	return 0;
}

static int explain_missing(const char *root, const char *spec)
{
	char *service __free = format_text("%s.service", spec);
	char *found __free = NULL;
	struct stat st;

	if (search_unit(root, service, &found))
		return fail("no such cgroup: '%s'; for the unit, write %s", spec, service);
	if (!stat(spec, &st))
		return fail("'%s' is %s, not a cgroup; give a directory below %s, or a unit's name",
			    spec, S_ISDIR(st.st_mode) ? "an ordinary directory" : "a file", root);
	return fail("no such cgroup: '%s'; give a directory below %s, or a unit's name", spec,
		    root);
}

int cgroup_open(const char *spec, struct cgroup *cgroup)
{
	const char *root = cgroup_root();
	char *below __free = format_text("%s/%s", root ?: "", spec);
	bool is_path = *spec == '/' || *spec == '.';

	cgroup->fd = -1;
	if (!root)
		return -1;
	if ((is_path && open_below(root, spec, cgroup)) || open_below(root, below, cgroup))
		return 0;
	if (strchr(spec, '*'))
		return fail("no such cgroup: '%s'; a pattern works only as the name of a section, "
			    "see farmem.conf(5)",
			    spec);
	if (unit_has_suffix(spec) && !strchr(spec, '/'))
		return open_unit(root, spec, cgroup);
	return explain_missing(root, spec);
}

void cgroup_close(struct cgroup *cgroup)
{
	close_descriptor(&cgroup->fd);
	cgroup->fd = -1;
}

uint64_t cgroup_id_at(const char *path)
{
	const char *root = cgroup_root();
	char *directory __free = format_text("%s%s", root ?: "", path);
	struct stat st;

	return root && !stat(directory, &st) && S_ISDIR(st.st_mode) ? st.st_ino : 0;
}

bool cgroup_go_up(char *path)
{
	*strrchr(path, '/') = '\0';
	return strlen(path) > strlen(cgroup_root());
}

static int check_swap_allowed(const struct cgroup *cgroup)
{
	char *path __free = format_text("%s", cgroup->path);

	do {
		char *file __free = format_text("%s/memory.swap.max", path);
		uint64_t limit;

		if (read_number(AT_FDCWD, file, &limit))
			return fail("cannot read %s: %m%s", file,
				    errno == ENOENT ? "; boot a kernel with swap accounting" : "");
		if (!limit)
			return fail("swap is forbidden to %s, as %s is 0, and far pages count as "
				    "swap; raise it (for a unit: MemorySwapMax=)",
				    cgroup->name, file);
	} while (cgroup_go_up(path));
	return 0;
}

int cgroup_check_usable(const struct cgroup *cgroup)
{
	char *parent __free = format_text("%s", cgroup->path);

	if (!strcmp(cgroup->name, "/"))
		return fail("the root cgroup cannot be attached; choose one below it");
	cgroup_go_up(parent);
	if (faccessat(cgroup->fd, "memory.current", F_OK, 0))
		return fail("the memory controller is off for %s; write +memory to "
			    "%s/cgroup.subtree_control (for a unit: MemoryAccounting=yes)",
			    cgroup->name, parent);
	return check_swap_allowed(cgroup);
}

uint64_t cgroup_memory(const struct cgroup *cgroup)
{
	uint64_t local, swapped;

	if (read_number(cgroup->fd, "memory.current", &local) ||
	    read_number(cgroup->fd, "memory.swap.current", &swapped)) {
		exit_unless_absent(cgroup->path);
		return 0;
	}
	return local + swapped;
}

static int fail_not_attached(const struct cgroup *cgroup)
{
	char *path __free = format_text("%s", cgroup->path);
	struct farmem_status status;
	struct stat st;

	while (cgroup_go_up(path))
		if (!stat(path, &st) && !control_status(st.st_ino, 0, &status))
			return fail_as(EXIT_NOT_ATTACHED,
				       "%s is not attached itself; it is covered by %s",
				       cgroup->name, status.path);
	return fail_as(EXIT_NOT_ATTACHED, "%s is not attached; 'farmemctl status' lists what is",
		       cgroup->name);
}

bool cgroup_is_populated(int events)
{
	char text[256] = "";

	return pread(events, text, sizeof(text) - 1, 0) > 0 && strstr(text, "populated 1");
}

int cgroup_status(const char *spec, unsigned int flags, struct farmem_status *status)
{
	struct cgroup cgroup;

	if (cgroup_open(spec, &cgroup))
		return -1;
	cgroup_close(&cgroup);
	return control_find_attachment(cgroup.id, flags, status) ? 0 : fail_not_attached(&cgroup);
}

// SPDX-License-Identifier: GPL-2.0
#include "loader/attach/marks.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>

#include "loader/base/report.h"
#include "loader/config/config.h"

static char *mark_path(uint64_t cgroup_id, const char *mark)
{
	return format_text(RUN_DIR "/%s-%llu", mark, (unsigned long long)cgroup_id);
}

int mark_put(uint64_t cgroup_id, const char *mark)
{
	char *path __free = mark_path(cgroup_id, mark);

	if (mkdir(path, 0700) && errno != EEXIST)
		return fail("cannot make %s: %m; /run must be writable", path);
	return 0;
}

bool mark_exists(uint64_t cgroup_id, const char *mark)
{
	char *path __free = mark_path(cgroup_id, mark);

	return !faccessat(AT_FDCWD, path, F_OK, AT_EACCESS);
}

void mark_remove(uint64_t cgroup_id, const char *mark)
{
	char *path __free = mark_path(cgroup_id, mark);

	rmdir(path);
}

void mark_detached(uint64_t cgroup_id)
{
	if (!access(APPLIED_PATH, F_OK) && mark_put(cgroup_id, MARK_DETACHED))
		note("a pattern may attach the cgroup again: %s", failure());
}

void marks_clear(const char *mark)
{
	char *pattern __free = format_text(RUN_DIR "/%s-*", mark);
	glob_t found;

	if (glob(pattern, GLOB_NOSORT, NULL, &found))
		return;
	for (size_t i = 0; i < found.gl_pathc; i++)
		rmdir(found.gl_pathv[i]);
	globfree(&found);
}

// SPDX-License-Identifier: GPL-2.0
/* Attaching a unit's cgroup as it starts, by the configuration that is in force. */
#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#include "loader/attach/apply.h"
#include "loader/attach/attach.h"
#include "loader/backends/backend.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/config/config.h"
#include "loader/system/control.h"
#include "loader/system/unit.h"

#define RETRY_SECONDS 5

/* Killed half way, an attach would pass for one that was changed by hand, but for this mark. */
static int attach_marked(const json_t *section, const char *path, const char *mark)
{
	bool resumed = mkdir(mark, 0700);
	int err;

	if (resumed && errno != EEXIST)
		return fail("cannot make %s: %m; /run must be writable", mark);
	err = apply_cgroup(section, path);
	if (!err || !resumed)
		rmdir(mark);
	return err;
}

/* Returns 1 if the backend cannot be made yet: a server may be slower to boot than its clients. */
static int follow_cgroup(const json_t *applied, const json_t *section, const char *path)
{
	char *mark __free = format_text(RUN_DIR "/following-%.240s", strrchr(path, '/') + 1);
	const char *name = get_text(section, "backend");
	json_auto_t *backends = config_backends(applied, *name ? name : DEFAULT_BACKEND);
	struct farmem_backend_info info;
	struct farmem_status status;
	json_t *backend;
	size_t i;

	/* Starting a unit that runs already must not undo what was changed by hand. */
	if (!cgroup_status(path, 0, &status) && access(mark, F_OK))
		return 0;
	if (control_load())
		return -1;
	json_array_foreach(backends, i, backend)
		if (backend_find(get_text(backend, "name"), &info) && apply_backend(backend))
			return 1;
	return attach_marked(section, path, mark);
}

static const json_t *followed_section(const json_t *applied, const char *unit)
{
	const json_t *section = unit_governing_section(applied, unit);

	if (applied && !section)
		record_failure(EXIT_NOT_ATTACHED,
			       "the configuration in force does not attach %s; add it, and run "
			       "'systemctl reload-or-restart farmem'",
			       unit);
	return section;
}

/* Returns 1 to be called again. The configuration may have changed since the last call. */
static int follow_unit(const char *unit, json_t *steps)
{
	json_auto_t *applied = config_read(APPLIED_PATH, true);
	const json_t *section = followed_section(applied, unit);
	json_auto_t *paths = section ? unit_cgroups(unit) : NULL;
	const char *path = json_string_value(json_array_get(paths, 0));
	int err = path ? follow_cgroup(applied, section, path) : 0;

	if (!paths)
		return -1;
	if (!path || access(path, F_OK))
		return add_step(steps, unit, 0, "ended");
	if (err <= 0)
		add_step(steps, unit, err, "attached");
	else
		config_reword_failure();
	return err > 0;
}

static int await_unlocked(const char *unit, unsigned int seconds)
{
	control_close();
	lock_release();
	sleep(seconds);
	return unit_await(unit) ?: lock_take() ?: control_open();
}

int follow_command(const struct args *args)
{
	char *unit __free = unit_or_path(args->words[0]);
	json_auto_t *applied = config_read(APPLIED_PATH, true);
	json_auto_t *steps = json_array();
	int again;

	if (*unit == '/')
		return fail_usage("'%s' is not a unit; give a name such as redis.service",
				  args->words[0]);
	if (!followed_section(applied, unit))
		return -1;
	again = await_unlocked(unit, 0) ?: follow_unit(unit, steps);
	if (again > 0)
		note("%s: %s; trying again every %d s", unit, failure(), RETRY_SECONDS);
	while (again > 0)
		again = await_unlocked(unit, RETRY_SECONDS) ?: follow_unit(unit, steps);
	return again ?: report_steps(steps);
}

// SPDX-License-Identifier: GPL-2.0
#include "loader/attach/follow.h"

#include "loader/attach/apply.h"
#include "loader/attach/attach.h"
#include "loader/attach/marks.h"
#include "loader/backends/backend.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/config/config.h"
#include "loader/config/rules.h"
#include "loader/system/control.h"
#include "loader/system/unit.h"

#define RETRY_SECONDS 5

/* Killed half way, an attach would pass for one that was changed by hand, but for this mark. */
static int attach_marked(const json_t *section, const char *path, uint64_t id)
{
	bool resumed = mark_exists(id, MARK_BEGUN);
	int err;

	if (mark_put(id, MARK_BEGUN))
		return -1;
	err = apply_cgroup(section, path);
	if (!err || !resumed)
		mark_remove(id, MARK_BEGUN);
	return err;
}

bool follow_is_done(uint64_t cgroup_id)
{
	struct farmem_status status;

	return !control_status(cgroup_id, 0, &status) && !mark_exists(cgroup_id, MARK_BEGUN);
}

int follow_cgroup(const json_t *applied, const json_t *section, const char *path)
{
	const char *name = get_text(section, "backend");
	json_auto_t *backends = config_backends(applied, *name ? name : DEFAULT_BACKEND);
	uint64_t id = cgroup_id_at(path);
	struct farmem_backend_info info;
	json_t *backend;
	size_t i;

	/* Starting a unit that runs already must not undo what was changed by hand. */
	if (follow_is_done(id))
		return 0;
	if (control_load())
		return -1;
	json_array_foreach(backends, i, backend)
		if (backend_find(get_text(backend, "name"), &info) && apply_backend(backend))
			return 1;
	return attach_marked(section, path, id);
}

/* @spec is the path of the unit's cgroup, or its name while it has none. */
static const json_t *followed_section(json_t *applied, const char *unit, const char *spec)
{
	struct rules rules __rules = rules_make(applied);
	const json_t *section = rules_find(&rules, spec);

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
	char *path __free = unit_cgroup(unit);
	const json_t *section = followed_section(applied, unit, path ?: unit);
	int err = section && path ? follow_cgroup(applied, section, path) : 0;

	if (!section)
		return -1;
	if (!path || !cgroup_id_at(path))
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

static int follow_named(const char *word)
{
	char *unit __free = unit_or_path(word);
	json_auto_t *applied = config_read(APPLIED_PATH, true);
	json_auto_t *steps = json_array();
	int again;

	if (*unit == '/')
		return fail_usage("'%s' is not a unit; give a name such as redis.service", word);
	if (!followed_section(applied, unit, unit))
		return -1;
	again = await_unlocked(unit, 0) ?: follow_unit(unit, steps);
	if (again > 0)
		note("%s: %s; trying again every %d s", unit, failure(), RETRY_SECONDS);
	while (again > 0)
		again = await_unlocked(unit, RETRY_SECONDS) ?: follow_unit(unit, steps);
	return again ?: report_steps(steps);
}

int follow_command(const struct args *args)
{
	return args->words[0] ? follow_named(args->words[0]) : follower_run();
}

// SPDX-License-Identifier: GPL-2.0
/*
 * Making the machine match the configuration, and undoing that. A section is
 * recorded in APPLIED_PATH before it is applied and until it is undone, so an
 * interrupted command can be repeated. One that fails does not stop the others.
 */
#include <errno.h>
#include <string.h>

#include "loader/attach/apply.h"
#include "loader/attach/attach.h"
#include "loader/attach/follow.h"
#include "loader/attach/marks.h"
#include "loader/backends/backend.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/config/config.h"
#include "loader/config/generator.h"
#include "loader/config/pods.h"
#include "loader/config/rules.h"
#include "loader/policy/policy.h"
#include "loader/system/control.h"
#include "loader/system/unit.h"

/* Notes what became of a backend or cgroup, and returns @err. */
int add_step(json_t *steps, const char *name, int err, const char *outcome)
{
	if (err)
		config_reword_failure();
	json_array_append_new(steps, json_pack("{so,ss,so}", "name", json_text(name), "outcome",
					       err ? "failed" : outcome, "error",
					       err ? json_text(failure()) : json_null()));
	return err;
}

static void print_steps(const json_t *result)
{
	json_t *step;
	size_t i;

	json_array_foreach(json_object_get(result, "steps"), i, step) {
		if (*get_text(step, "error")) {
			note("%s: %s", get_text(step, "name"), get_text(step, "error"));
			continue;
		}
		text_print(stdout, get_text(step, "name"), TEXT_TERMINAL);
		printf(": %s\n", get_text(step, "outcome"));
	}
}

int report_steps(json_t *steps)
{
	bool ok = true;
	json_t *step;
	size_t i;

	json_array_foreach(steps, i, step)
		ok &= !*get_text(step, "error");
	report(json_pack("{sb,sO}", "ok", ok, "steps", steps), print_steps);
	return ok ? 0 : EXIT_FAILED;
}

int apply_backend(const json_t *section)
{
	struct farmem_backend_info info;
	struct args args;

	section_args(section, &args);
	return backend_add(get_text(section, "name"), get_text(section, "spec"), &args, &info);
}

/* What the section leaves out goes back to its default. */
int apply_cgroup(const json_t *section, const char *spec)
{
	struct cgroup cgroup;
	struct args args;
	int err;

	section_args(section, &args);
	args.backend = args.backend ?: DEFAULT_BACKEND;
	args.settings.granularity = args.settings.granularity ?: FARMEM_GRANULARITY_AUTO;
	if (args.local.kind == SIZE_ABSENT)
		cli_set_option(&args, OPT_LOCAL, "max");
	if (!(args.given & OPTION(MOVE_AFTER)))
		args.move_after = FARMEM_MOVE_AFTER_SECONDS;
	if (!(args.given & OPTION(OVERFLOW)))
		args.overflow = true;
	if (args.pressure && !args.controller)
		args.controller = DEFAULT_CONTROLLER;
	args.given |= OPTION(MOVE_AFTER) | OPTION(OVERFLOW) | OPTION(PRESSURE);
	if (cgroup_open(spec, &cgroup))
		return -1;
	err = attach_cgroup(&cgroup, args.policy ?: DEFAULT_POLICY, &args);
	cgroup_close(&cgroup);
	return err;
}

/* Or the default backend would be made in place of one that is declared under its name. */
static int check_backends(const json_t *config, const json_t *section)
{
	const char *list = get_text(section, "backend");
	json_auto_t *declared = config_backends(config, *list ? list : DEFAULT_BACKEND);
	struct farmem_backend_info info;
	json_t *backend;
	size_t i;

	json_array_foreach(declared, i, backend)
		if (backend_find(get_text(backend, "name"), &info))
			return fail("its backend %s could not be made; mend that, and apply again",
				    get_text(backend, "name"));
	return 0;
}

static void report_absence(const struct rules *rules, const json_t *section, json_t *steps)
{
	const char *name = get_text(section, "name");
	bool may_come = *name == '/' || rules_is_pattern(rules, section) || unit_may_exist(name);

	add_step(steps, name, 0, may_come ? "waiting" : "unknown");
	if (!may_come)
		note("no unit %s is installed; check the name, or install it", name);
}

static void apply_attachment(const struct rules *rules, const json_t *section, json_t *steps)
{
	json_auto_t *paths = rules_cgroups(rules, section);
	json_t *item;
	size_t i;

	if (!paths)
		add_step(steps, get_text(section, "name"), -1, NULL);
	else if (!json_array_size(paths))
		report_absence(rules, section, steps);
	json_array_foreach(paths, i, item) {
		const char *path = json_string_value(item);
		char *member __free = unit_or_path(path);
		int err;

		if (rules_find(rules, path) != section)
			continue;
		err = check_backends(rules->config, section) ?: apply_cgroup(section, path);
		/* Among a pattern's many cgroups, some come and go all the time. */
		if (err && rules_is_pattern(rules, section) && !cgroup_id_at(path))
			add_step(steps, member, 0, "ended");
		else
			add_step(steps, member, err, "attached");
	}
}

/* Neither apply nor revert takes --force, so such advice has to name the command that does. */
static int explain_force(int err, const char *command, const char *operand)
{
	if (err && ends_with(failure(), " with --force"))
		return fail("%.*s'farmemctl %s %s --force'",
			    (int)(strlen(failure()) - strlen("--force")), failure(), command,
			    operand);
	return err;
}

static int undo_cgroup(const struct farmem_status *status, const char *name, json_t *steps)
{
	int err;

	/* Its pattern stays in force if another of its cgroups cannot be detached. */
	mark_detached(status->cgroup_id);
	err = explain_force(detach_cgroup(status, false, NULL), "detach", status->path);
	if (!err)
		mark_remove(status->cgroup_id, MARK_DROPPED);
	return add_step(steps, name, err, "detached");
}

/* Detaches the cgroups that @section governed among the @earlier rules, unless they are @kept. */
static int undo_attachment(const struct rules *earlier, const json_t *section,
			   const struct rules *kept, json_t *steps)
{
	json_auto_t *paths = rules_cgroups(earlier, section);
	struct farmem_status status;
	json_t *item;
	size_t i;
	int err = 0;

	json_array_foreach(paths, i, item) {
		const char *path = json_string_value(item);
		char *member __free = unit_or_path(path);

		if (rules_find(earlier, path) == section && !rules_find(kept, path) &&
		    !cgroup_status(path, 0, &status))
			err |= undo_cgroup(&status, member, steps);
	}
	return paths ? err : add_step(steps, get_text(section, "name"), -1, NULL);
}

/* Once a new offload = never is recorded, no section tells that its cgroups were attached. */
static int mark_dropped(json_t *earlier, const struct rules *kept)
{
	struct rules earlier_rules __rules = rules_make(earlier);

	for_each_attachment(status) {
		if (rules_find(kept, status.path))
			mark_remove(status.cgroup_id, MARK_DROPPED);
		else if (rules_find(&earlier_rules, status.path) &&
			 mark_put(status.cgroup_id, MARK_DROPPED))
			return -1;
	}
	return 0;
}

/* Detaches what an earlier command marked so, and could not detach or did not live to. */
static void undo_dropped(const struct rules *earlier, json_t *steps)
{
	for_each_attachment(status) {
		char *name __free = unit_or_path(status.path);

		if (mark_exists(status.cgroup_id, MARK_DROPPED) &&
		    !rules_find(earlier, status.path))
			undo_cgroup(&status, name, steps);
	}
}

static int undo_backend(const char *name, json_t *steps)
{
	struct farmem_backend_info info;

	if (backend_find(name, &info))
		return 0;
	return add_step(steps, name,
			explain_force(backend_remove_reachable(name), "backend remove", name),
			"removed");
}

static bool is_among(const json_t *section, const json_t *config)
{
	const char *name = get_text(section, "name");

	return config_find(config, get_text(section, "section"), name);
}

/* These two undo what was in force and is not @kept, and drop its sections from @applied. */
static void undo_attachments(json_t *applied, json_t *earlier, json_t *kept, json_t *steps)
{
	struct rules earlier_rules __rules = rules_make(earlier);
	struct rules kept_rules __rules = rules_make(kept);

	for (size_t i = json_array_size(earlier); i--;) {
		const json_t *section = json_array_get(earlier, i);

		if (section_is_backend(section))
			continue;
		/* farmem-nri attaches and detaches the cgroups of [pods]. */
		if (section_is_pods(section) ||
		    !undo_attachment(&earlier_rules, section, &kept_rules, steps))
			config_remove(applied, section);
	}
	undo_dropped(&earlier_rules, steps);
}

static void undo_backends(json_t *applied, const json_t *kept, json_t *steps)
{
	backend_sweep();
	for (size_t i = json_array_size(applied); i--;) {
		const json_t *section = json_array_get(applied, i);

		if (section_is_backend(section) && !is_among(section, kept) &&
		    !undo_backend(get_text(section, "name"), steps))
			json_array_remove(applied, i);
	}
}

/* What is still in force from @earlier, and then @config, which so wins between equals. */
static json_t *with_leftovers(const json_t *earlier, json_t *config)
{
	json_t *all = json_array(), *section;
	size_t i;

	json_array_foreach(earlier, i, section)
		if (!is_among(section, config) && !section_is_pods(section))
			json_array_append(all, section);
	json_array_extend(all, config);
	return all;
}

static int record(const json_t *applied)
{
	return config_write(APPLIED_PATH, applied) ?: generator_refresh(applied);
}

int apply_command(const struct args *args)
{
	json_auto_t *config = config_read_checked(args->words[0] ?: CONFIG_PATH, !args->words[0]);
	json_auto_t *earlier = config ? config_read(APPLIED_PATH, true) : NULL;
	json_auto_t *applied = earlier ? with_leftovers(earlier, config) : NULL;
	struct rules rules __rules = rules_make(config);
	json_auto_t *steps = json_array();
	size_t recorded = json_array_size(applied);
	json_t *section;
	size_t i;

	if (!applied || mark_dropped(earlier, &rules) || record(applied))
		return -1;
	marks_clear(MARK_DETACHED);
	json_array_foreach(config, i, section)
		if (section_is_backend(section))
			add_step(steps, get_text(section, "name"), apply_backend(section), "ready");
	json_array_foreach(config, i, section)
		if (section_is_attach(section) && section_offloads(section))
			apply_attachment(&rules, section, steps);
	undo_attachments(applied, earlier, config, steps);
	undo_backends(applied, config, steps);
	if (json_array_size(applied) != recorded && record(applied))
		add_step(steps, APPLIED_PATH, -1, NULL);
	if (rules_watch_any(&rules) && follower_start())
		add_step(steps, "the follower", -1, NULL);
	return report_steps(steps);
}

/* At shutdown, pages that stayed on a declared backend would outlive its network. */
static void detach_others(json_t *applied, bool all, json_t *steps)
{
	struct rules rules __rules = rules_make(applied);

	for_each_attachment(status) {
		json_auto_t *declared = config_backends(applied, status.backend);
		char *name __free = unit_or_path(status.path);

		if ((all || json_array_size(declared)) && !rules_find(&rules, status.path))
			undo_cgroup(&status, name, steps);
	}
}

static void remove_others(const json_t *applied, bool all, json_t *steps)
{
	for_each_backend(info)
		if (!config_find(applied, "backend", info.name) &&
		    (all || (!strcmp(info.name, DEFAULT_BACKEND) && !info.attachments)))
			undo_backend(info.name, steps);
}

static int forget_applied(void)
{
	if (unlink(APPLIED_PATH) && errno != ENOENT)
		return fail("cannot remove it: %m");
	marks_clear(MARK_DETACHED);
	marks_clear(MARK_BEGUN);
	return 0;
}

int revert_command(const struct args *args)
{
	bool all = args->given & OPTION(ALL);
	json_auto_t *earlier = config_read(APPLIED_PATH, true);
	json_auto_t *applied = json_copy(earlier);
	json_auto_t *steps = json_array();

	if (!applied)
		return -1;
	undo_attachments(applied, earlier, NULL, steps);
	detach_others(applied, all, steps);
	undo_backends(applied, NULL, steps);
	remove_others(applied, all, steps);

	if (json_array_size(applied) && config_write(APPLIED_PATH, applied))
		add_step(steps, APPLIED_PATH, -1, NULL);
	if (!json_array_size(applied) && forget_applied())
		add_step(steps, APPLIED_PATH, -1, NULL);
	return report_steps(steps);
}

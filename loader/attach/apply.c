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
#include "loader/backends/backend.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/config/config.h"
#include "loader/config/generator.h"
#include "loader/config/pods.h"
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

static json_t *cgroups_of(const json_t *section)
{
	const char *name = get_text(section, "name");

	/* farmem-nri attaches and detaches the cgroups of [pods]. */
	if (!section_is_attach(section))
		return json_array();
	return *name == '/' ? json_pack("[s]", name) : unit_cgroups(name);
}

/* The name that a section would have for @path, which is one of cgroups_of(). */
static char *name_of(const json_t *section, const json_t *path)
{
	const char *text = json_string_value(path);

	return unit_or_path(*get_text(section, "name") == '/' ? text : strrchr(text, '/'));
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

static void apply_attachment(const json_t *config, const json_t *section, json_t *steps)
{
	const char *name = get_text(section, "name");
	json_auto_t *paths = cgroups_of(section);
	json_t *path;
	size_t i;

	if (!json_array_size(paths))
		add_step(steps, name, paths ? 0 : -1, unit_may_exist(name) ? "waiting" : "unknown");
	if (paths && !json_array_size(paths) && !unit_may_exist(name))
		note("no unit %s is installed; check the name, or install it", name);
	json_array_foreach(paths, i, path) {
		char *member __free = name_of(section, path);

		if (unit_governing_section(config, member) == section)
			add_step(steps, member,
				 check_backends(config, section) ?:
					 apply_cgroup(section, json_string_value(path)),
				 "attached");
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
	int err = explain_force(detach_cgroup(status, false, NULL), "detach", status->path);

	return add_step(steps, name, err, "detached");
}

static int undo_attachment(const json_t *section, const json_t *kept, json_t *steps)
{
	json_auto_t *paths = cgroups_of(section);
	struct farmem_status status;
	json_t *path;
	size_t i;
	int err = 0;

	json_array_foreach(paths, i, path) {
		char *member __free = name_of(section, path);

		if (!unit_governing_section(kept, member) &&
		    !cgroup_status(json_string_value(path), 0, &status))
			err |= undo_cgroup(&status, member, steps);
	}
	return paths ? err : add_step(steps, get_text(section, "name"), -1, NULL);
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

/* Undoes the backends or the attachments of @applied that are not @kept, and drops them. */
static void undo(json_t *applied, const json_t *kept, bool backends, json_t *steps)
{
	if (backends)
		backend_sweep();
	for (size_t i = json_array_size(applied); i--;) {
		const json_t *section = json_array_get(applied, i);

		if (section_is_backend(section) != backends || is_among(section, kept))
			continue;
		if (!(backends ? undo_backend(get_text(section, "name"), steps) :
				 undo_attachment(section, kept, steps)))
			json_array_remove(applied, i);
	}
}

/* @config, and what is still in force from earlier ones. */
static json_t *with_leftovers(json_t *config)
{
	json_auto_t *earlier = config_read(APPLIED_PATH, true);
	json_t *all = earlier ? json_copy(config) : NULL;
	json_t *section;
	size_t i;

	json_array_foreach(earlier, i, section)
		if (!is_among(section, config) && !section_is_pods(section))
			json_array_append(all, section);
	return all;
}

static int record(const json_t *applied)
{
	return config_write(APPLIED_PATH, applied) ?: generator_refresh(applied);
}

int apply_command(const struct args *args)
{
	json_auto_t *config = config_read_checked(args->words[0] ?: CONFIG_PATH, !args->words[0]);
	json_auto_t *applied = config ? with_leftovers(config) : NULL;
	json_auto_t *steps = json_array();
	size_t recorded = json_array_size(applied);
	json_t *section;
	size_t i;

	if (!applied || record(applied))
		return -1;
	json_array_foreach(config, i, section)
		if (section_is_backend(section))
			add_step(steps, get_text(section, "name"), apply_backend(section), "ready");
	json_array_foreach(config, i, section)
		if (section_is_attach(section))
			apply_attachment(config, section, steps);
	undo(applied, config, false, steps);
	undo(applied, config, true, steps);
	if (json_array_size(applied) != recorded && record(applied))
		add_step(steps, APPLIED_PATH, -1, NULL);
	return report_steps(steps);
}

/* At shutdown, pages that stayed on a declared backend would outlive its network. */
static void detach_others(const json_t *applied, bool all, json_t *steps)
{
	for_each_attachment(status) {
		json_auto_t *declared = config_backends(applied, status.backend);
		char *name __free = unit_or_path(status.path);

		if ((all || json_array_size(declared)) && !unit_governing_section(applied, name))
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

int revert_command(const struct args *args)
{
	bool all = args->given & OPTION(ALL);
	json_auto_t *applied = config_read(APPLIED_PATH, true);
	json_auto_t *steps = json_array();

	if (!applied)
		return -1;
	undo(applied, NULL, false, steps);
	detach_others(applied, all, steps);
	undo(applied, NULL, true, steps);
	remove_others(applied, all, steps);

	if (json_array_size(applied) && config_write(APPLIED_PATH, applied))
		add_step(steps, APPLIED_PATH, -1, NULL);
	if (!json_array_size(applied) && unlink(APPLIED_PATH) && errno != ENOENT)
		add_step(steps, APPLIED_PATH, fail("cannot remove it: %m"), NULL);
	return report_steps(steps);
}

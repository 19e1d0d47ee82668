// SPDX-License-Identifier: GPL-2.0
#include "loader/config/save.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#include "loader/backends/backend.h"
#include "loader/base/file.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/config/generator.h"
#include "loader/config/ini.h"
#include "loader/config/rules.h"
#include "loader/monitor/status.h"
#include "loader/policy/policy.h"
#include "loader/system/control.h"
#include "loader/system/pressure.h"
#include "loader/system/unit.h"

static bool opens_as(const char *spec, const char *name)
{
	struct policy policy;
	bool same = !policy_open(spec, &policy) && !strcmp(policy.name, name);

	policy_close(&policy);
	return same;
}

/* The module knows the running policy's name, but not its file. */
static int choose_policy(json_t *section, const json_t *saved, const char *given,
			 const char *running)
{
	char *file __free = given && policy_is_path(given) ? realpath(given, NULL) : NULL;
	const char *earlier = get_text(saved, "policy");

	if (given || !running)
		set_text(section, "policy", file ?: given ?: DEFAULT_POLICY);
	else if (*earlier && opens_as(earlier, running))
		set_text(section, "policy", earlier);
	else if (opens_as(running, running))
		set_text(section, "policy", running);
	else
		return fail("the running policy %s is not a shipped one; give its file", running);
	return 0;
}

/* The same for a controller of one's own. The shipped one goes without saying. */
static int choose_controller(json_t *section, const json_t *saved, const struct args *args,
			     const char *running)
{
	bool stays = !args->controller && *running &&
		     (args->pressure || !(args->given & OPTION(PRESSURE)));
	const char *spec = stays ? get_text(saved, "controller") : args->controller ?: "";
	char *file __free = policy_is_path(spec) ? realpath(spec, NULL) : NULL;
	struct policy controller = { 0 };
	bool same =
		file && !controller_open(file, &controller) && !strcmp(controller.name, running);

	policy_close(&controller);
	if (file && (same || !stays))
		set_text(section, "controller", file);
	else if (stays && strcmp(running, DEFAULT_CONTROLLER) != 0)
		return fail(
			"the running controller %s is not the shipped one; give its file as --controller",
			running);
	return 0;
}

/* Otherwise the next boot would send in the clear what is now encrypted. */
static int check_encryption(const json_t *config, const char *list)
{
	json_auto_t *declared = config_backends(config, list);
	json_t *backend;
	size_t i;

	json_array_foreach(declared, i, backend) {
		const char *name = get_text(backend, "name");
		struct farmem_backend_info info;
		struct args args;

		section_args(backend, &args);
		if (!args.encrypt && !backend_find(name, &info) && info.encrypted)
			return fail("the backend '%s' would not be encrypted after a reboot; first "
				    "add encrypt = yes to [backend %s] in %s",
				    name, name, get_text(backend, "file"));
	}
	return 0;
}

static int choose_backend(json_t *section, const json_t *config, const char *list)
{
	char *name __free = config_undeclared(config, list);

	if (!strcmp(list, DEFAULT_BACKEND))
		return 0;
	if (name)
		return fail("the backend '%s' would be gone after a reboot; first declare it as "
			    "[backend %s] in " CONFIG_PATH,
			    name, name);
	set_text(section, "backend", list);
	return check_encryption(config, list);
}

/* @own is the cgroup's section, or NULL. It stays in its file, which is the one that counts. */
static const char *file_for(const json_t *own)
{
	return own ? get_text(own, "file") : CONFIG_PATH;
}

static int check_writable(const json_t *section, const char *name, const json_t *own)
{
	char *raw __free = section_text(section);
	char *text __free = ini_decode(raw, strlen(raw));
	json_auto_t *read_back = text ? config_parse(text, "--save") : NULL;

	if (!read_back)
		return -1;
	if (!config_find(read_back, "attach", name))
		return fail("the name %s cannot be written in the configuration; rename the cgroup",
			    name);
	if (mkdir(CONFIG_DIR, 0755) && errno != EEXIST)
		return fail("cannot make " CONFIG_DIR ": %m");
	return file_check_writable(file_for(own));
}

json_t *save_prepare(const struct cgroup *cgroup, const struct args *args)
{
	char *name __free = unit_or_path(cgroup->name);
	json_auto_t *config = config_read(CONFIG_PATH, true);
	json_auto_t *section = json_pack("{ss,so}", "section", "attach", "name", json_text(name));
	struct rules rules __rules = rules_make(config);
	const json_t *own = unit_section(config, name);
	const json_t *saved = own ?: rules_find(&rules, cgroup->name);
	struct farmem_status status;
	bool attached = control_find_attachment(cgroup->id, 0, &status);

	if (!config ||
	    choose_policy(section, saved, args->words[1],
			  attached ? status_policy(&status) : NULL) ||
	    choose_controller(section, saved, args, attached ? status.controller.name : "") ||
	    choose_backend(section, config,
			   args->backend    ?:
				   attached ? status.backend :
					      DEFAULT_BACKEND) ||
	    check_writable(section, name, own))
		return NULL;
	if (section_offloads(own))
		json_object_set(section, "offload", json_object_get(own, "offload"));
	if (*name == '/' && !rules_watch_for(&rules, name))
		json_object_set_new(section, "is_unfollowed", json_true());
	if (args->local.kind == SIZE_SHARE)
		set_number(section, "share_of_bytes",
			   attached ? status.local_bytes + status.far_bytes :
				      cgroup_memory(cgroup));
	return json_incref(section);
}

/* Only those that differ, so that the rest follow the policy's defaults through upgrades. */
static int add_parameters(json_t *section, const struct farmem_status *status)
{
	json_auto_t *now = status_describe(status, 0);
	json_auto_t *settings = json_array();
	json_auto_t *defaults = NULL;
	struct policy policy;
	const char *key;
	json_t *value;

	if (!policy_open(get_text(section, "policy"), &policy))
		defaults = params_values(&policy.params);
	policy_close(&policy);
	if (!defaults)
		return -1;
	json_object_foreach(json_object_get(now, "parameters"), key, value) {
		char *text __free = value_text("", value);

		if (!json_equal(value, json_object_get(defaults, key)))
			json_array_append_new(settings, json_sprintf("%s=%s", key, text));
	}
	if (status->granularity != FARMEM_GRANULARITY_AUTO)
		json_array_append_new(
			settings,
			json_sprintf(GRANULARITY_KEY "=%s", granularity_name(status->granularity)));
	return json_object_set(section, "set", settings);
}

/* Likewise. A module of control version 1 has neither setting, and gives zeros. */
static void add_tier_settings(json_t *section, const struct farmem_status *status)
{
	unsigned int seconds = status->move_after_seconds;

	if (seconds && seconds != FARMEM_MOVE_AFTER_SECONDS)
		json_object_set_new(section, "move-after",
				    json_sprintf("%u", seconds == FARMEM_NEVER ? 0 : seconds));
	if (status->overflow == FARMEM_OVERFLOW_OFF)
		set_text(section, "overflow", "no");
}

/* An attachment in force needs its backends there too. */
static int bring_backends(const json_t *section)
{
	json_auto_t *config = config_read(CONFIG_PATH, true);
	json_auto_t *applied = config_read(APPLIED_PATH, true);
	json_auto_t *backends = config_backends(config, get_text(section, "backend"));
	json_t *backend;
	size_t i;

	json_array_foreach(backends, i, backend)
		if (!config_find(applied, "backend", get_text(backend, "name")) &&
		    config_replace(APPLIED_PATH, NULL, backend))
			return -1;
	return 0;
}

/* Of @path and its drop-ins, the last that has a section for @name gets @section in its place. */
static int replace_in(const char *path, const char *name, const json_t *section)
{
	json_auto_t *config = config_read(path, true);
	const json_t *old = unit_section(config, name);

	if (!config)
		return -1;
	return config_replace(old ? get_text(old, "file") : path, old, section);
}

/* From all the files, and the one that counts last, so that no earlier one comes into force. */
static int remove_from(const char *path, const char *name, bool only_check)
{
	json_auto_t *files = config_read_apart(path, true);
	json_t *file;
	size_t i;

	json_array_foreach(files, i, file) {
		const json_t *old = unit_section(file, name);

		if (old && (only_check ? file_check_writable(get_text(old, "file")) :
					 config_replace(get_text(old, "file"), old, NULL)))
			return -1;
	}
	return files ? 0 : -1;
}

static int update(const char *path, const char *name, const json_t *section)
{
	return section ? replace_in(path, name, section) : remove_from(path, name, false);
}

/* Other edits to the file stay unapplied, as their author may not be done. */
static int replace_applied(const char *name, const json_t *section)
{
	json_auto_t *applied = NULL;

	if (access(APPLIED_PATH, F_OK)) {
		if (section && section_offloads(section))
			note("saved, but farmem.service is not running; "
			     "run 'systemctl enable --now farmem'");
		return 0;
	}
	if (bring_backends(section) || update(APPLIED_PATH, name, section))
		return -1;
	applied = config_read(APPLIED_PATH, false);
	return applied ? generator_refresh(applied) : -1;
}

int save_commit(json_t *section, const struct farmem_status *status)
{
	const char *name = get_text(section, "name");
	uint64_t bytes = status->local_limit_bytes;
	/* A share seldom comes out even, and the file is for people. */
	char *local __free = config_size(bytes == SIZE_UNLIMITED ? bytes : bytes >> 20 << 20);
	char *pressure __free = pressure_text(status->pressure_target_ppm);

	if (status->pressure_target_ppm)
		set_text(section, "pressure", pressure);
	if (!status->pressure_target_ppm || bytes != SIZE_UNLIMITED)
		set_text(section, "local", local);
	add_tier_settings(section, status);
	if (add_parameters(section, status) || replace_in(CONFIG_PATH, name, section) ||
	    replace_applied(name, section))
		return fail("%s is attached, but saving that failed: %s", name, failure());
	/* Always, since nothing tells whether a service has finished growing. */
	if (json_object_get(section, "share_of_bytes"))
		note("%s holds %s now, so the share is saved as the fixed size local = %s; if it is "
		     "still growing, repeat this when it has its usual size, or give --local a size",
		     name, size_text(get_number(section, "share_of_bytes")), local);
	if (json_object_get(section, "is_unfollowed"))
		note("%s is not a system unit, so it is attached again only if it exists when the "
		     "configuration is applied; to follow it, add offload = always to its section",
		     name);
	return 0;
}

/* The section that keeps the cgroup out of a pattern, or NULL if it needs none. */
static json_t *make_exception(json_t *config, const char *spec)
{
	char *name __free = unit_or_path(spec);
	json_auto_t *others = json_copy(config);
	struct rules rules __rules = { 0 };
	const json_t *next;

	config_remove(others, unit_section(others, name));
	rules = rules_make(others);
	next = rules_find(&rules, spec);
	if (!next || !rules_is_pattern(&rules, next))
		return NULL;
	return json_pack("{ss,so,ss}", "section", "attach", "name", json_text(name), "offload",
			 "never");
}

int save_exists(const char *spec)
{
	char *name __free = unit_or_path(spec);
	json_auto_t *config = config_read(CONFIG_PATH, true);
	json_auto_t *exception = config ? make_exception(config, spec) : NULL;
	const json_t *own = unit_section(config, name);

	if (!config)
		return -1;
	if (strchr(name, '*') && !cgroup_id_at(name))
		return fail("%s is a pattern; take its section out of the configuration, and run "
			    "'systemctl reload-or-restart farmem'",
			    spec);
	if (!section_offloads(own) || (!own && !exception))
		return 0;
	if (exception)
		return check_writable(exception, name, own) ?: 1;
	return remove_from(CONFIG_PATH, name, true) ?: 1;
}

int save_forget(const char *spec)
{
	char *name __free = unit_or_path(spec);
	json_auto_t *config = config_read(CONFIG_PATH, true);
	json_auto_t *exception = config ? make_exception(config, spec) : NULL;

	/* The file last, as it tells a repeated command that there is work left. */
	return !config				? -1 :
	       replace_applied(name, exception) ?:
						  update(CONFIG_PATH, name, exception);
}

// SPDX-License-Identifier: GPL-2.0
/* What can be said against a configuration before it is applied, and the config command. */
#include <fcntl.h>
#include <string.h>

#include "common/keyfile.h"
#include "loader/backends/backend.h"
#include "loader/backends/tiers.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/config/config.h"
#include "loader/config/pods.h"
#include "loader/config/rules.h"
#include "loader/policy/policy.h"
#include "loader/system/unit.h"

/* section_check() passes copies of a section. */
static bool is_same(const json_t *section, const json_t *other)
{
	return get_number(section, "line") == get_number(other, "line") &&
	       !strcmp(get_text(section, "file"), get_text(other, "file"));
}

static const struct backend_kind *kind_of(const json_t *section)
{
	const char *target;

	return backend_parse_spec(get_text(section, "spec"), &target);
}

static bool is_node(const char *name, const void *config)
{
	const json_t *section = config_find(config, "backend", name);

	return section && kind_of(section) == &node_backend;
}

static int check_declared(const json_t *config, const char *list)
{
	char *undeclared __free = config_undeclared(config, list);

	if (undeclared)
		return fail("the backend '%s' is not declared; add a section [backend %s]",
			    undeclared, undeclared);
	return 0;
}

int config_check_tiers(const json_t *config, const char *list)
{
	return check_declared(config, list) ?: tiers_check_order(list, is_node, config);
}

static int check_controller(const struct args *args)
{
	struct policy controller;
	int err = controller_open(args->controller, &controller);

	policy_close(&controller);
	if (!err && !args->pressure && !strcmp(args->controller, DEFAULT_CONTROLLER))
		return fail("the controller %s needs a target; give --pressure too",
			    args->controller);
	return err;
}

static int check_settings(const json_t *config, const json_t *section)
{
	struct policy policy;
	struct args args;
	int err;

	section_args(section, &args);
	if ((args.backend && config_check_tiers(config, args.backend)) ||
	    (args.controller && check_controller(&args)))
		return -1;
	err = policy_open(args.policy ?: DEFAULT_POLICY, &policy) ?:
		      params_apply(&policy.params, &args.settings, policy.name);
	policy_close(&policy);
	return err;
}

static int check_attachment(const json_t *config, const json_t *section)
{
	const json_t *first = unit_section(config, get_text(section, "name"));
	char *place __free = section_place(first);

	if (!is_same(first, section))
		return fail("%s is another name of %s, at %s; keep one section for it",
			    get_text(section, "name"), get_text(first, "name"), place);
	return check_settings(config, section);
}

static int check_pods(const json_t *config, const json_t *section)
{
	json_auto_t *policies = backend_names(get_text(section, "allow-policies"));
	json_auto_t *rules = pods_rules(config, section);
	json_t *name;
	size_t i;

	json_array_foreach(policies, i, name)
		if (pods_check_policy(json_string_value(name)))
			return -1;
	return check_declared(config, get_text(section, "allow-backends")) ?:
		       check_settings(config, rules);
}

/* Whether the backends that are declared above it leave a place for this one. */
static int check_place(const json_t *config, const json_t *section)
{
	bool exclusive = kind_of(section) == &block_backend || kind_of(section) == &file_backend ||
			 kind_of(section) == &node_backend;
	const char *spec = get_text(section, "spec");
	size_t i, above = 0;
	json_t *other;

	json_array_foreach(config, i, other) {
		if (is_same(other, section))
			break;
		if (exclusive && !strcmp(get_text(other, "spec"), spec))
			return fail("%s is the backend '%s' already; use that one", spec,
				    get_text(other, "name"));
		above += section_is_backend(other);
	}
	if (above >= FARMEM_MAX_BACKENDS)
		return fail("there are over %d backends; remove one", FARMEM_MAX_BACKENDS);
	return 0;
}

/* The key may be on a file system that is mounted later, or be readable by root alone. */
static bool is_out_of_reach(const char *key)
{
	return faccessat(AT_FDCWD, key, R_OK, AT_EACCESS);
}

static int check_key(const char *path)
{
	char problem[KEYFILE_ERROR_LEN];
	struct keyfile key;

	if (keyfile_read(path, &key, problem))
		return fail("%s", problem);
	keyfile_wipe(&key);
	return 0;
}

static int check_backend(const json_t *config, const json_t *section)
{
	struct args args;

	section_args(section, &args);
	if (backend_check_spec(get_text(section, "spec"), &args) || check_place(config, section))
		return -1;
	return args.key && !is_out_of_reach(args.key) ? check_key(args.key) : 0;
}

static int check_section(const json_t *config, const json_t *section)
{
	if (section_is_backend(section))
		return check_backend(config, section);
	return (section_is_pods(section) ? check_pods : check_attachment)(config, section);
}

json_t *config_read_checked(const char *path, bool optional)
{
	json_auto_t *config = config_read(path, optional);
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section) {
		unsigned long long line = section_check(config, section, check_section);

		if (line)
			return config_fail(get_text(section, "file"), line);
	}
	return json_incref(config);
}

/* With drop-ins, each section says where it is from. */
static void print_config(const json_t *config, const char *path)
{
	char *head __free = config_text(NULL);
	char *main_file __free = text_escape(path, TEXT_JSON);
	bool has_drop_ins = false;
	json_t *section;
	size_t i;

	json_array_foreach(config, i, section)
		has_drop_ins |= strcmp(get_text(section, "file"), main_file) != 0;
	fputs(head, stdout);
	json_array_foreach(config, i, section) {
		char *text __free = section_text(section);
		char *origin __free = section_place(section);

		if (json_object_get(section, "replaces"))
			text_append(&origin, ", in place of %s", get_text(section, "replaces"));
		if (has_drop_ins) {
			fputs("\n# ", stdout);
			text_print(stdout, origin, TEXT_TERMINAL);
		}
		printf("\n%s", text);
	}
}

int config_command(const struct args *args)
{
	const char *path = args->words[0] ?: CONFIG_PATH;
	json_t *config = config_read_checked(path, !args->words[0]);
	json_t *section;
	size_t i;

	if (!config)
		return -1;
	json_array_foreach(config, i, section) {
		const char *key = get_text(section, "key");

		if (*key && is_out_of_reach(key))
			note("%s:%llu: cannot check the key file %s: %m; apply will need it",
			     get_text(section, "file"), section_line(section, "key", 0), key);
		json_object_del(section, "lines");
	}
	if (!json_output)
		print_config(config, path);
	return report(json_pack("{si,so}", "format", CONFIG_FORMAT, "sections", config), NULL);
}

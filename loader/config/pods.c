// SPDX-License-Identifier: GPL-2.0
#include "loader/config/pods.h"

#include <string.h>

#include "loader/backends/backend.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/config/config.h"
#include "loader/config/ini.h"
#include "loader/policy/policy.h"
#include "loader/system/pressure.h"

bool section_is_pods(const json_t *section)
{
	return !strcmp(get_text(section, "section"), "pods");
}

static int check_choice(const char *what, char *text, const char *const *choices)
{
	char *list __free = NULL;

	for (ini_lower(text); *choices; choices++) {
		if (!strcmp(text, *choices))
			return 0;
		list_append(&list, *choices);
	}
	return fail("unknown %s '%s'; choose from: %s", what, text, list);
}

int pods_check_class(char *name)
{
	static const char *const classes[] = { "default", "guaranteed", "burstable", "besteffort",
					       NULL };

	return check_choice("class of pods", name, classes);
}

/* The result of a spell(), for text that is refused. */
static char *refuse(const char *text, const char *why)
{
	record_failure(EXIT_FAILED, "bad value '%s': %s", text, why);
	return NULL;
}

char *pods_spell_offload(char *text, const struct args *args __unused)
{
	static const char *const choices[] = { "annotated", "always", "never", NULL };

	return check_choice("value", text, choices) ? NULL : format_text("%s", text);
}

char *pods_spell_names(char *text, const struct args *args __unused)
{
	json_auto_t *names = backend_names(ini_lower(text));
	char *list;
	json_t *name;
	size_t i;

	if (!json_array_size(names))
		return refuse(text, "give names, with commas between them");
	list = format_text("%s", "");
	json_array_foreach(names, i, name)
		text_append(&list, "%s%s", i ? "," : "", json_string_value(name));
	return list;
}

char *pods_spell_pressure(char *text, const struct args *args __unused)
{
	unsigned int ppm;
	const char *why = pressure_parse(text, &ppm);

	return why ? refuse(text, why) : pressure_text(ppm);
}

char *pods_spell_size(char *text, const struct args *args __unused)
{
	struct size size;
	const char *why = size_parse(text, &size);

	if (why)
		return refuse(text, why);
	if (size.kind == SIZE_SHARE)
		return format_text("%g%%", (double)size.value * 100 / SIZE_WHOLE);
	return config_size(size_resolve(&size, 0));
}

/* Unlike a unit, a pod has something to take a share of as it starts: its memory limit. */
char *pods_spell_local(char *text, const struct args *args)
{
	if (args->local.kind == SIZE_SHARE ||
	    size_resolve(&args->local, 0) >= FARMEM_MIN_LOCAL_BYTES)
		return pods_spell_size(text, args);
	record_failure(EXIT_FAILED, "%s is too small to run in; give at least %s", text,
		       size_text(FARMEM_MIN_LOCAL_BYTES));
	return NULL;
}

json_t *pods_override(const json_t *rules, const json_t *section)
{
	json_t *merged = json_deep_copy(rules) ?: json_object();
	json_auto_t *keys = json_deep_copy(section);
	const char *policy = get_text(section, "policy");

	/* Parameters belong to one policy, and a controller to a target. */
	if (*policy && strcmp(policy, *get_text(rules, "policy") ? get_text(rules, "policy") :
								   DEFAULT_POLICY) != 0)
		json_object_del(merged, "set");
	if (!strcmp(get_text(section, "pressure"), "off"))
		json_object_del(merged, "controller");
	json_object_update(merged, keys);
	return merged;
}

json_t *pods_rules(const json_t *config, const json_t *section)
{
	const json_t *common = config_find(config, "pods", "default");

	return pods_override(strcmp(get_text(section, "name"), "default") ? common : NULL, section);
}

int pods_check_policy(const char *name)
{
	json_auto_t *installed = policy_names();
	char *choices __free = NULL;
	json_t *choice;
	size_t i;

	json_array_append_new(installed, json_string(BUILTIN_POLICY));
	json_array_foreach(installed, i, choice) {
		if (!strcmp(json_string_value(choice), name))
			return 0;
		list_append(&choices, json_string_value(choice));
	}
	return fail("no policy '%s' is installed; choose from: %s", name, choices);
}

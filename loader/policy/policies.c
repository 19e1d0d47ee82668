// SPDX-License-Identifier: GPL-2.0
#include "loader/base/report.h"
#include "loader/base/table.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/policy/policy.h"

static json_t *describe_policy(const char *spec)
{
	json_t *object = NULL;
	struct policy policy;

	if (!policy_open(spec, &policy)) {
		object = json_object();
		set_text(object, "name", policy.name);
		set_text(object, "description", policy.description);
		json_object_set_new(object, "path",
				    policy.path ? json_text(policy.path) : json_null());
		json_object_set_new(object, "parameters", params_describe(&policy.params));
	}
	policy_close(&policy);
	return object;
}

static char *values_of(const json_t *parameter)
{
	const json_t *choices = json_object_get(parameter, "choices");
	char *names = NULL;
	json_t *choice;
	size_t i;

	if (json_object_get(parameter, "min"))
		return format_text("%lld to %lld", (long long)get_number(parameter, "min"),
				   (long long)get_number(parameter, "max"));
	json_array_foreach(choices, i, choice)
		list_append(&names, json_string_value(choice));
	return names ?: format_text("true, false");
}

static void print_policy(const json_t *policy)
{
	static const struct column columns[] = {
		{ "PARAMETER", "name" },
		{ "DEFAULT", "default" },
		{ "VALUES", "values" },
		{ "MEANING", "description" },
		{ 0 },
	};
	json_auto_t *rows = json_deep_copy(json_object_get(policy, "parameters"));
	json_t *row;
	size_t i;

	json_array_foreach(rows, i, row) {
		char *values __free = values_of(row);

		set_text(row, "values", values);
	}
	printf("%s: ", get_text(policy, "name"));
	text_print(stdout, get_text(policy, "description"), TEXT_TERMINAL);
	puts("\n");
	table_print(columns, rows, "It has no parameters.");
}

static void print_policies(const json_t *policies)
{
	static const struct column columns[] = {
		{ "POLICY", "name" },
		{ "DESCRIPTION", "description" },
		{ 0 },
	};

	table_print(columns, policies, "No policy is installed.");
	puts("\nThe default is " DEFAULT_POLICY
	     ". 'farmemctl policies POLICY' shows the parameters.");
}

int policies_command(const struct args *args)
{
	json_auto_t *names = policy_names();
	json_t *policies, *name;
	size_t i;

	if (args->words[0]) {
		json_t *policy = describe_policy(args->words[0]);

		return policy ? report(policy, print_policy) : -1;
	}
	policies = json_array();
	json_array_foreach(names, i, name)
		if (json_array_append_new(policies, describe_policy(json_string_value(name))))
			note("%s", failure());
	return report(policies, print_policies);
}

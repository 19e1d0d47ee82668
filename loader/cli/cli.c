// SPDX-License-Identifier: GPL-2.0
/* Not getopt_long(): it takes abbreviations, which a later option would break. */
#include "loader/cli/cli.h"

#include <string.h>

#include "loader/base/report.h"
#include "loader/system/pressure.h"

struct parser {
	char **next;
	struct args *args;
	char name[64]; /* the words of the command so far */
	unsigned int nr_words;
};

/* The part of @name after the words in @group, or NULL if it starts otherwise. */
static const char *after_group(const char *name, const char *group)
{
	size_t len = strlen(group);

	if (!len)
		return name;
	return !strncmp(name, group, len) && name[len] == ' ' ? name + len + 1 : NULL;
}

static char *command_choices(const char *group)
{
	char *choices = NULL;

	for (const struct command *command = commands; command->name; command++)
		if (after_group(command->name, group))
			list_append(&choices, command->name);
	return choices;
}

static int parse_command_word(struct parser *parser, const char *word)
{
	const char *space = *parser->name ? " " : "";
	char *name __free = format_text("%s%s%s", parser->name, space, word);
	char *below __free = command_choices(name);
	char *choices __free = command_choices(parser->name);

	for (const struct command *command = commands; command->name; command++)
		if (!strcmp(command->name, name))
			parser->args->command = command;
	if (!parser->args->command && (!*word || !below))
		return fail_usage("unknown command '%s'; choose from: %s", name, choices);
	snprintf(parser->name, sizeof(parser->name), "%s", name);
	return 0;
}

static int parse_operand(struct parser *parser, const char *word)
{
	const struct command *command = parser->args->command;

	if (!command && !*parser->name && !strcmp(word, "help")) {
		parser->args->given |= OPTION(HELP);
		return 0;
	}
	if (!command)
		return parse_command_word(parser, word);
	if (parser->nr_words == command->max_words)
		return fail_usage("unexpected '%s'; the form is: farmemctl %s%s%s", word,
				  command->name, *command->operands ? " " : "", command->operands);
	if (!*word)
		return fail_usage("an operand is empty; the form is: farmemctl %s %s",
				  command->name, command->operands);
	parser->args->words[parser->nr_words++] = word;
	return 0;
}

static int add_setting(struct settings *settings, const char *text)
{
	const char *equals = strchr(text, '=');
	int taken = granularity_parse(text, &settings->granularity);

	if (taken)
		return taken < 0 ? -1 : 0;
	if (!equals || equals == text)
		return fail_usage(
			"--set '%s' is not KEY=VALUE; 'farmemctl policies' lists the keys", text);
	if (settings->nr == MAX_SETTINGS)
		return fail_usage("--set is given more than %d times", MAX_SETTINGS);
	settings->items[settings->nr++] = text;
	return 0;
}

static int set_number(const struct option_row *option, const char *text, unsigned int *field)
{
	uint64_t number;

	if (!parse_number(text, &number) || number < option->min || number > option->max)
		return fail_usage("bad --%s '%s'; give a whole number from %u to %u", option->name,
				  text, option->min, option->max);
	*field = number;
	return 0;
}

static void *field_of(struct args *args, const struct option_row *option)
{
	return (char *)args + option->offset;
}

static int set_value(const struct option_row *option, const char *text, struct args *args)
{
	void *field = field_of(args, option);
	const char *why = NULL;

	switch (option->type) {
	case TYPE_FLAG:
		return fail_usage("--%s takes no value", option->name);
	case TYPE_SWITCH:
		why = parse_switch(text, field) ? NULL : "write yes or no";
		break;
	case TYPE_TEXT:
		*(const char **)field = text;
		why = *text ? NULL : "it is empty";
		break;
	case TYPE_NUMBER:
		return set_number(option, text, field);
	case TYPE_BYTES:
		why = size_parse_bytes(text, field);
		break;
	case TYPE_SIZE:
		why = size_parse(text, field);
		break;
	case TYPE_PRESSURE:
		why = pressure_parse(text, field);
		break;
	case TYPE_SETTING:
		return add_setting(field, text);
	}
	return why ? fail_usage("bad --%s '%s': %s", option->name, text, why) : 0;
}

int cli_set_option(struct args *args, enum option_id id, const char *text)
{
	args->given |= 1U << id;
	return set_value(&options[id], text, args);
}

static bool names_option(const char *word, const struct option_row *option)
{
	size_t len = strlen(option->name);

	if (word[1] != '-')
		return word[1] == option->letter && !word[2];
	return !strncmp(word + 2, option->name, len) && (!word[2 + len] || word[2 + len] == '=');
}

static const struct option_row *find_option(const struct command *command, const char *word)
{
	unsigned int allowed = COMMON_OPTIONS | (command ? command->options : 0);
	char *choices __free = NULL;

	for (int id = 0; id < NR_OPTIONS; id++) {
		char *name __free = format_text("--%s", options[id].name);

		if (!(allowed & 1U << id))
			continue;
		if (names_option(word, &options[id]))
			return &options[id];
		list_append(&choices, name);
	}
	record_failure(EXIT_USAGE, "unknown option '%s' %s %s; choose from: %s", word,
		       command ? "for" : "before", command ? command->name : "the command",
		       choices);
	return NULL;
}

static int parse_option(struct parser *parser, const char *word)
{
	const struct option_row *option = find_option(parser->args->command, word);
	const char *equals = strchr(word, '=');
	unsigned int bit;

	if (!option)
		return -1;
	bit = 1U << (option - options);
	if (parser->args->given & bit && option->type != TYPE_FLAG && option->type != TYPE_SETTING)
		return fail_usage("--%s is given twice; give it once", option->name);
	parser->args->given |= bit;

	if (equals)
		return set_value(option, equals + 1, parser->args);
	if (option->type == TYPE_FLAG)
		return 0;
	if (!option->value)
		return set_value(option, "yes", parser->args);
	if (!*parser->next || !strncmp(*parser->next, "--", 2))
		return fail_usage("--%s needs a value: --%s %s", option->name, option->name,
				  option->value);
	return set_value(option, *parser->next++, parser->args);
}

static int check_complete(const struct parser *parser)
{
	const struct args *args = parser->args;
	const struct command *command = args->command;
	char *choices __free = command_choices(parser->name);

	if (args->given & (OPTION(HELP) | OPTION(VERSION)))
		return 0;
	if (!command)
		return fail_usage("a command is missing; see --help, or choose from: %s", choices);
	if (parser->nr_words < command->min_words || (command->takes_program && !args->program))
		return fail_usage("an operand is missing; the form is: farmemctl %s %s",
				  command->name, command->operands);
	return 0;
}

static int parse_words(struct parser *parser)
{
	struct args *args = parser->args;
	bool options_ended = false;

	while (*parser->next && !args->program) {
		const char *word = *parser->next++;
		int err = 0;

		if (!options_ended && !strcmp(word, "--"))
			options_ended = true;
		else if (!options_ended && word[0] == '-' && word[1])
			err = parse_option(parser, word);
		else if (args->command && args->command->takes_program)
			args->program = parser->next - 1;
		else
			err = parse_operand(parser, word);
		if (err)
			return err;
	}
	return check_complete(parser);
}

int cli_parse(char **argv, struct args *args)
{
	struct parser parser = { .next = argv, .args = args };

	*args = (struct args){ 0 };
	for (int id = 0; id < NR_OPTIONS; id++)
		if (options[id].type == TYPE_NUMBER)
			*(unsigned int *)field_of(args, &options[id]) = options[id].preset;
	if (!parse_words(&parser))
		return 0;

	/* The error is owed in JSON even if it comes before the option. */
	for (; *argv && strcmp(*argv, "--") != 0; argv++)
		if (!strcmp(*argv, "--json"))
			args->given |= OPTION(JSON);
	return -1;
}

/* SPDX-License-Identifier: GPL-2.0 */
/* The command line. The tables in commands.c drive the parser and the help. */
#ifndef FARMEMCTL_CLI_H
#define FARMEMCTL_CLI_H

#include <stdbool.h>
#include <stddef.h>

#include "common/size.h"
#include "loader/cli/granularity.h"
#include "loader/system/privilege.h"

#define MAX_WORDS 64
#define MAX_SETTINGS 64

enum option_id {
	OPT_POLICY,
	OPT_PRESSURE,
	OPT_CONTROLLER,
	OPT_LOCAL,
	OPT_BACKEND,
	OPT_MOVE_AFTER,
	OPT_OVERFLOW,
	OPT_SET,
	OPT_SAVE,
	OPT_SIZE,
	OPT_WRITE_LIMIT,
	OPT_KEY,
	OPT_COPIES,
	OPT_TIMEOUT,
	OPT_ENCRYPT,
	OPT_TOS,
	OPT_FORCE,
	OPT_ALL,
	OPT_FAULT_RATE,
	OPT_SVG,
	OPT_INTERVAL,
	OPT_COUNT,
	OPT_SECONDS,
	OPT_JSON,
	OPT_VERBOSE,
	OPT_HELP,
	OPT_VERSION,
	NR_OPTIONS,
};

#define OPTION(id) (1U << OPT_##id)
#define COMMON_OPTIONS (OPTION(JSON) | OPTION(VERBOSE) | OPTION(HELP) | OPTION(VERSION))

struct settings {
	const char *items[MAX_SETTINGS]; /* each is KEY=VALUE */
	unsigned int nr;
	enum farmem_granularity granularity; /* not among the items, which are the policy's */
};

/* What was not given is zero, or has the default from the option's row. */
struct args {
	const struct command *command;
	const char *words[MAX_WORDS]; /* the operands, after the command's name */
	char **program; /* for run */
	unsigned int given; /* OPTION() bits */

	const char *policy;
	unsigned int pressure; /* in millionths; 0 for off */
	const char *controller;
	struct size local;
	const char *backend;
	unsigned int move_after; /* seconds; 0 for never */
	bool overflow;
	struct settings settings;
	uint64_t size;
	uint64_t write_limit;
	const char *key;
	unsigned int copies;
	unsigned int timeout; /* seconds */
	bool encrypt;
	unsigned int tos;
	unsigned int fault_rate;
	const char *svg;
	unsigned int interval;
	unsigned int count;
	unsigned int seconds;
};

enum option_type {
	TYPE_FLAG, /* only a bit in @given */
	TYPE_SWITCH, /* if its row names no value, the option alone means yes */
	TYPE_TEXT,
	TYPE_NUMBER,
	TYPE_BYTES,
	TYPE_SIZE,
	TYPE_PRESSURE,
	TYPE_SETTING,
};

struct option_row {
	const char *name;
	char letter;
	const char *value; /* its name in the help */
	enum option_type type;
	size_t offset; /* in struct args */
	unsigned int min, max, preset; /* of a number */
	const char *help;
};

struct command {
	const char *name; /* one word or two */
	const char *operands;
	unsigned int min_words, max_words;
	bool takes_program;
	unsigned int options;
	enum access access;
	/* Returns the exit status, or what fail() returned. */
	int (*run)(const struct args *args);
	const char *summary;
	const char *details;
	const char *examples[5];
};

extern const struct option_row options[NR_OPTIONS];
extern const struct command commands[]; /* ends with an empty row */

/* With --help or --version, @args->command may be NULL and operands are not counted. */
int cli_parse(char **argv, struct args *args);

/* As if the option had been given. @args borrows @text. */
int cli_set_option(struct args *args, enum option_id id, const char *text);

void help_print(const struct command *command);

#endif

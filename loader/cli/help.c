// SPDX-License-Identifier: GPL-2.0
#include <stdio.h>

#include "loader/base/util.h"
#include "loader/cli/cli.h"

static const char terms[] =
	"  CGROUP  a path, with or without the mount point, or a systemd unit's name\n"
	"  POLICY  a shipped policy's name, the path of a .bpf.o, or builtin\n"
	"  PERCENT a share of the time, such as 0.1%\n"
	"  UNIT    a unit of the system's systemd, such as redis.service\n"
	"  SIZE    such as 512M or 1.5G, in powers of 1024\n";

static void print_options(unsigned int wanted)
{
	puts("\nOptions:");
	for (int id = 0; id < NR_OPTIONS; id++) {
		const struct option_row *option = &options[id];
		char *form __free = format_text("--%s %s", option->name, option->value ?: "");

		if (!(wanted & 1U << id))
			continue;
		if (option->letter)
			printf("  -%c, ", option->letter);
		else
			printf("      ");
		printf("%-20s %s", form, option->help);
		if (option->preset)
			printf(" (default %u)", option->preset);
		putchar('\n');
	}
}

static void print_overview(void)
{
	const struct command *command;

	puts("Usage: farmemctl COMMAND [OPTION]...\n\n"
	     "Moves a cgroup's cold memory to a far tier, under a BPF policy.\n\nCommands:");
	for (command = commands; command->name; command++)
		printf("  %-24s %s\n", command->name, command->summary);
	print_options(COMMON_OPTIONS);
	printf("\nTerms:\n%s\nExamples:\n", terms);
	for (command = commands; command->name; command++)
		printf("  farmemctl %s\n", command->examples[0]);
	puts("\nExit status: 0 done, 1 failed, 2 usage, 3 not attached.\n"
	     "'farmemctl COMMAND --help' says more.");
}

void help_print(const struct command *command)
{
	if (!command) {
		print_overview();
		return;
	}
	printf("Usage: farmemctl %s [OPTION]...%s%s\n\n%s\n", command->name,
	       *command->operands ? " " : "", command->operands,
	       command->details ?: command->summary);
	print_options(command->options | COMMON_OPTIONS);
	puts("\nExamples:");
	for (size_t i = 0; i < ARRAY_SIZE(command->examples) && command->examples[i]; i++)
		printf("  farmemctl %s\n", command->examples[i]);
}

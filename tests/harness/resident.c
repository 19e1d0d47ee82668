// SPDX-License-Identifier: GPL-2.0
/*
 * farmemctl, started once for many commands. An emulated guest takes several
 * times longer to start the program than to carry most commands out.
 *
 * Each message on standard input is a command line, with a NUL after each word.
 * The answer is one byte, its exit status. The module's device is closed between
 * commands, so this process never keeps rmmod from working.
 */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "loader/base/report.h"
#include "loader/cli/cli.h"
#include "loader/monitor/status.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"

#define MAX_ARGUMENTS 256
#define IDLE_POLL_US 10000

/* The linker's --wrap=main starts the program at the second, and keeps the first for us. */
int __real_main(int argc, char **argv);
int __wrap_main(void);

/* Reports the status from a moment when none of the cgroup's workers had anything left to do. */
static int await_idle(const struct args *args)
{
	const unsigned int flags = FARMEM_STATUS_SCAN | FARMEM_STATUS_IDLE;
	struct farmem_status status;
	int err;

	if (cgroup_status(args->words[0], 0, &status))
		return -1;
	while ((err = control_status(status.cgroup_id, flags, &status)) == -EBUSY)
		usleep(IDLE_POLL_US);
	if (err)
		return fail("no status: %s", strerror(-err));
	return report(status_describe(&status, args->fault_rate), NULL);
}

/* Tests poll with these commands, and even a fork would cost more than they do. */
static bool is_poll(int count, char **words)
{
	return count > 2 && !strcmp(words[count - 1], "--json") &&
	       (!strcmp(words[1], "status") ||
		(!strcmp(words[1], "backend") && !strcmp(words[2], "list")));
}

/* @instead, unless it is NULL, runs in place of the command that @words name. */
static int run_here(char **words, int (*instead)(const struct args *args))
{
	struct args args;
	int status;

	json_output = true;
	status = cli_parse(words, &args) ?: control_open() ?: (instead ?: args.command->run)(&args);
	control_close();
	if (status < 0)
		status = report_failure();
	fflush(stdout);
	return status;
}

/* The others drop capabilities, and leave it to their exit to clean up. */
static int run_forked(int count, char **words)
{
	pid_t child = fork();
	int status;

	if (!child)
		exit(__real_main(count, words));
	if (child < 0 || waitpid(child, &status, 0) < 0)
		abort();
	return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

static int run_line(char *line, size_t length)
{
	char *words[MAX_ARGUMENTS + 1] = { "farmemctl" };
	int count = 1;

	for (char *word = line; word < line + length; word += strlen(word) + 1) {
		if (count == MAX_ARGUMENTS)
			abort();
		words[count++] = word;
	}
	/* "await-idle" goes before the words of a status command. */
	if (!strcmp(line, "await-idle"))
		return run_here(words + 2, await_idle);
	return is_poll(count, words) ? run_here(words + 1, NULL) : run_forked(count, words);
}

int __wrap_main(void)
{
	static char line[65536];
	ssize_t length;

	while ((length = read(STDIN_FILENO, line, sizeof(line) - 1)) > 0) {
		unsigned char status = run_line(line, length);

		if (write(STDIN_FILENO, &status, 1) != 1)
			return 1;
	}
	return 0;
}

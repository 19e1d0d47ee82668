// SPDX-License-Identifier: GPL-2.0
#include <bpf/libbpf.h>
#include <errno.h>
#include <jansson.h>
#include <string.h>

#include "loader/base/lock.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/cli.h"
#include "loader/config/generator.h"
#include "loader/policy/policy.h"
#include "loader/system/control.h"
#include "loader/system/privilege.h"

static void print_version(const json_t *versions)
{
	const char *module = get_text(versions, "module");

	printf("farmemctl %s\nmodule %s\npolicy ABI %llu\nlibbpf %s\n",
	       get_text(versions, "farmemctl"), *module ? module : "not loaded",
	       get_number(versions, "policy_abi"), get_text(versions, "libbpf"));
}

static int show_version(void)
{
	char *libbpf __free = format_text("%u.%u", libbpf_major_version(), libbpf_minor_version());
	char module[FARMEM_NAME_LEN];

	return report(json_pack("{ss,ss?,si,si,ss}", "farmemctl", FARMEM_RELEASE, "module",
				control_release(module) ? module : NULL, "policy_abi",
				policy_abi_version(), "control", FARMEM_CONTROL_VERSION, "libbpf",
				libbpf),
		      print_version);
}

static int run_locked(const struct args *args)
{
	int status;

	if (lock_take())
		return -1;
	status = control_open() ?: args->command->run(args);
	lock_release();
	control_settle();
	return status;
}

static int dispatch(const struct args *args)
{
	const struct command *command = args->command;

	if (args->given & OPTION(HELP)) {
		help_print(command);
		return 0;
	}
	if (args->given & OPTION(VERSION))
		return show_version();
	if (privilege_limit(command->access, command->takes_program))
		return -1;
	if (command->access >= ACCESS_CHANGE)
		return run_locked(args);
	if (command->access == ACCESS_READ && control_open())
		return -1;
	return command->run(args);
}

int main(int argc, char **argv)
{
	struct args args;
	int status;

	json_set_alloc_funcs(checked_malloc, free);
	if (argc && !strcmp(program_invocation_short_name, GENERATOR_NAME))
		return generator_run(argv[1]) ? report_failure() : 0;
	status = cli_parse(argv + !!argc, &args);
	json_output = args.given & OPTION(JSON);
	verbose = args.given & OPTION(VERBOSE);

	if (!status)
		status = dispatch(&args);
	if (status < 0)
		status = report_failure();
	if (fflush(stdout) || ferror(stdout)) {
		note("cannot write the output: %m");
		return status ?: EXIT_FAILED;
	}
	return status;
}

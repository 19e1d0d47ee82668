// SPDX-License-Identifier: GPL-2.0
#include "loader/policy/bpf_log.h"

#include <bpf/libbpf.h>
#include <string.h>

#include "loader/base/report.h"

#define LIBBPF_PREFIX "libbpf: "
#define LOG_BEGIN "-- BEGIN PROG LOAD LOG --"

/* The best line so far: the verifier's verdict, or else libbpf's first warning. */
static char *cause;
static bool is_verdict;

/* The verdict is the last line of the log, but for the statistics. */
static char *verdict_of(char *message)
{
	char *program = strchr(message, '\'');
	const char *verdict = "no reason given";
	char *line;

	for (char *rest = strstr(message, LOG_BEGIN) + strlen(LOG_BEGIN);
	     (line = strsep(&rest, "\n")) && strncmp(line, "-- END", 6) != 0;)
		if (*line && strncmp(line, "processed ", 10) != 0)
			verdict = line;
	program = program ? program + 1 : message;
	return format_text("the verifier rejects %.*s: %s", (int)strcspn(program, "'"), program,
			   verdict);
}

static char *warning_of(const char *message)
{
	char kfunc[128];

	if (sscanf(message, "extern (func ksym) '%127[^']", kfunc) == 1 &&
	    strstr(message, "not found"))
		return format_text("it calls the kfunc %s, which this kernel and module lack",
				   kfunc);
	return format_text("%.*s", (int)strcspn(message, "\n"), message);
}

__printf(2, 0) static int collect(enum libbpf_print_level level, const char *format, va_list values)
{
	char *message __free = NULL;

	if (level == LIBBPF_DEBUG || (level == LIBBPF_INFO && !verbose))
		return 0;
	if (vasprintf(&message, format, values) < 0)
		message = allocated(NULL);
	if (verbose)
		fputs(message, stderr);
	if (level != LIBBPF_WARN || is_verdict)
		return 0;

	if (strstr(message, LOG_BEGIN)) {
		free(cause);
		cause = verdict_of(message);
		is_verdict = true;
	} else if (!cause) {
		bool prefixed = !strncmp(message, LIBBPF_PREFIX, strlen(LIBBPF_PREFIX));

		cause = warning_of(message + (prefixed ? strlen(LIBBPF_PREFIX) : 0));
	}
	return 0;
}

void bpf_log_begin(void)
{
	libbpf_set_print(collect);
	free(cause);
	cause = NULL;
	is_verdict = false;
}

char *bpf_log_cause(int error)
{
	char text[128];

	libbpf_strerror(error, text, sizeof(text));
	return format_text("%s", cause ?: text);
}

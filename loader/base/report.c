// SPDX-License-Identifier: GPL-2.0
#include "loader/base/report.h"

#include <errno.h>
#include <float.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdarg.h>
#include <string.h>
#include <time.h>

#include "common/size.h"
#include "loader/base/text.h"

#define MESSAGE_LEN 8192
#define PROGRESS_NS 500000000L
#define ERASE_LINE "\r\033[K"

const char *program_name = "farmemctl";
bool json_output;
bool verbose;

static char failure_text[MESSAGE_LEN];
static enum exit_status failure_status = EXIT_FAILED;

static struct {
	const char *what;
	uint64_t (*bytes_left)(const void *context);
	const void *context;
	pthread_t thread;
	sem_t done;
	bool running;
} progress;

void record_failure(enum exit_status status, const char *format, ...)
{
	char text[MESSAGE_LEN];
	int saved = errno;
	va_list values;

	va_start(values, format);
	vsnprintf(text, sizeof(text), format, values);
	va_end(values);
	memcpy(failure_text, text, strlen(text) + 1);
	failure_status = status;
	errno = saved;
}

const char *failure(void)
{
	return failure_text;
}

/* A counter of seconds needs all its digits, or it would grow in ever larger steps. */
static void print_json(const json_t *result)
{
	json_dumpf(result, stdout,
		   JSON_REAL_PRECISION(DBL_DIG) | (isatty(STDOUT_FILENO) ? JSON_INDENT(2) : 0));
	putchar('\n');
}

__printf(2, 0) static void print_line(FILE *out, const char *format, va_list values)
{
	char text[MESSAGE_LEN];

	vsnprintf(text, sizeof(text), format, values);
	text_print(out, text, TEXT_TERMINAL);
	fputc('\n', out);
}

void note(const char *format, ...)
{
	va_list values;

	fprintf(stderr, "%s: ", program_name);
	va_start(values, format);
	print_line(stderr, format, values);
	va_end(values);
}

int report_failure(void)
{
	if (json_output)
		report(json_pack("{so,si}", "error", json_text(failure_text), "exit_status",
				 failure_status),
		       NULL);
	else
		note("%s", failure_text);
	return failure_status;
}

int report(json_t *result, void (*print_text)(const json_t *result))
{
	if (json_output)
		print_json(result);
	else if (print_text)
		print_text(result);
	json_decref(result);
	return 0;
}

int report_line(json_t *result, const char *format, ...)
{
	va_list values;

	va_start(values, format);
	if (!json_output)
		print_line(stdout, format, values);
	va_end(values);
	return report(result, NULL);
}

static bool progress_wait(void)
{
	struct timespec deadline;

	clock_gettime(CLOCK_MONOTONIC, &deadline);
	deadline.tv_nsec += PROGRESS_NS;
	deadline.tv_sec += deadline.tv_nsec / 1000000000L;
	deadline.tv_nsec %= 1000000000L;
	return sem_clockwait(&progress.done, CLOCK_MONOTONIC, &deadline);
}

static void *show_progress(void *unused __unused)
{
	unsigned long long start = now_ms();
	bool shown = false;

	for (; progress_wait(); shown = true) {
		fprintf(stderr, ERASE_LINE "%s: %llu s", progress.what, (now_ms() - start) / 1000);
		if (progress.bytes_left)
			fprintf(stderr, ", %s to go",
				size_text(progress.bytes_left(progress.context)));
	}
	if (shown)
		fputs(ERASE_LINE, stderr);
	return NULL;
}

void progress_begin(const char *what, uint64_t (*bytes_left)(const void *), const void *context)
{
	if (progress.running || verbose || !isatty(STDERR_FILENO))
		return;
	progress.what = what;
	progress.bytes_left = bytes_left;
	progress.context = context;
	sem_init(&progress.done, 0, 0);
	progress.running = !pthread_create(&progress.thread, NULL, show_progress, NULL);
}

void progress_end(void)
{
	int saved = errno;

	if (!progress.running)
		return;
	sem_post(&progress.done);
	pthread_join(progress.thread, NULL);
	progress.running = false;
	errno = saved;
}

/* SPDX-License-Identifier: GPL-2.0 */
/* What farmemctl tells its user: errors, results and progress. */
#ifndef FARMEMCTL_REPORT_H
#define FARMEMCTL_REPORT_H

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "loader/base/util.h"

enum exit_status {
	EXIT_FAILED = 1,
	EXIT_USAGE = 2,
	EXIT_NOT_ATTACHED = 3,
};

extern const char *program_name; /* begins each remark */
extern bool json_output;
extern bool verbose;

/*
 * These record why the command failed, as "cause; remedy", and return -1. The
 * last one recorded is printed when the command returns; its arguments may
 * include failure(). errno is kept, and %m works.
 */
__printf(2, 3) void record_failure(enum exit_status status, const char *format, ...);
#define fail_as(status, ...) (record_failure(status, __VA_ARGS__), failed())
#define fail(...) fail_as(EXIT_FAILED, __VA_ARGS__)
#define fail_usage(...) fail_as(EXIT_USAGE, __VA_ARGS__)

static inline int failed(void)
{
	return -1;
}

const char *failure(void);

/* Prints the failure, as text or JSON, and returns its exit status. */
int report_failure(void);

/* Prints @result as JSON or through @print_text, and releases it. Returns 0. */
int report(json_t *result, void (*print_text)(const json_t *result));

/* The same, where the text is one line. */
__printf(2, 3) int report_line(json_t *result, const char *format, ...);

/* A remark on standard error. */
__printf(1, 2) void note(const char *format, ...);

/*
 * On a terminal, shows @what from half a second on until progress_end().
 * @bytes_left may be NULL; it is called from another thread.
 */
void progress_begin(const char *what, uint64_t (*bytes_left)(const void *), const void *context);
void progress_end(void);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* A file that can be read again and again, and is the same each time, even if it is a pipe. */
#ifndef FARMEMCTL_INPUT_H
#define FARMEMCTL_INPUT_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct trace_input {
	int fd; /* the file, or a copy of what the pipe has given so far */
	int pipe; /* or -1, also once it has ended */
	uint64_t offset; /* the caller may set this back */
	uint64_t size;
	bool has_failed;
};

/* "-" is standard input. input_close() is due even after a failure. */
int input_open(struct trace_input *input, const char *path);
void input_close(struct trace_input *input);

/* Returns @size, or less at the end; or fails. */
ssize_t input_read(struct trace_input *input, void *buffer, size_t size);

#endif

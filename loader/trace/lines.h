/* SPDX-License-Identifier: GPL-2.0 */
/* The lines of a text in UTF-8, UTF-16 or UTF-32, with any system's line ends. */
#ifndef FARMEMCTL_LINES_H
#define FARMEMCTL_LINES_H

#include "loader/trace/input.h"

#define MAX_LINE_BYTES 65536

struct span {
	const char *start, *end;
};

struct lines {
	struct trace_input *input;
	unsigned int unit; /* bytes in a code unit */
	bool is_big_endian;
	uint64_t number; /* of the latest line */
	char *next, *end;
	bool at_end, after_return;
	char buffer[5 * MAX_LINE_BYTES + 1];
};

int lines_open(struct lines *lines, struct trace_input *input);
void lines_rewind(struct lines *lines);

/*
 * Returns 1, 0 at the end, or fails. The line is valid until the next call. Byte-order marks and
 * no-break spaces have become spaces. Only ASCII is kept of UTF-16 and UTF-32; the rest is '?'.
 */
int lines_next(struct lines *lines, struct span *line);

#endif

// SPDX-License-Identifier: GPL-2.0
#include "loader/trace/lines.h"

#include <string.h>

#include "loader/base/report.h"

#define BYTE_ORDER_MARK 0xfeff
#define NO_BREAK_SPACE 0xa0

static uint32_t unit_at(const struct lines *lines, const char *bytes)
{
	uint32_t code = 0;

	for (unsigned int i = 0; i < lines->unit; i++)
		code = code << 8 |
		       (unsigned char)bytes[lines->is_big_endian ? i : lines->unit - 1 - i];
	return code;
}

/* A trace begins with a byte-order mark or with ASCII, and only one encoding makes it do so. */
int lines_open(struct lines *lines, struct trace_input *input)
{
	char start[4];
	ssize_t size = input_read(input, start, sizeof(start));

	lines->input = input;
	for (lines->unit = 4; lines->unit > 1; lines->unit /= 2) {
		for (int order = 0; order < 2 && size >= lines->unit; order++) {
			uint32_t code;

			lines->is_big_endian = order;
			code = unit_at(lines, start);
			if (code == BYTE_ORDER_MARK || (code && code < 0x80))
				return 0;
		}
	}
	return size < 0 ? -1 : 0;
}

void lines_rewind(struct lines *lines)
{
	lines->input->offset = 0;
	lines->number = 0;
	lines->next = lines->end = lines->buffer;
	*lines->end = '\n';
	lines->at_end = lines->after_return = false;
}

/* Returns the new size. Part of a unit at the end is a character that is not known. */
static size_t narrow(const struct lines *lines, char *text, size_t size)
{
	char *out = text;

	for (size_t at = 0; at < size; at += lines->unit) {
		uint32_t code = at + lines->unit <= size ? unit_at(lines, text + at) : '?';

		*out++ = (char)(code == BYTE_ORDER_MARK || code == NO_BREAK_SPACE ? ' ' :
				code < 0x80					  ? code :
										    '?');
	}
	return out - text;
}

static int refill(struct lines *lines)
{
	size_t kept = lines->end - lines->next, wanted = (size_t)lines->unit * MAX_LINE_BYTES;
	char *fresh = lines->buffer + kept;
	ssize_t size;

	if (kept > MAX_LINE_BYTES)
		return fail("line %lu is longer than %d bytes; give one address on each line",
			    lines->number + 1, MAX_LINE_BYTES);
	memmove(lines->buffer, lines->next, kept);
	size = input_read(lines->input, fresh, wanted);
	if (size < 0)
		return -1;
	lines->at_end = (size_t)size < wanted;
	lines->next = lines->buffer;
	lines->end = fresh + (lines->unit > 1 ? narrow(lines, fresh, size) : (size_t)size);
	*lines->end = '\n';
	return 0;
}

/* Files that were joined have a byte-order mark at each seam. */
static void blank_marks(char *text, const char *end)
{
	static const char *const marks[] = { "\xef\xbb\xbf", "\xc2\xa0" };

	for (; text < end; text++)
		for (size_t i = 0; i < ARRAY_SIZE(marks); i++)
			if (!strncmp(text, marks[i], strlen(marks[i])))
				memset(text, ' ', strlen(marks[i]));
}

int lines_next(struct lines *lines, struct span *line)
{
	for (;;) {
		char *start = lines->next, *end = start;
		bool ends_a_pair;
		char all = 0;

		for (; *end != '\n' && *end != '\r'; end++)
			all = (char)(all | *end);
		if (end == lines->end && !lines->at_end) {
			if (refill(lines))
				return -1;
			continue;
		}
		if (start == lines->end)
			return 0;
		ends_a_pair = lines->after_return && *start == '\n';
		lines->after_return = *end == '\r';
		lines->next = end + (end < lines->end);
		if (ends_a_pair)
			continue;
		if (all & 0x80)
			blank_marks(start, end);
		lines->number++;
		*line = (struct span){ start, end };
		return 1;
	}
}

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The syntax of the configuration file: [KIND NAME] and KEY = VALUE lines.
 *
 * Not inih: it says nothing of a section without keys, which here attaches a
 * cgroup, and it cuts section names that a cgroup's path would overflow.
 */
#ifndef FARMEMCTL_INI_H
#define FARMEMCTL_INI_H

#include <stdbool.h>
#include <stddef.h>

struct ini_line {
	bool is_section;
	char *word; /* KIND or KEY, in lower case; NULL for a blank line or a comment */
	char *text; /* NAME or VALUE, without quotes */
};

/*
 * Text with plain spaces, quotes and line ends, however @bytes were saved.
 * The result is the caller's to free; NULL after a fail().
 */
char *ini_decode(const char *bytes, size_t size);

/* Cuts one line of decoded text up in place. */
int ini_split(char *text, struct ini_line *line);

/* The mark to put around @text so that it is read back as it is; often "". */
const char *ini_quote(const char *text);

/* These work in place. */
char *ini_trim(char *text);
char *ini_lower(char *text);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* An array of JSON objects as aligned text. */
#ifndef FARMEMCTL_TABLE_H
#define FARMEMCTL_TABLE_H

#include <jansson.h>

#define MAX_COLUMNS 16

struct column {
	const char *heading;
	const char *key;
};

/* @columns ends with an empty row. With no @rows, prints the line @if_empty. */
void table_print(const struct column *columns, const json_t *rows, const char *if_empty);

#endif

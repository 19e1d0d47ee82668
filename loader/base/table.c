// SPDX-License-Identifier: GPL-2.0
#include "loader/base/table.h"

#include <sys/param.h>

#include "loader/base/text.h"
#include "loader/base/util.h"

struct layout {
	int width;
	bool is_number;
};

static int count_characters(const char *text)
{
	int count = 0;

	for (; *text; text++)
		count += (*text & 0xc0) != 0x80;
	return count;
}

static struct layout lay_out(const struct column *column, const json_t *rows)
{
	struct layout layout = { .width = count_characters(column->heading) };
	json_t *row;
	size_t i;

	json_array_foreach(rows, i, row) {
		const json_t *value = json_object_get(row, column->key);
		char *text __free = value_text(column->key, value);

		layout.width = MAX(layout.width, count_characters(text));
		layout.is_number |= json_is_number(value);
	}
	return layout;
}

/* With no @row, the headings. */
static void print_row(const struct column *column, const struct layout *layout, const json_t *row)
{
	for (; column->key; column++, layout++) {
		char *value __free = value_text(column->key, json_object_get(row, column->key));
		const char *text = row ? value : column->heading;
		int padding = layout->width - count_characters(text);

		printf("%*s%s", layout->is_number ? padding : 0, "", text);
		if (column[1].key)
			printf("%*s  ", layout->is_number ? 0 : padding, "");
	}
	putchar('\n');
}

void table_print(const struct column *columns, const json_t *rows, const char *if_empty)
{
	struct layout layouts[MAX_COLUMNS] = { 0 };
	json_t *row;
	size_t i;

	if (!json_array_size(rows)) {
		puts(if_empty);
		return;
	}
	for (i = 0; columns[i].key; i++)
		layouts[i] = lay_out(&columns[i], rows);
	print_row(columns, layouts, NULL);
	json_array_foreach(rows, i, row)
		print_row(columns, layouts, row);
}

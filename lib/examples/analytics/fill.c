// SPDX-License-Identifier: MIT
/* The second pass: cells go to their columns' buffers, and from there to the arrays. */
#include <math.h>

#include "load.h"
#include "number.h"
#include "util.h"

/* Of a column's text. */
struct progress {
	size_t written, buffered;
};

struct filler {
	struct table *table;
	const char *path;
	size_t written, buffered; /* rows */
	struct progress *texts;
};

static void check_unchanged(const struct filler *filler, bool unchanged)
{
	if (!unchanged)
		errx(1, "%s changed while it was being read", filler->path);
}

static void put_number(struct filler *filler, struct column *column, const struct cell *cell)
{
	struct number number;
	double value = NAN;

	if (number_parse(cell->text, column->mark, &number))
		value = number_scaled(&number, column->scale) - column->base;
	else
		check_unchanged(filler, number_is_missing(cell->text));
	if (column->kind == KIND_NUMBER) {
		((double *)column->cells.buffer)[filler->buffered] = value;
		return;
	}
	check_unchanged(filler, isnan(value) || (value >= 1 && value < column->nr_codes));
	((code_t *)column->cells.buffer)[filler->buffered] = isnan(value) ? 0 : value;
}

static void put_word(struct filler *filler, struct column *column, const struct cell *cell)
{
	size_t code =
		cell->size ? dictionary_number(&column->words, cell->text, cell->size) + 1 : 0;

	check_unchanged(filler, code < column->nr_codes);
	((code_t *)column->cells.buffer)[filler->buffered] = code;
}

static void put_text(struct filler *filler, struct column *column, const struct cell *cell,
		     struct progress *progress)
{
	struct series *text = &column->text;
	size_t end = progress->buffered + cell->size + 1;

	check_unchanged(filler, progress->written + end <= column->text_bytes);
	((uint64_t *)column->cells.buffer)[filler->buffered] =
		progress->written + progress->buffered;
	text->buffer = with_room(text->buffer, &text->buffer_room, end, 1);
	memcpy(text->buffer + progress->buffered, cell->text, cell->size + 1);
	progress->buffered = end;
}

static void flush(struct filler *filler)
{
	struct table *table = filler->table;

	for (size_t i = 0; i < table->nr_columns; i++) {
		struct column *column = &table->columns[i];
		struct progress *text = &filler->texts[i];

		table_write(table, &column->cells, filler->written, filler->buffered,
			    filler->written);
		if (text->buffered)
			table_write(table, &column->text, text->written, text->buffered,
				    filler->written);
		*text = (struct progress){ text->written + text->buffered, 0 };
	}
	filler->written += filler->buffered;
	filler->buffered = 0;
}

static void fill_row(void *context, const struct row *row)
{
	static const struct cell empty = { "", 0 };
	struct filler *filler = context;
	struct table *table = filler->table;

	if (row->line <= table->header_line || row_is_blank(row))
		return;
	check_unchanged(filler, filler->written + filler->buffered < table->nr_rows);
	for (size_t i = 0; i < table->nr_columns; i++) {
		const struct cell *cell = i < row->nr_cells ? &row->cells[i] : &empty;
		struct column *column = &table->columns[i];

		if (is_numeric(column))
			put_number(filler, column, cell);
		else if (column->kind == KIND_WORD)
			put_word(filler, column, cell);
		else
			put_text(filler, column, cell, &filler->texts[i]);
	}
	if (++filler->buffered == PIECE_ROWS)
		flush(filler);
}

void table_fill(struct table *table, FILE *file, struct dialect *dialect)
{
	struct filler filler = {
		.table = table,
		.path = dialect->path,
		.texts = zeroed(table->nr_columns, sizeof(*filler.texts)),
	};

	reader_run(file, dialect, fill_row, &filler);
	flush(&filler);
	check_unchanged(&filler, filler.written == table->nr_rows);
	free(filler.texts);
}

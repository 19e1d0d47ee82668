// SPDX-License-Identifier: MIT
/* Nearly all that the program knows of far memory is here; offload.c has the rest. */
#include "table.h"

#include <math.h>
#include <sys/mman.h>

#include "number.h"
#include "util.h"

#define HUGE_PAGE_BYTES (2U << 20)

static void check(bool failed)
{
	if (failed)
		errx(1, "%s", farmem_error());
}

size_t table_bytes(const struct table *table)
{
	size_t bytes = 0;

	for (size_t i = 0; i < table->nr_columns; i++)
		bytes += table->nr_rows * table->columns[i].cells.width +
			 table->columns[i].text_bytes;
	return bytes;
}

/* A heap has huge pages where it can, so plain memory gets them too. */
static void *allocate_plain(size_t size)
{
	void *memory;

	if (size < HUGE_PAGE_BYTES)
		return zeroed(size, 1);
	size = (size / HUGE_PAGE_BYTES + 1) * HUGE_PAGE_BYTES;
	memory = must(aligned_alloc(HUGE_PAGE_BYTES, size));
	madvise(memory, size, MADV_HUGEPAGE);
	return memory;
}

static void allocate_series(struct table *table, struct series *series, size_t length,
			    size_t nr_near)
{
	series->buffer = with_room(NULL, &series->buffer_room, PIECE_ROWS * series->width, 1);
	if (!table->thread) {
		series->plain = allocate_plain(length * series->width);
		return;
	}
	series->nr_near = nr_near;
	check(!(series->near = farmem_array_new(table->thread, series->width, nr_near)));
	check(!(series->far = farmem_array_new(table->thread, series->width, length - nr_near)));
}

void table_allocate(struct table *table, const struct farmem_options *options)
{
	table->local_rows = table->nr_rows;
	if (options) {
		/* The rest is for the rows that pass through, and for the evacuator. */
		double share = 0.7 * options->local_bytes / (table_bytes(table) + 1);

		if (share < 1)
			table->local_rows =
				(size_t)(share * table->nr_rows) / PIECE_ROWS * PIECE_ROWS;
		table->budget = options->local_bytes;
		check(!(table->heap = farmem_open(options)));
		check(!(table->thread = farmem_attach(table->heap)));
	}
	for (size_t i = 0; i < table->nr_columns; i++) {
		struct column *column = &table->columns[i];

		/* Text is not split, since a read of it may run on from the local rows. */
		if (column->kind == KIND_TEXT) {
			allocate_series(table, &column->cells, table->nr_rows, 0);
			allocate_series(table, &column->text, column->text_bytes, 0);
		} else {
			allocate_series(table, &column->cells, table->nr_rows, table->local_rows);
		}
	}
}

static void free_series(struct table *table, struct series *series)
{
	if (series->far) {
		farmem_array_free(table->thread, series->near);
		farmem_array_free(table->thread, series->far);
	}
	free(series->plain);
	free(series->buffer);
}

void table_free(struct table *table)
{
	for (size_t i = 0; i < table->nr_columns; i++) {
		struct column *column = &table->columns[i];

		free_series(table, &column->cells);
		free_series(table, &column->text);
		dictionary_clear(&column->words);
		free(column->why_text);
		free(column->name);
	}
	free(table->columns);
	farmem_detach(table->thread);
	farmem_close(table->heap);
}

/* Without FARMEM_ONCE, each pass over the table would evict what the next one needs first. */
static unsigned int flags_for(const struct table *table, size_t row)
{
	return row < table->local_rows ? 0 : FARMEM_ONCE;
}

/* Returns the array that has the element at @index, and makes that an index in it. */
static struct farmem_array *array_of(const struct series *series, size_t *index)
{
	if (*index < series->nr_near)
		return series->near;
	*index -= series->nr_near;
	return series->far;
}

void table_write(struct table *table, struct series *series, size_t first, size_t count, size_t row)
{
	struct farmem_array *array = array_of(series, &first);

	if (series->plain)
		memcpy(series->plain + first * series->width, series->buffer,
		       count * series->width);
	else
		check(farmem_array_write(table->thread, array, first, count, series->buffer,
					 flags_for(table, row)));
}

static const void *read_series(struct table *table, struct series *series, size_t first,
			       size_t count, size_t row)
{
	struct farmem_array *array = array_of(series, &first);

	if (series->plain)
		return series->plain + first * series->width;
	series->buffer = with_room(series->buffer, &series->buffer_room, count * series->width, 1);
	check(farmem_array_read(table->thread, array, first, count, series->buffer,
				flags_for(table, row)));
	return series->buffer;
}

struct piece table_read(struct table *table, struct column *column, size_t first, size_t count)
{
	struct piece piece = { .column = column };
	bool ahead = column->kind == KIND_TEXT && first + count < table->nr_rows;
	const uint64_t *starts;

	/* A piece's text ends where the next piece's starts. */
	piece.cells = starts = read_series(table, &column->cells, first, count + ahead, first);
	if (column->kind == KIND_TEXT)
		piece.text = read_series(table, &column->text, starts[0],
					 (ahead ? starts[count] : column->text_bytes) - starts[0],
					 first);
	return piece;
}

struct piece table_gather(struct table *table, struct column *column, const size_t *rows,
			  size_t count)
{
	check(farmem_array_gather(table->thread, column->cells.far, rows, count,
				  column->cells.buffer));
	return (struct piece){ column, column->cells.buffer, NULL };
}

void table_prefetch(struct table *table, struct column *column, size_t first, size_t count)
{
	unsigned int flags = flags_for(table, first);
	struct farmem_array *array = array_of(&column->cells, &first);

	if (array)
		farmem_array_prefetch(table->thread, array, first, count, flags);
}

struct value column_value(const struct column *column, double number)
{
	if (is_coded(column) && !number)
		return (struct value){ NAN, NULL };
	if (column->kind == KIND_WORD)
		return (struct value){ NAN, dictionary_word(&column->words, number - 1) };
	return (struct value){ (number + column->base) / power_of_ten(column->scale), NULL };
}

struct value piece_value(const struct piece *piece, size_t row)
{
	const uint64_t *starts = piece->cells;
	const char *text;

	if (is_coded(piece->column))
		return column_value(piece->column, ((const code_t *)piece->cells)[row]);
	if (piece->column->kind == KIND_NUMBER)
		return column_value(piece->column, ((const double *)piece->cells)[row]);
	text = piece->text + (starts[row] - starts[0]);
	return (struct value){ NAN, *text ? text : NULL };
}

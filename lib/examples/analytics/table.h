/* SPDX-License-Identifier: MIT */
/* A table, kept by column: in far arrays, or in plain memory if there is no heap. */
#ifndef ANALYTICS_TABLE_H
#define ANALYTICS_TABLE_H

#include <libfarmem/containers.h>
#include <stdbool.h>

#include "dictionary.h"
#include "kernel.h"

/*
 * Elements, and a buffer through which some are written or read. In a heap, those
 * that stay local are an array of their own, so a pass over them fetches no others.
 */
struct series {
	size_t width;
	char *plain;
	struct farmem_array *near, *far;
	size_t nr_near;
	char *buffer;
	size_t buffer_room;
};

enum kind {
	KIND_NUMBER, /* a double, or NaN for an empty cell */
	KIND_NARROW, /* a code, which is a number less the base, or 0 for an empty cell */
	KIND_WORD, /* a code, which is a number in the dictionary plus one, or 0 likewise */
	KIND_TEXT, /* a uint64_t, which is where the cell starts in the text */
};

struct column {
	char *name;
	enum kind kind;
	struct series cells;
	size_t nr_codes;

	/* Numbers are kept times 10^scale. That makes prices whole, and so their sums exact. */
	char mark;
	int scale;
	double base;

	char *why_text; /* the cell that keeps it from being numbers */
	struct dictionary words; /* in order, so codes compare as their words do */
	struct series text; /* each cell and a NUL */
	size_t text_bytes;
};

struct table {
	struct farmem_heap *heap;
	struct farmem_thread *thread;
	struct column *columns;
	size_t nr_columns, nr_rows, header_line;
	size_t budget;
	size_t local_rows; /* these first ones stay local, and the rest only pass through */
};

/* Up to PIECE_ROWS rows of one column. It is good until that column is read again. */
struct piece {
	const struct column *column;
	const void *cells;
	const char *text; /* from the piece's first cell on */
};

/* Is empty if it has no text and its number is NaN. */
struct value {
	double number;
	const char *text;
};

static inline bool is_numeric(const struct column *column)
{
	return column->kind == KIND_NUMBER || column->kind == KIND_NARROW;
}

static inline bool is_coded(const struct column *column)
{
	return column->kind == KIND_NARROW || column->kind == KIND_WORD;
}

/* What the columns will take, once their kinds are known. */
size_t table_bytes(const struct table *table);
/* Makes the arrays, in plain memory if @options is NULL. */
void table_allocate(struct table *table, const struct farmem_options *options);
void table_free(struct table *table);

/* @first counts elements of the series, and @row is the first row that they belong to. */
void table_write(struct table *table, struct series *series, size_t first, size_t count,
		 size_t row);
struct piece table_read(struct table *table, struct column *column, size_t first, size_t count);
/* Moves only these cells, of a column that is not KIND_TEXT. @rows count from the first far one. */
struct piece table_gather(struct table *table, struct column *column, const size_t *rows,
			  size_t count);
void table_prefetch(struct table *table, struct column *column, size_t first, size_t count);

/* @number is a code, or else a scaled number. */
struct value column_value(const struct column *column, double number);
struct value piece_value(const struct piece *piece, size_t row);

#endif

/* SPDX-License-Identifier: MIT */
/* From a CSV file to rows of cells in UTF-8. A fault in the file ends the program. */
#ifndef ANALYTICS_READER_H
#define ANALYTICS_READER_H

#include <stdio.h>

/* What the user has said of a file. Whatever is 0 is worked out. */
struct dialect {
	const char *path;
	const char *encoding; /* unless the file has a byte order mark */
	char separator;
	char decimal;
	size_t skip; /* lines above the header */
};

/* Each cell ends with a NUL too. */
struct cell {
	const char *text;
	size_t size;
};

struct row {
	const struct cell *cells;
	size_t nr_cells; /* none on an empty line */
	size_t line; /* on which it starts */
};

typedef void row_handler(void *context, const struct row *row);

/* Returns a file that can be read twice, even if the path names a pipe, or is "-". */
FILE *reader_open(const struct dialect *dialect);
/* Reads all of @file. It sets the dialect's separator before the first row. */
void reader_run(FILE *file, struct dialect *dialect, row_handler *handle, void *context);

#endif

/* SPDX-License-Identifier: MIT */
/*
 * A file is read twice. The survey checks every row and finds what each column
 * holds, so the table's size is known before any far memory is taken for it.
 */
#ifndef ANALYTICS_LOAD_H
#define ANALYTICS_LOAD_H

#include "reader.h"
#include "table.h"

/* survey.c */
void table_survey(struct table *table, FILE *file, struct dialect *dialect);
/* Whether a row has nothing in any cell. Such rows are left out. */
bool row_is_blank(const struct row *row);

/* fill.c: after table_allocate(). */
void table_fill(struct table *table, FILE *file, struct dialect *dialect);

#endif

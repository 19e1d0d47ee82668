/* SPDX-License-Identifier: MIT */
/* A query while it runs. */
#ifndef ANALYTICS_JOB_H
#define ANALYTICS_JOB_H

#include "query.h"

#define MAX_INPUTS (3 * MAX_TERMS)

/* The kernel takes no text. So a column of it becomes codes: how each cell compares with @text. */
struct input {
	struct column *column;
	const char *text;
	code_t *codes;
};

enum {
	CODE_LESS = 1,
	CODE_EQUAL,
	CODE_GREATER
};

struct job {
	const struct query *query;
	struct table *table;
	struct plan plan;
	struct input inputs[MAX_INPUTS];
	size_t nr_inputs; /* those of the filters come first */
	size_t nr_filter_inputs;

	struct cursor *cursor;
	size_t row_bytes; /* in the columns that it uses */
	bool uses_text; /* one of those is of KIND_TEXT */
	size_t nr_matches; /* so far */

	/* If keys are not codes, or combine in too many ways, groups are numbered as they come. */
	bool hashed;
	struct dictionary numbering; /* of each group's keys: a double, and text with a NUL */
	void *groups;
	size_t group_room;
};

/* plan.c */
void job_plan(struct job *job);
/* The index of the measure that has a column's totals. */
size_t job_measure(const struct job *job, const struct column *column);

/* run.c: these run the query here, on a range, or on a list as table_gather() takes it. */
void job_read(struct job *job, size_t first, size_t count);
void job_gather(struct job *job, const size_t *rows, size_t count);

/* offload.c: after the local rows. Returns false, having done nothing, if the store is no help. */
bool job_offload(struct job *job);

/* print.c */
void print_header(const struct query *query);
void print_value(const struct query *query, size_t item, struct value value);
void print_groups(const struct job *job);

#endif

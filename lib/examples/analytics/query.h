/* SPDX-License-Identifier: MIT */
/* A query in a small part of SQL; main.c's help has the grammar. */
#ifndef ANALYTICS_QUERY_H
#define ANALYTICS_QUERY_H

#include "table.h"

enum function {
	FUNCTION_NONE,
	FUNCTION_COUNT,
	FUNCTION_SUM,
	FUNCTION_AVG,
	FUNCTION_MIN,
	FUNCTION_MAX
};

extern const char *const function_names[FUNCTION_MAX + 1];

struct item {
	enum function function;
	struct column *column; /* NULL in count(*) */
};

/* A condition has a bit for each way in which a cell may compare with its constant. */
#define MAY_BE_LESS 1U
#define MAY_BE_EQUAL 2U
#define MAY_BE_GREATER 4U
#define MAY_BE_ANY 7U /* and with no bit, it must be empty */

struct condition {
	struct column *column;
	unsigned int may_be;
	double number; /* scaled as the column's are */
	const char *text;
};

struct query {
	struct item *items;
	struct condition conditions[MAX_TERMS];
	struct column *keys[MAX_TERMS];
	size_t nr_items, item_room, nr_conditions, nr_keys, nr_functions;
	char *words; /* that conditions point into */
};

static inline bool lists_rows(const struct query *query)
{
	return !query->nr_functions && !query->nr_keys;
}

/* Returns false, having said what is wrong. Either way, query_free() follows. */
bool query_parse(struct query *query, struct table *table, const char *text);
void query_free(struct query *query);

/* run.c: prints the answer as CSV, and returns how many rows the store scanned. */
size_t query_run(const struct query *query, struct table *table);

#endif

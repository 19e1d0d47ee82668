/* SPDX-License-Identifier: MIT */
/*
 * The inner loops, which the program and its plug-in share. Each takes a piece of
 * one column at a time, and a list of the rows that have passed the filters.
 */
#ifndef ANALYTICS_KERNEL_H
#define ANALYTICS_KERNEL_H

#include <libfarmem/plugin.h>
#include <stdint.h>

#define PIECE_ROWS 2048
#define MAX_TERMS 16 /* in each part of a query */
#define MAX_CODE UINT16_MAX

/* An input is a column of these, where 0 is an empty cell, or of doubles, where NaN is. */
typedef uint16_t code_t;

enum test {
	TEST_INSIDE,
	TEST_OUTSIDE, /* and not empty */
	TEST_EMPTY,
};

struct filter {
	uint32_t input, test;
	double low, high; /* both are inside */
};

/* A row's group is the sum, over the keys, of code * stride. */
struct key {
	uint32_t input, stride;
};

struct measure {
	uint32_t input;
	uint32_t extremes; /* whether its least and greatest are wanted */
};

/* It is also the request to the plug-in, which with no groups answers with matches. */
struct plan {
	uint32_t nr_filters, nr_keys, nr_measures, nr_groups;
	struct filter filters[MAX_TERMS];
	struct key keys[MAX_TERMS];
	struct measure measures[MAX_TERMS];
};

/* Of the cells that are not empty. */
struct total {
	uint64_t count;
	double sum, min, max;
};

/* All zeros is one that has no rows yet. */
struct group {
	uint64_t rows;
	struct total totals[];
};

#define MAX_MATCHES 15000

/* The rows of one part of a scan that have passed the filters. */
struct matches {
	uint32_t nr_rows; /* of the part */
	uint32_t count; /* if this is above MAX_MATCHES, the list is cut short */
	uint32_t rows[MAX_MATCHES];
};

struct selection {
	size_t count;
	uint16_t rows[PIECE_ROWS];
	uint32_t groups[PIECE_ROWS];
};

static inline size_t group_bytes(const struct plan *plan)
{
	return sizeof(struct group) + plan->nr_measures * sizeof(struct total);
}

static inline struct group *group_at(const struct plan *plan, const void *groups, size_t number)
{
	return (struct group *)((const char *)groups + number * group_bytes(plan));
}

void kernel_filter(const struct plan *plan, const struct farmem_column *inputs, size_t count,
		   struct selection *selection);
/* Never gives a number past the plan's groups, whatever the inputs hold. */
void kernel_group(const struct plan *plan, const struct farmem_column *inputs,
		  struct selection *selection);
void kernel_add(const struct plan *plan, const struct farmem_column *inputs,
		const struct selection *selection, void *groups);
void kernel_merge(const struct plan *plan, void *groups, const void *more);

#endif

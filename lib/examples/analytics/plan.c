// SPDX-License-Identifier: MIT
/* From a query to the kernel's plan. */
#include <math.h>

#include "job.h"
#include "util.h"

#define MAX_DIRECT_GROUPS (1U << 18)

static uint32_t add_input(struct job *job, struct column *column, const char *text)
{
	struct input *input = job->inputs;

	while (input < job->inputs + job->nr_inputs &&
	       (input->column != column || column->kind == KIND_TEXT))
		input++;
	if (input == job->inputs + job->nr_inputs) {
		*input = (struct input){ column, text, NULL };
		if (column->kind == KIND_TEXT)
			input->codes = zeroed(PIECE_ROWS, sizeof(code_t));
		job->nr_inputs++;
	}
	return input - job->inputs;
}

/* Where the constant lies among the input's values. A word that no cell has lies between two. */
static double place_constant(const struct condition *condition)
{
	const struct column *column = condition->column;

	if (is_numeric(column))
		return condition->number - column->base;
	if (column->kind == KIND_TEXT)
		return CODE_EQUAL;
	for (size_t i = 0; i < column->words.count; i++) {
		int order = strcmp(dictionary_word(&column->words, i), condition->text);

		if (order >= 0)
			return order ? i + 0.5 : i + 1;
	}
	return column->nr_codes;
}

static struct filter plan_filter(struct job *job, const struct condition *condition)
{
	struct filter filter = { .input = add_input(job, condition->column, condition->text) };
	double constant = place_constant(condition);
	unsigned int inside = condition->may_be;

	/* So that the range has its ends in it: a < b is planned as not a >= b. */
	if (!(inside & MAY_BE_EQUAL)) {
		filter.test = inside ? TEST_OUTSIDE : TEST_EMPTY;
		inside ^= MAY_BE_ANY;
	}
	filter.low = inside & MAY_BE_LESS ? -INFINITY : constant;
	filter.high = inside & MAY_BE_GREATER ? INFINITY : constant;
	return filter;
}

static void plan_keys(struct job *job)
{
	const struct query *query = job->query;
	struct plan *plan = &job->plan;
	uint64_t nr_groups = 1;

	plan->nr_keys = query->nr_keys;
	for (size_t k = 0; k < query->nr_keys && !job->hashed; k++) {
		plan->keys[k] = (struct key){ add_input(job, query->keys[k], ""), nr_groups };
		nr_groups *= query->keys[k]->nr_codes;
		job->hashed = !is_coded(query->keys[k]) || nr_groups > MAX_DIRECT_GROUPS;
	}
	plan->nr_groups = job->hashed ? 0 : nr_groups;
}

size_t job_measure(const struct job *job, const struct column *column)
{
	size_t m = 0;

	while (m < job->plan.nr_measures &&
	       job->inputs[job->plan.measures[m].input].column != column)
		m++;
	return m;
}

static void plan_measure(struct job *job, const struct item *item)
{
	size_t m = job_measure(job, item->column);

	if (m == job->plan.nr_measures)
		job->plan.measures[job->plan.nr_measures++].input =
			add_input(job, item->column, "");
	job->plan.measures[m].extremes |= item->function >= FUNCTION_MIN;
}

void job_plan(struct job *job)
{
	const struct query *query = job->query;

	for (size_t i = 0; i < query->nr_conditions; i++)
		job->plan.filters[job->plan.nr_filters++] = plan_filter(job, &query->conditions[i]);
	job->nr_filter_inputs = job->nr_inputs;
	plan_keys(job);
	for (size_t i = 0; i < query->nr_items; i++)
		if (query->items[i].function && query->items[i].column)
			plan_measure(job, &query->items[i]);
}

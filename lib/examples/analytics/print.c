// SPDX-License-Identifier: MIT
/* An answer as CSV, with commas and decimal points. Groups are in the order of their keys. */
#include <csv.h>
#include <math.h>

#include "job.h"
#include "number.h"
#include "util.h"

struct line {
	const struct group *group;
	struct value keys[];
};

/* A line that has only an empty cell gets quotes, or it would read as a blank one. */
void print_value(const struct query *query, size_t item, struct value value)
{
	const char *text = value.text ?: "";
	size_t size = strlen(text);

	if (!isnan(value.number))
		printf("%.*g", EXACT_DIGITS, value.number);
	else if (size ? strpbrk(text, ",\"\r\n") || strchr(" \t", *text) ||
				 strchr(" \t", text[size - 1]) :
			query->nr_items == 1)
		csv_fwrite(stdout, text, size);
	else
		fputs(text, stdout);
	putchar(item + 1 < query->nr_items ? ',' : '\n');
}

void print_header(const struct query *query)
{
	for (size_t i = 0; i < query->nr_items; i++) {
		const struct item *item = &query->items[i];
		const char *name = item->column ? item->column->name : "*";
		char *call;

		if (asprintf(&call, "%s(%s)", function_names[item->function], name) < 0)
			errx(1, "out of memory");
		print_value(query, i, (struct value){ NAN, item->function ? call : name });
		free(call);
	}
}

static void find_keys(const struct job *job, size_t number, struct value *keys)
{
	const char *hashed = job->hashed ? dictionary_word(&job->numbering, number) : NULL;

	for (size_t k = 0; k < job->query->nr_keys; k++) {
		const struct column *column = job->query->keys[k];

		if (!hashed) {
			keys[k] = column_value(column, number % column->nr_codes);
			number /= column->nr_codes;
			continue;
		}
		memcpy(&keys[k].number, hashed, sizeof(keys[k].number));
		hashed += sizeof(keys[k].number);
		keys[k].text = *hashed ? hashed : NULL;
		hashed += strlen(hashed) + 1;
	}
}

/* An empty one comes first. */
static int compare_values(struct value a, struct value b)
{
	if (isnan(a.number) != isnan(b.number))
		return isnan(a.number) ? -1 : 1;
	if (isnan(a.number))
		return strcmp(a.text ?: "", b.text ?: "");
	return (a.number > b.number) - (a.number < b.number);
}

static int compare_lines(const void *a, const void *b, void *context)
{
	const struct line *one = a, *other = b;
	const struct query *query = context;
	int order = 0;

	for (size_t k = 0; !order && k < query->nr_keys; k++)
		order = compare_values(one->keys[k], other->keys[k]);
	return order;
}

static struct value apply(enum function function, const struct column *column,
			  const struct total *total)
{
	double sum = total->sum + total->count * column->base;

	if (function == FUNCTION_COUNT)
		return (struct value){ total->count, NULL };
	if (!total->count)
		return (struct value){ NAN, NULL };
	if (function >= FUNCTION_MIN)
		return column_value(column, function == FUNCTION_MIN ? total->min : total->max);
	if (function == FUNCTION_AVG)
		sum /= total->count;
	return (struct value){ sum / power_of_ten(column->scale), NULL };
}

static struct value item_value(const struct job *job, const struct line *line,
			       const struct item *item)
{
	size_t k = 0;

	if (!item->column)
		return (struct value){ line->group->rows, NULL };
	if (item->function)
		return apply(item->function, item->column,
			     &line->group->totals[job_measure(job, item->column)]);
	while (job->query->keys[k] != item->column)
		k++;
	return line->keys[k];
}

/* Without keys there is one line, even if no row has passed. */
void print_groups(const struct job *job)
{
	const struct query *query = job->query;
	size_t size = sizeof(struct line) + query->nr_keys * sizeof(struct value), count = 0;
	char *lines = zeroed(job->plan.nr_groups, size);

	for (size_t number = 0; number < job->plan.nr_groups; number++) {
		struct line *line = (struct line *)(lines + count * size);

		line->group = group_at(&job->plan, job->groups, number);
		if (line->group->rows || !query->nr_keys) {
			find_keys(job, number, line->keys);
			count++;
		}
	}
	qsort_r(lines, count, size, compare_lines, (void *)query);
	for (const char *line = lines; count--; line += size)
		for (size_t i = 0; i < query->nr_items; i++)
			print_value(query, i,
				    item_value(job, (const struct line *)line, &query->items[i]));
	free(lines);
}

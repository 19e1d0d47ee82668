// SPDX-License-Identifier: MIT
/* Functions with constant arguments are inlined, so that each case gets a loop of its own. */
#include "kernel.h"

#include <math.h>
#include <stdbool.h>

#define specialised static inline __attribute__((always_inline))

specialised double cell_at(const void *cells, size_t row, bool coded)
{
	return coded ? ((const code_t *)cells)[row] : ((const double *)cells)[row];
}

specialised bool is_empty(const void *cells, size_t row, bool coded)
{
	return coded ? !((const code_t *)cells)[row] : isnan(((const double *)cells)[row]);
}

/* It has no branch on a cell, which the processor could not predict. */
specialised void filter_cells(struct filter filter, const void *cells, struct selection *selection,
			      bool coded, enum test test)
{
	size_t count = selection->count, kept = 0;

	for (size_t i = 0; i < count; i++) {
		size_t row = selection->rows[i];
		double cell = cell_at(cells, row, coded);
		bool inside = (cell >= filter.low) & (cell <= filter.high);
		bool empty = is_empty(cells, row, coded);

		selection->rows[kept] = row;
		kept += test == TEST_EMPTY ? empty : !empty & (inside == (test == TEST_INSIDE));
	}
	selection->count = kept;
}

specialised void filter_input(struct filter filter, const void *cells, struct selection *selection,
			      bool coded)
{
	if (filter.test == TEST_INSIDE)
		filter_cells(filter, cells, selection, coded, TEST_INSIDE);
	else if (filter.test == TEST_OUTSIDE)
		filter_cells(filter, cells, selection, coded, TEST_OUTSIDE);
	else
		filter_cells(filter, cells, selection, coded, TEST_EMPTY);
}

void kernel_filter(const struct plan *plan, const struct farmem_column *inputs, size_t count,
		   struct selection *selection)
{
	for (uint16_t row = 0; row < PIECE_ROWS; row++)
		selection->rows[row] = row;
	selection->count = count;
	for (size_t i = 0; i < plan->nr_filters; i++) {
		const struct farmem_column *input = &inputs[plan->filters[i].input];

		if (input->element_size == sizeof(code_t))
			filter_input(plan->filters[i], input->elements, selection, true);
		else
			filter_input(plan->filters[i], input->elements, selection, false);
	}
}

void kernel_group(const struct plan *plan, const struct farmem_column *inputs,
		  struct selection *selection)
{
	uint32_t last = plan->nr_groups - 1;
	size_t count = selection->count;

	for (size_t k = 0; k < plan->nr_keys; k++) {
		const code_t *codes = inputs[plan->keys[k].input].elements;
		uint32_t stride = plan->keys[k].stride;

		for (size_t i = 0; i < count; i++) {
			uint32_t group =
				(k ? selection->groups[i] : 0) + codes[selection->rows[i]] * stride;

			selection->groups[i] = group < last ? group : last;
		}
	}
}

specialised void add_cell(struct total *total, double cell, bool extremes)
{
	if (extremes && (cell < total->min || !total->count))
		total->min = cell;
	if (extremes && (cell > total->max || !total->count))
		total->max = cell;
	total->sum += cell;
	total->count++;
}

/* @first is the measure's total in group 0. Without keys, that stays in registers. */
specialised void add_cells(const struct plan *plan, const void *cells,
			   const struct selection *selection, struct total *first, bool coded,
			   bool extremes)
{
	size_t count = selection->count, stride = group_bytes(plan);
	struct total only = *first;

	if (!plan->nr_keys) {
		for (size_t i = 0; i < count; i++)
			if (!is_empty(cells, selection->rows[i], coded))
				add_cell(&only, cell_at(cells, selection->rows[i], coded),
					 extremes);
		*first = only;
		return;
	}
	for (size_t i = 0; i < count; i++)
		if (!is_empty(cells, selection->rows[i], coded))
			add_cell((struct total *)((char *)first + selection->groups[i] * stride),
				 cell_at(cells, selection->rows[i], coded), extremes);
}

void kernel_add(const struct plan *plan, const struct farmem_column *inputs,
		const struct selection *selection, void *groups)
{
	size_t count = selection->count, stride = group_bytes(plan);
	struct group *first = groups;

	if (!plan->nr_keys)
		first->rows += count;
	else
		for (size_t i = 0; i < count; i++)
			((struct group *)((char *)first + selection->groups[i] * stride))->rows++;

	for (size_t m = 0; m < plan->nr_measures; m++) {
		const struct farmem_column *input = &inputs[plan->measures[m].input];
		bool coded = input->element_size == sizeof(code_t);

		if (coded && plan->measures[m].extremes)
			add_cells(plan, input->elements, selection, &first->totals[m], true, true);
		else if (coded)
			add_cells(plan, input->elements, selection, &first->totals[m], true, false);
		else if (plan->measures[m].extremes)
			add_cells(plan, input->elements, selection, &first->totals[m], false, true);
		else
			add_cells(plan, input->elements, selection, &first->totals[m], false,
				  false);
	}
}

static void merge_total(struct total *total, const struct total *more)
{
	if (!more->count)
		return;
	if (more->min < total->min || !total->count)
		total->min = more->min;
	if (more->max > total->max || !total->count)
		total->max = more->max;
	total->sum += more->sum;
	total->count += more->count;
}

void kernel_merge(const struct plan *plan, void *groups, const void *more)
{
	for (size_t i = 0; i < plan->nr_groups; i++) {
		struct group *to = group_at(plan, groups, i), *from = group_at(plan, more, i);

		to->rows += from->rows;
		for (size_t m = 0; m < plan->nr_measures; m++)
			merge_total(&to->totals[m], &from->totals[m]);
	}
}

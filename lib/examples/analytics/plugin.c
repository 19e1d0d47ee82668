// SPDX-License-Identifier: MIT
/* Runs a plan at the store. The request is the plan, and the result its groups or matches. */
#include <stdbool.h>

#include "kernel.h"

#define MAX_INPUTS 32

static bool is_input(const struct farmem_scan *scan, uint32_t input, bool must_be_coded)
{
	size_t size = input < scan->nr_columns ? scan->columns[input].element_size : 0;

	return size == sizeof(code_t) || (size == sizeof(double) && !must_be_coded);
}

static bool is_sound(const struct farmem_scan *scan)
{
	const struct plan *plan = scan->request;
	bool sound = scan->request_size == sizeof(*plan) && scan->nr_columns <= MAX_INPUTS &&
		     plan->nr_filters <= MAX_TERMS && plan->nr_keys <= MAX_TERMS &&
		     plan->nr_measures <= MAX_TERMS &&
		     scan->result_size ==
			     (plan->nr_groups * group_bytes(plan) ?: sizeof(struct matches));

	for (size_t i = 0; sound && i < plan->nr_filters; i++)
		sound = is_input(scan, plan->filters[i].input, false);
	for (size_t i = 0; sound && i < plan->nr_keys; i++)
		sound = is_input(scan, plan->keys[i].input, true);
	for (size_t i = 0; sound && i < plan->nr_measures; i++)
		sound = is_input(scan, plan->measures[i].input, false);
	return sound;
}

static void add_matches(struct matches *matches, const struct selection *selection, size_t nr_rows)
{
	for (size_t i = 0; i < selection->count && matches->count + i < MAX_MATCHES; i++)
		matches->rows[matches->count + i] = matches->nr_rows + selection->rows[i];
	matches->count += selection->count;
	matches->nr_rows += nr_rows;
}

static int run_plan(const struct farmem_scan *scan)
{
	const struct plan *plan = scan->request;
	struct farmem_column inputs[MAX_INPUTS];
	struct selection selection;

	if (!is_sound(scan))
		return -1;
	for (size_t first = 0; first < scan->count; first += PIECE_ROWS) {
		size_t count = scan->count - first < PIECE_ROWS ? scan->count - first : PIECE_ROWS;

		for (size_t i = 0; i < scan->nr_columns; i++) {
			inputs[i] = scan->columns[i];
			inputs[i].elements =
				(const char *)inputs[i].elements + first * inputs[i].element_size;
		}
		kernel_filter(plan, inputs, count, &selection);
		if (plan->nr_groups) {
			kernel_group(plan, inputs, &selection);
			kernel_add(plan, inputs, &selection, scan->result);
		} else {
			add_matches(scan->result, &selection, count);
		}
	}
	return 0;
}

const struct farmem_plugin farmem_plugin = {
	.size = sizeof(farmem_plugin),
	.name = "analytics",
	.scan = run_plan,
};

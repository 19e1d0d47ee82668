// SPDX-License-Identifier: MIT
/*
 * Running a query on the far rows without fetching them all. If the groups fit in
 * a scan's result, the store does the whole query. Otherwise it can still filter.
 */
#include <errno.h>

#include "job.h"
#include "util.h"

/* Of farmem_array_scan(). */
#define MAX_ARRAYS 32
#define MAX_RESULT_BYTES (60U << 10)

/* To gather a cell costs about as much as to read so many in a row. */
#define GATHER_COST 40

struct sieve {
	struct job *job;
	size_t next_row; /* among the far ones */
	size_t rows[PIECE_ROWS], count; /* matches that wait to be gathered together */
};

static bool scan_far_rows(struct job *job, const struct plan *plan, size_t nr_inputs,
			  farmem_merger *merge, void *context)
{
	struct table *table = job->table;
	struct farmem_array *arrays[MAX_INPUTS];
	struct farmem_scan_options scan = {
		.size = sizeof(scan),
		.plugin = "analytics",
		.arrays = arrays,
		.nr_arrays = nr_inputs,
		.request = plan,
		.request_size = sizeof(*plan),
		.result_size = plan->nr_groups * group_bytes(plan) ?: sizeof(struct matches),
		.merge = merge,
		.context = context,
	};
	int err;

	if (!nr_inputs || nr_inputs > MAX_ARRAYS || scan.result_size > MAX_RESULT_BYTES)
		return false;
	for (size_t i = 0; i < nr_inputs; i++)
		arrays[i] = job->inputs[i].column->cells.far;
	err = farmem_array_scan(table->thread, &scan, 0, table->nr_rows - table->local_rows);
	if (err && err != -EOPNOTSUPP)
		errx(1, "%s", farmem_error());
	return !err;
}

static void merge_groups(void *context, const void *result)
{
	struct job *job = context;

	kernel_merge(&job->plan, job->groups, result);
}

static void gather_matches(struct sieve *sieve)
{
	if (sieve->count)
		job_gather(sieve->job, sieve->rows, sieve->count);
	sieve->count = 0;
}

static void run_matches(void *context, const void *result)
{
	const struct matches *matches = result;
	struct sieve *sieve = context;
	size_t first = sieve->next_row;

	sieve->next_row += matches->nr_rows;
	if (matches->count > least(MAX_MATCHES, matches->nr_rows / GATHER_COST)) {
		gather_matches(sieve);
		job_read(sieve->job, sieve->job->table->local_rows + first, matches->nr_rows);
		return;
	}
	for (size_t i = 0; i < matches->count; i++) {
		sieve->rows[sieve->count++] = first + matches->rows[i];
		if (sieve->count == PIECE_ROWS)
			gather_matches(sieve);
	}
}

bool job_offload(struct job *job)
{
	struct sieve sieve = { .job = job };
	struct plan filters = job->plan;

	if (job->uses_text)
		return false;
	if (!lists_rows(job->query) && !job->hashed &&
	    scan_far_rows(job, &job->plan, job->nr_inputs, merge_groups, job))
		return true;
	/* The local rows hint at how many will pass. */
	filters.nr_keys = filters.nr_measures = filters.nr_groups = 0;
	if (job->nr_matches > job->table->local_rows / GATHER_COST ||
	    !scan_far_rows(job, &filters, job->nr_filter_inputs, run_matches, &sieve))
		return false;
	gather_matches(&sieve);
	return true;
}

// SPDX-License-Identifier: MIT
/* The model of one array in which each thread has slices, and shares blocks with the others. */
#include <string.h>

#include "model.h"

#define ROWS 8
/* Of a slice in row 0, 1 and so on: from many in a block, to whole blocks between shared ones. */
#define LENGTH(row) (3UL + (row) * (row) * 25)
#define MAX_LENGTH LENGTH(ROWS - 1)
#define ELEMENTS (NR_WORKERS * MAX_LENGTH * ROWS)

static struct farmem_array *array;
static uint64_t plain[ELEMENTS];

static void slices_begin(struct worker *worker)
{
	array = farmem_array_new(worker->thread, sizeof(*plain), ELEMENTS);
	expect(array);
}

static size_t slice_at(const struct worker *worker, size_t row)
{
	return row * NR_WORKERS * MAX_LENGTH + worker->number * LENGTH(row);
}

static void check(struct worker *worker, size_t first, size_t count)
{
	uint64_t numbers[MAX_LENGTH];

	expect(!farmem_array_read(worker->thread, array, first, count, numbers, 0));
	expect(!memcmp(numbers, plain + first, count * sizeof(*plain)));
}

static void check_sum(struct worker *worker, size_t first, size_t count)
{
	struct farmem_totals totals;

	expect(!farmem_array_aggregate(worker->thread, array, first, count, 0, FARMEM_U64,
				       &totals));
	for (size_t i = first; i < first + count; i++)
		totals.sum.u -= plain[i];
	expect(!totals.sum.u);
}

static void add_result(void *context, const void *result)
{
	*(uint64_t *)context += *(const uint64_t *)result;
}

static void check_squares(struct worker *worker, size_t first, size_t count)
{
	struct farmem_array *twice[] = { array, array };
	uint64_t one = 1, sum = 0;
	struct farmem_scan_options scan = {
		sizeof(scan), "add", twice, 2, &one, sizeof(one), sizeof(sum), add_result, &sum,
	};

	expect(!farmem_array_scan(worker->thread, &scan, first, count));
	for (size_t i = first; i < first + count; i++)
		sum -= plain[i] * plain[i];
	expect(!sum);
}

static void slices_step(struct worker *worker)
{
	size_t row = roll(worker, ROWS - 1), first = slice_at(worker, row), count = LENGTH(row);
	size_t source = slice_at(worker, row + 1);
	uint64_t amount = next_random(&worker->dice) | 1;

	switch (roll(worker, 6)) {
	case 0:
		fill(plain + first, count * sizeof(*plain), amount);
		expect(!farmem_array_write(worker->thread, array, first, count, plain + first, 0));
		break;
	case 1:
		memcpy(plain + first, plain + source, count * sizeof(*plain));
		expect(!farmem_array_copy(worker->thread, array, first, array, source, count));
		break;
	case 2:
		for (size_t i = first; i < first + count; i++)
			plain[i] += amount;
		expect(!farmem_array_call(worker->thread, array, first, count, "add", &amount,
					  sizeof(amount), FARMEM_WRITE));
		break;
	case 3:
		check_sum(worker, first, count);
		break;
	case 4:
		check_squares(worker, first, count);
		break;
	default:
		check(worker, first, count);
	}
}

static void slices_end(struct worker *worker)
{
	for (size_t first = 0; first < ELEMENTS; first += MAX_LENGTH)
		check(worker, first, MAX_LENGTH);
	farmem_array_free(worker->thread, array);
}

const struct part slices = { slices_begin, slices_step, slices_end };

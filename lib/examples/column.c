// SPDX-License-Identifier: MIT
/*
 * A column of numbers, summed by streaming it and then at the store, and
 * counted by a plug-in. With a file store, give the plug-ins' directory.
 */
#include <err.h>
#include <libfarmem/containers.h>
#include <stdio.h>

#define COUNT 2000000

static void check(int failed)
{
	if (failed)
		errx(1, "%s", farmem_error());
}

static long sum_here(struct farmem_thread *thread, struct farmem_array *column)
{
	long sum = 0;

	for (size_t first = 0, run; first < COUNT; first += run) {
		const long *numbers;

		farmem_enter(thread);
		numbers = farmem_array_at(thread, column, first, FARMEM_ONCE, &run);
		check(!numbers);
		for (size_t i = 0; i < run; i++)
			sum += numbers[i];
		farmem_leave(thread);
	}
	return sum;
}

int main(int argc, char **argv)
{
	struct farmem_options options = {
		.size = sizeof(options),
		.local_bytes = 4 << 20,
		.plugins = argc > 1 ? argv[1] : NULL,
	};
	struct farmem_heap *heap = farmem_open(&options);
	struct farmem_thread *thread = heap ? farmem_attach(heap) : NULL;
	struct farmem_array *column = thread ? farmem_array_new(thread, sizeof(long), COUNT) : NULL;
	long above[2] = { 1500000, 0 };
	struct farmem_totals totals;

	check(!column);
	for (long i = 0; i < COUNT; i++)
		check(farmem_array_write(thread, column, i, 1, &i, FARMEM_ONCE));

	printf("summed here: %ld\n", sum_here(thread, column));
	check(farmem_array_aggregate(thread, column, 0, COUNT, 0, FARMEM_I64, &totals));
	printf("summed at the store: %ld\n", (long)totals.sum.i);
	if (farmem_array_call(thread, column, 0, COUNT, "count_above", above, sizeof(above), 0))
		warnx("%s", farmem_error());
	else
		printf("%ld are above %ld\n", above[1], above[0]);

	farmem_array_free(thread, column);
	farmem_detach(thread);
	farmem_close(heap);
	return 0;
}

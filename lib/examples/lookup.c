// SPDX-License-Identifier: MIT
/* A hash table in the store, filled and read in batches. */
#include <err.h>
#include <libfarmem/containers.h>
#include <stdio.h>

#define BATCH 1000
#define COUNT 100000

int main(void)
{
	struct farmem_options options = { .size = sizeof(options), .local_bytes = 2 << 20 };
	struct farmem_heap *heap = farmem_open(&options);
	struct farmem_thread *thread = heap ? farmem_attach(heap) : NULL;
	struct farmem_hash *squares;
	long keys[BATCH], values[BATCH], wanted[] = { 12, -1, 99999 };
	int results[3];

	squares = thread ? farmem_hash_new(thread, sizeof(long), sizeof(long), COUNT) : NULL;
	if (!squares)
		errx(1, "%s", farmem_error());
	for (long first = 0; first < COUNT; first += BATCH) {
		for (long i = 0; i < BATCH; i++) {
			keys[i] = first + i;
			values[i] = keys[i] * keys[i];
		}
		if (farmem_hash_put_many(thread, squares, keys, BATCH, values, NULL))
			errx(1, "%s", farmem_error());
	}

	/* One round trip for all three. */
	if (farmem_hash_get_many(thread, squares, wanted, 3, values, results))
		errx(1, "%s", farmem_error());
	for (int i = 0; i < 3; i++)
		if (results[i])
			printf("%ld is absent\n", wanted[i]);
		else
			printf("%ld squared is %ld\n", wanted[i], values[i]);

	farmem_hash_free(thread, squares);
	farmem_detach(thread);
	farmem_close(heap);
	return 0;
}

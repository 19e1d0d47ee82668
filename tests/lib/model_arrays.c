// SPDX-License-Identifier: MIT
/* The model of vectors, and so of arrays and the work at the store; and that of lists. */
#include <stdlib.h>
#include <string.h>

#include "model.h"

#define VECTOR_BYTES MIB
#define LIST_BYTES (256 * KIB)
#define MAX_RUN (40 * KIB)
#define GATHERED 50

static const size_t sizes[NR_WORKERS] = { 8, 8, 12, 100, 1000, 4096, 5000, FARMEM_MAX_OBJECT };

static struct plain {
	unsigned char *bytes;
	size_t size, length, capacity;
} vector_models[NR_WORKERS], list_models[NR_WORKERS];

static struct farmem_vector *vectors[NR_WORKERS];
static struct farmem_list *far_lists[NR_WORKERS];
static unsigned char buffers[NR_WORKERS][GATHERED * FARMEM_MAX_OBJECT];

static struct plain make_plain(size_t bytes, size_t size)
{
	return (struct plain){ zeroed(bytes, 1), size, 0, bytes / size };
}

static unsigned char *at(const struct plain *plain, size_t index)
{
	return plain->bytes + index * plain->size;
}

/* From 0 to @most. */
static size_t roll_count(struct worker *worker, const struct plain *plain, size_t most)
{
	size_t count = roll(worker, MAX_RUN / plain->size + 2);

	return count < most ? count : most;
}

static void push(struct worker *worker, unsigned int which, size_t count)
{
	struct plain *plain = &vector_models[which];

	fill(at(plain, plain->length), count * plain->size, next_random(&worker->dice));
	expect(!farmem_vector_push(worker->thread, vectors[which], at(plain, plain->length),
				   count));
	plain->length += count;
}

static void arrays_begin(struct worker *worker)
{
	for (unsigned int i = 0; i < NR_WORKERS; i++) {
		vector_models[i] = make_plain(VECTOR_BYTES, sizes[i]);
		vectors[i] = farmem_vector_new(worker->thread, sizes[i]);
		expect(vectors[i]);
		push(worker, i, vector_models[i].capacity / 2);
	}
}

static void gather(struct worker *worker, struct farmem_array *array, const struct plain *plain)
{
	size_t indices[GATHERED] = { 0 };
	size_t count = plain->length ? roll_count(worker, plain, GATHERED) : 0;
	unsigned char *buffer = buffers[worker->number];

	for (size_t i = 0; i < count; i++)
		indices[i] = roll(worker, plain->length);
	expect(!farmem_array_gather(worker->thread, array, indices, count, buffer));
	for (size_t i = 0; i < count; i++)
		expect(!memcmp(buffer + i * plain->size, at(plain, indices[i]), plain->size));
}

static void aggregate(struct worker *worker, struct farmem_array *array, const struct plain *plain,
		      size_t first, size_t count)
{
	size_t offset = roll(worker, plain->size - 7);
	uint64_t sum = 0, max = 0, number;
	struct farmem_totals totals;

	for (size_t i = first; i < first + count; i++) {
		memcpy(&number, at(plain, i) + offset, sizeof(number));
		sum += number;
		max = number > max ? number : max;
	}
	expect(!farmem_array_aggregate(worker->thread, array, first, count, offset, FARMEM_U64,
				       &totals));
	expect(totals.sum.u == sum && totals.max.u == max);
}

/* Half of the time a whole number of blocks apart, so that checksums are carried over. */
static void copy(struct worker *worker, struct farmem_array *array, const struct plain *plain,
		 size_t from, size_t count)
{
	size_t to =
		roll(worker, 2) ? from ^ 512 << roll(worker, 6) : roll(worker, plain->length + 1);
	int result = farmem_array_copy(worker->thread, array, to, array, from, count);

	if (to < from + count && from < to + count) {
		expect(result == -EINVAL);
	} else if (to + count > plain->length) {
		expect(result == -ERANGE);
	} else {
		expect(!result);
		memcpy(at(plain, to), at(plain, from), count * plain->size);
	}
}

static void arrays_step(struct worker *worker)
{
	struct farmem_vector *vector = vectors[worker->number];
	struct plain *plain = &vector_models[worker->number];
	struct farmem_array *array = farmem_vector_array(vector);
	size_t first = roll(worker, plain->length + 1);
	size_t count = roll_count(worker, plain, plain->length - first);
	unsigned int flags = roll(worker, 2) * FARMEM_ONCE;
	unsigned char *buffer = buffers[worker->number];

	switch (roll(worker, 10)) {
	case 0:
		push(worker, worker->number,
		     roll_count(worker, plain, plain->capacity - plain->length));
		break;
	case 1:
		plain->length -= count;
		expect(!farmem_vector_pop(worker->thread, vector, buffer, count));
		expect(!memcmp(buffer, at(plain, plain->length), count * plain->size));
		break;
	case 2:
	case 3:
		fill(at(plain, first), count * plain->size, next_random(&worker->dice));
		expect(!farmem_array_write(worker->thread, array, first, count, at(plain, first),
					   flags));
		break;
	case 4:
		gather(worker, array, plain);
		break;
	case 5:
		aggregate(worker, array, plain, first, count);
		break;
	case 6:
		copy(worker, array, plain, first, count);
		break;
	case 7:
		expect(farmem_array_prefetch(worker->thread, array, first, count, flags) <= count);
		break;
	default:
		expect(!farmem_array_read(worker->thread, array, first, count, buffer, flags));
		expect(!memcmp(buffer, at(plain, first), count * plain->size));
	}
}

static void arrays_end(struct worker *worker)
{
	for (unsigned int i = 0; i < NR_WORKERS; i++) {
		struct farmem_array *array = farmem_vector_array(vectors[i]);
		const struct plain *plain = &vector_models[i];

		expect(farmem_array_length(array) == plain->length);
		expect(!farmem_array_read(worker->thread, array, 0, plain->length, buffers[0], 0));
		expect(!memcmp(buffers[0], plain->bytes, plain->length * plain->size));
		farmem_vector_free(worker->thread, vectors[i]);
		free(plain->bytes);
	}
}

const struct part arrays = { arrays_begin, arrays_step, arrays_end };

static unsigned char *open_gap(struct worker *worker, struct plain *plain, size_t index)
{
	memmove(at(plain, index + 1), at(plain, index), (plain->length++ - index) * plain->size);
	fill(at(plain, index), plain->size, next_random(&worker->dice));
	return at(plain, index);
}

static void close_gap(struct plain *plain, size_t index)
{
	memmove(at(plain, index), at(plain, index + 1), (--plain->length - index) * plain->size);
}

static void lists_begin(struct worker *worker)
{
	for (unsigned int i = 0; i < NR_WORKERS; i++) {
		list_models[i] = make_plain(LIST_BYTES, sizes[i]);
		far_lists[i] = farmem_list_new(worker->thread, sizes[i]);
		expect(far_lists[i]);
	}
}

/* The index of the end is the length. */
static void check_cursor(struct worker *worker, const struct farmem_cursor *cursor,
			 const struct plain *plain, size_t index)
{
	unsigned char *buffer = buffers[worker->number % NR_WORKERS];
	int result = farmem_cursor_get(worker->thread, cursor, buffer, 0);

	expect(index == plain->length ? result == -ENOENT :
					!result && !memcmp(buffer, at(plain, index), plain->size));
}

static void edit(struct worker *worker, struct farmem_list *list, struct plain *plain)
{
	struct farmem_cursor cursor = farmem_list_end(list);
	enum farmem_side towards = roll(worker, 2);
	size_t index = plain->length;

	for (size_t steps = roll(worker, plain->length + 2); steps; steps--) {
		index = (index + (towards == FARMEM_BACK ? 1 : plain->length)) %
			(plain->length + 1);
		expect(!farmem_cursor_step(worker->thread, &cursor, towards) ==
		       (index < plain->length));
	}
	for (size_t edits = roll(worker, 8); edits; edits--) {
		uint64_t choice = roll(worker, 6);

		check_cursor(worker, &cursor, plain, index);
		if (choice < 3 && plain->length < plain->capacity) {
			expect(!farmem_cursor_insert(worker->thread, &cursor,
						     open_gap(worker, plain, index)));
		} else if (choice == 3 && index < plain->length) {
			fill(at(plain, index), plain->size, next_random(&worker->dice));
			expect(!farmem_cursor_set(worker->thread, &cursor, at(plain, index)));
		} else if (index < plain->length) {
			expect(!farmem_cursor_erase(worker->thread, &cursor));
			close_gap(plain, index);
		}
	}
}

static void lists_step(struct worker *worker)
{
	struct farmem_list *list = far_lists[worker->number];
	struct plain *plain = &list_models[worker->number];
	unsigned char *buffer = buffers[worker->number];
	enum farmem_side side = roll(worker, 2);
	size_t index;

	if (roll(worker, 2)) {
		edit(worker, list, plain);
	} else if (roll(worker, 3) && plain->length < plain->capacity) {
		index = side == FARMEM_BACK ? plain->length : 0;
		expect(!farmem_list_push(worker->thread, list, side,
					 open_gap(worker, plain, index)));
	} else if (plain->length) {
		index = side == FARMEM_BACK ? plain->length - 1 : 0;
		expect(!farmem_list_pop(worker->thread, list, side, buffer));
		expect(!memcmp(buffer, at(plain, index), plain->size));
		close_gap(plain, index);
	}
	expect(farmem_list_length(list) == plain->length);
}

static void lists_end(struct worker *worker)
{
	for (unsigned int i = 0; i < NR_WORKERS; i++) {
		struct farmem_cursor cursor = farmem_list_end(far_lists[i]);

		for (size_t index = 0; index <= list_models[i].length; index++) {
			farmem_cursor_step(worker->thread, &cursor, FARMEM_BACK);
			check_cursor(worker, &cursor, &list_models[i], index);
		}
		farmem_list_free(worker->thread, far_lists[i]);
		free(list_models[i].bytes);
	}
}

const struct part lists = { lists_begin, lists_step, lists_end };

// SPDX-License-Identifier: MIT
/* What the containers promise beyond their contents, which the model checks. */
#include <math.h>
#include <sys/statvfs.h>

#include "suite.h"

#define NUMBERS (2 * BUDGET / sizeof(uint64_t))
#define PER_BLOCK (4 * KIB / sizeof(uint64_t))

/* Element i holds i, and all of it is far. */
static struct farmem_array *make_numbers(const struct fixture *f)
{
	struct farmem_array *array = farmem_array_new(f->thread, sizeof(uint64_t), NUMBERS);
	uint64_t block[PER_BLOCK];

	expect(array);
	for (size_t first = 0; first < NUMBERS; first += PER_BLOCK) {
		for (size_t i = 0; i < PER_BLOCK; i++)
			block[i] = first + i;
		expect(!farmem_array_write(f->thread, array, first, PER_BLOCK, block, 0));
	}
	flood(f);
	return array;
}

static uint64_t number_at(const struct fixture *f, struct farmem_array *array, size_t index)
{
	uint64_t number;

	expect(!farmem_array_read(f->thread, array, index, 1, &number, 0));
	return number;
}

static void test_containers_refuse_what_is_out_of_range(void **state)
{
	const struct fixture *f = *state;
	struct farmem_array *array = farmem_array_new(f->thread, 8, 10);
	struct farmem_array *none = farmem_array_new(f->thread, 8, 0);
	struct farmem_totals totals;
	uint64_t number;

	assert_null(farmem_array_new(f->thread, 0, 1));
	assert_null(farmem_array_new(f->thread, 8, SIZE_MAX));
	assert_null(farmem_list_new(f->thread, FARMEM_MAX_OBJECT + 1));
	assert_null(farmem_hash_new(f->thread, 256, 1, 1));
	assert_null(farmem_hash_new(f->thread, 8, SIZE_MAX, 1));
	assert_null(farmem_hash_new(f->thread, 8, 8, SIZE_MAX));
	assert_int_equal(farmem_array_read(f->thread, array, 10, 1, &number, 0), -ERANGE);
	assert_int_equal(farmem_array_read(f->thread, array, 1, SIZE_MAX, &number, 0), -ERANGE);
	assert_int_equal(farmem_array_read(f->thread, none, 0, 1, &number, 0), -ERANGE);
	assert_int_equal(farmem_array_gather(f->thread, array, &(size_t){ 10 }, 1, &number),
			 -ERANGE);
	assert_int_equal(farmem_array_copy(f->thread, array, 0, array, 4, 5), -EINVAL);
	assert_int_equal(farmem_array_aggregate(f->thread, array, 0, 1, 5, FARMEM_I32, &totals),
			 -EINVAL);
	assert_int_equal(farmem_array_aggregate(f->thread, none, 0, 0, 0, FARMEM_I64, &totals), 0);
	farmem_enter(f->thread);
	assert_int_equal(farmem_array_copy(f->thread, array, 0, array, 5, 5), -EINVAL);
	farmem_leave(f->thread);
	farmem_array_free(f->thread, array);
	farmem_array_free(f->thread, none);
}

#define assert_invalid(failed) (errno = 0, assert_true(failed), assert_int_equal(errno, EINVAL))

/* Everything is hot and dirty first, so that the inline path is the one that must refuse. */
static void test_unknown_flags_are_refused(void **state)
{
	const unsigned int flag = FARMEM_ONCE << 1;
	struct farmem_thread *thread = ((struct fixture *)*state)->thread;
	struct farmem_array *array = farmem_array_new(thread, sizeof(uint64_t), 1);
	struct farmem_ptr ptr, *ptrs[] = { &ptr };
	uint64_t number = 1;

	expect(!farmem_new(thread, &ptr, 1, 0));
	for (int i = 0; i < 2; i++)
		expect(!write_object(thread, &ptr, 1) &&
		       !farmem_array_write(thread, array, 0, 1, &number, 0));
	farmem_enter(thread);
	assert_invalid(!farmem_deref(thread, &ptr, flag));
	assert_invalid(!farmem_array_at(thread, array, 0, flag, NULL));
	farmem_leave(thread);
	assert_invalid(!farmem_prefetch(thread, ptrs, 1, flag));
	for (size_t count = 0; count < 2; count++) {
		assert_invalid(!farmem_array_prefetch(thread, array, 0, count, flag));
		assert_invalid(farmem_array_read(thread, array, 0, count, &number, flag));
		assert_invalid(farmem_array_write(thread, array, 0, count, &number, flag));
	}
	farmem_free(thread, &ptr);
	farmem_array_free(thread, array);
}

static void test_a_list_refuses_unknown_sides_and_flags(void **state)
{
	const enum farmem_side side = FARMEM_BACK + 1;
	struct farmem_thread *thread = ((struct fixture *)*state)->thread;
	struct farmem_list *list = farmem_list_new(thread, sizeof(uint64_t));
	struct farmem_cursor cursor = farmem_list_end(list);
	uint64_t number = 1;

	for (int i = 0; i < 2; i++)
		expect(!farmem_cursor_insert(thread, &cursor, &number));
	assert_invalid(farmem_cursor_get(thread, &cursor, &number, FARMEM_ONCE << 1));
	assert_invalid(farmem_cursor_step(thread, &cursor, side));
	assert_invalid(farmem_list_push(thread, list, side, &number));
	assert_invalid(farmem_list_pop(thread, list, side, &number));
	assert_int_equal(farmem_list_length(list), 2);
	farmem_list_free(thread, list);
}

static void test_an_array_that_cannot_fit_is_refused_at_once(void **state)
{
	const struct fixture *f = *state;
	size_t size = 3ULL << 40;
	struct statvfs disk;

	/* On a disk that has the room, go past the heap's own limit. */
	assert_int_equal(statvfs("/var/tmp", &disk), 0);
	if (!disk.f_blocks || disk.f_bavail * disk.f_frsize > size / 2)
		size *= 2;
	assert_null(farmem_array_new(f->thread, 1, size));
	assert_int_equal(errno, ENOSPC);
	assert_true(stats_of(f->heap).batches <= 2);
}

static void test_strides_are_prefetched_and_random_reads_are_not(void **state)
{
	static const ptrdiff_t strides[] = { 100, -(ptrdiff_t)PER_BLOCK, 3 * PER_BLOCK + 77 };
	const struct fixture *f = *state;
	struct farmem_array *array = make_numbers(f);
	struct farmem_stats before, after;
	uint64_t dice = 1;

	for (size_t i = 0; i < sizeof(strides) / sizeof(*strides); i++) {
		before = stats_of(f->heap);
		for (size_t at = strides[i] < 0 ? NUMBERS - 1 : 0; at < NUMBERS; at += strides[i])
			expect(number_at(f, array, at) == at);
		after = stats_of(f->heap);
		assert_true(after.prefetches - before.prefetches >
			    4 * (after.fetches - before.fetches));
		flood(f);
	}
	for (int i = 0; i < 1000; i++)
		number_at(f, array, below(&dice, NUMBERS));
	assert_true(stats_of(f->heap).prefetches - after.prefetches < 20);
	farmem_array_free(f->thread, array);
}

static void test_work_at_the_store_moves_little(void **state)
{
	const struct fixture *f = *state;
	struct farmem_array *array = make_numbers(f);
	struct farmem_array *copy = farmem_array_new(f->thread, sizeof(uint64_t), NUMBERS);
	uint64_t before = traffic(f->heap), gathered[100], amount = 5;
	struct farmem_totals totals;
	size_t indices[100];

	expect(!farmem_array_copy(f->thread, copy, 0, array, 0, NUMBERS));
	expect(!farmem_array_call(f->thread, copy, 1, NUMBERS - 1, "add", &amount, 8,
				  FARMEM_WRITE));
	expect(!farmem_array_aggregate(f->thread, copy, 0, NUMBERS, 0, FARMEM_U64, &totals));
	assert_int_equal(totals.sum.u, NUMBERS * (NUMBERS - 1) / 2 + 5 * (NUMBERS - 1));
	assert_int_equal(totals.min.u, 0);
	assert_int_equal(totals.max.u, NUMBERS + 4);
	for (size_t i = 0; i < 100; i++)
		indices[i] = 1 + i * 9973;
	expect(!farmem_array_gather(f->thread, copy, indices, 100, gathered));
	for (size_t i = 0; i < 100; i++)
		assert_int_equal(gathered[i], indices[i] + 5);
	assert_true(traffic(f->heap) - before < NUMBERS * sizeof(uint64_t) / 1000);
	farmem_array_free(f->thread, array);
	farmem_array_free(f->thread, copy);
}

static void add_one(const struct fixture *f, struct farmem_array *array, size_t first, size_t count)
{
	expect(!farmem_array_call(f->thread, array, first, count, "add", &(uint64_t){ 1 }, 8,
				  FARMEM_WRITE));
}

/* Each kind of work leaves 10 in element 1, while another scope holds the block. */
static void work_beside_a_scope(const struct fixture *f, struct farmem_array *array, int kind)
{
	struct farmem_thread *other = attach(f->heap);
	struct farmem_totals totals;
	uint64_t *held;

	farmem_enter(other);
	held = farmem_array_at(other, array, 0, FARMEM_WRITE, NULL);
	expect(held);
	held[1] = kind == 0 ? 9 : kind == 1 ? 0 : 10;
	held[2] = 10;
	if (kind == 0)
		add_one(f, array, 1, 1);
	else if (kind == 1)
		expect(!farmem_array_copy(f->thread, array, 1, array, 2, 1));
	else
		expect(!farmem_array_aggregate(f->thread, array, 1, kind == 2 ? 2 : PER_BLOCK, 0,
					       FARMEM_U64, &totals) &&
		       totals.sum.u == 20);
	held[0] = 100 + kind;
	expect(held[1] == 10);
	farmem_leave(other);
	farmem_detach(other);
}

static void test_work_at_the_store_keeps_a_write_to_the_same_block(void **state)
{
	const struct fixture *f = *state;
	struct farmem_array *array = farmem_array_new(f->thread, sizeof(uint64_t), 2 * PER_BLOCK);

	for (int kind = 3; kind >= 0; kind--) {
		work_beside_a_scope(f, array, kind);
		flood(f);
		assert_int_equal(number_at(f, array, 0), 100 + kind);
		assert_int_equal(number_at(f, array, 1), 10);
	}
	farmem_array_free(f->thread, array);
}

static void test_a_plug_in_can_be_absent_or_refuse(void **state)
{
	const struct fixture *f = *state;
	struct farmem_array *array = farmem_array_new(f->thread, sizeof(uint64_t), 10);
	uint64_t one = 1, zero = 0;

	expect(!farmem_array_write(f->thread, array, 3, 1, &one, 0));
	assert_int_equal(farmem_array_call(f->thread, array, 0, 10, "../add", &one, 8, 0),
			 -EOPNOTSUPP);
	assert_int_equal(farmem_array_call(f->thread, array, 0, 10, "add", &one, 8, 0), -EINVAL);
	assert_int_equal(farmem_array_call(f->thread, array, 0, 10, "add", &zero, 8, FARMEM_WRITE),
			 -ECANCELED);
	assert_int_equal(
		farmem_array_call(f->thread, array, 0, 10, "add", &one, 8, FARMEM_WRITE | 4),
		-EINVAL);
	assert_int_equal(number_at(f, array, 3), 1);
	assert_int_equal(farmem_array_call(f->thread, array, 0, 10, "add", &one, 8, FARMEM_WRITE),
			 0);
	assert_int_equal(number_at(f, array, 3), 2);
	farmem_array_free(f->thread, array);
}

static void test_each_type_of_number_aggregates(void **state)
{
	static const struct row {
		int32_t i;
		float f;
		int64_t l;
		double d;
	} rows[] = { { -7, 1.5F, INT64_MIN, NAN }, { 3, -4, 9, 2.5 }, { 1, 0.25F, 1, -1 } };
	const struct fixture *f = *state;
	struct farmem_array *array = farmem_array_new(f->thread, sizeof(*rows), 3);
	struct farmem_totals t;

	expect(!farmem_array_write(f->thread, array, 0, 3, rows, 0));
	expect(!farmem_array_aggregate(f->thread, array, 0, 3, 0, FARMEM_I32, &t));
	assert_true(t.sum.i == -3 && t.min.i == -7 && t.max.i == 3);
	expect(!farmem_array_aggregate(f->thread, array, 0, 3, 0, FARMEM_U32, &t));
	assert_true(t.sum.u == (1ULL << 32) - 3 && t.min.u == 1 && t.max.u == (1ULL << 32) - 7);
	expect(!farmem_array_aggregate(f->thread, array, 0, 3, 4, FARMEM_FLOAT, &t));
	assert_true(t.sum.f == -2.25 && t.min.f == -4 && t.max.f == 1.5);
	expect(!farmem_array_aggregate(f->thread, array, 0, 3, 8, FARMEM_I64, &t));
	assert_true(t.sum.i == INT64_MIN + 10 && t.min.i == INT64_MIN && t.max.i == 9);
	expect(!farmem_array_aggregate(f->thread, array, 0, 3, 16, FARMEM_DOUBLE, &t));
	assert_true(isnan(t.sum.f) && t.min.f == -1 && t.max.f == 2.5);
	farmem_array_free(f->thread, array);
}

static void test_a_lookup_takes_one_round_trip_and_then_none(void **state)
{
	const struct fixture *f = *state;
	struct farmem_hash *hash = farmem_hash_new(f->thread, 8, 8, 1);
	uint64_t keys[5000], values[5000], value, before;

	for (size_t i = 0; i < 5000; i++)
		keys[i] = i * 3;
	expect(!farmem_hash_put_many(f->thread, hash, keys, 5000, keys, NULL));
	assert_int_equal(farmem_hash_length(hash), 5000);
	before = stats_of(f->heap).batches;
	for (size_t i = 0; i < 200; i++)
		expect(!farmem_hash_get(f->thread, hash, &keys[i % 100], &value) &&
		       value == keys[i % 100]);
	/* A keepalive may come in between. */
	assert_in_range(stats_of(f->heap).batches - before, 100, 102);
	expect(!farmem_hash_get_many(f->thread, hash, keys, 5000, values, NULL));
	assert_memory_equal(keys, values, sizeof(keys));
	assert_in_range(stats_of(f->heap).batches - before, 101, 112);
	assert_int_equal(farmem_hash_get(f->thread, hash, &(uint64_t){ 1 }, &value), -ENOENT);
	farmem_hash_free(f->thread, hash);
}

static void test_the_largest_entries_and_empty_values_work(void **state)
{
	const struct fixture *f = *state;
	size_t size = FARMEM_MAX_OBJECT - 255;
	struct farmem_hash *large = farmem_hash_new(f->thread, 255, size, 1);
	struct farmem_hash *set = farmem_hash_new(f->thread, 1, 0, 1);
	unsigned char key[255], *value = zeroed(1, size);

	for (int i = 1; i < 200; i++) {
		fill(key, sizeof(key), i % 100 + 1);
		fill(value, size, i);
		expect(!farmem_hash_put(f->thread, large, key, value));
		expect(!farmem_hash_put(f->thread, set, &(unsigned char){ i }, NULL));
	}
	for (int i = 100; i < 200; i++) {
		fill(key, sizeof(key), i % 100 + 1);
		expect(!farmem_hash_get(f->thread, large, key, value) && is_filled(value, size, i));
		expect(!farmem_hash_get(f->thread, set, &(unsigned char){ i }, NULL));
	}
	assert_int_equal(farmem_hash_get(f->thread, set, &(unsigned char){ 200 }, NULL), -ENOENT);
	farmem_hash_free(f->thread, large);
	farmem_hash_free(f->thread, set);
	free(value);
}

static void test_a_long_queue_is_fetched_ahead(void **state)
{
	const struct fixture *f = *state;
	struct farmem_queue *queue = farmem_queue_new(f->thread, KIB);
	struct farmem_stack *stack = farmem_stack_new(f->thread, KIB);
	size_t count = 2 * BUDGET / KIB;
	unsigned char element[KIB];

	for (size_t i = 1; i <= count; i++) {
		fill(element, KIB, i);
		expect(!farmem_queue_push(f->thread, queue, element));
	}
	for (size_t i = 1; i <= count; i++) {
		expect(!farmem_queue_pop(f->thread, queue, element) && is_filled(element, KIB, i));
		expect(!farmem_stack_push(f->thread, stack, element));
	}
	assert_int_equal(farmem_stack_length(stack), count);
	for (size_t i = count; i; i--)
		expect(!farmem_stack_pop(f->thread, stack, element) && is_filled(element, KIB, i));
	assert_int_equal(farmem_queue_pop(f->thread, queue, element), -ENOENT);
	assert_int_equal(farmem_stack_pop(f->thread, stack, element), -ENOENT);
	assert_true(stats_of(f->heap).prefetches > 4 * stats_of(f->heap).fetches);
	farmem_queue_free(f->thread, queue);
	farmem_stack_free(f->thread, stack);
}

int run_container_tests(void)
{
	const struct CMUnitTest containers[] = {
		heap_test(test_containers_refuse_what_is_out_of_range),
		heap_test(test_unknown_flags_are_refused),
		heap_test(test_a_list_refuses_unknown_sides_and_flags),
		heap_test(test_an_array_that_cannot_fit_is_refused_at_once),
		heap_test(test_strides_are_prefetched_and_random_reads_are_not),
		heap_test(test_work_at_the_store_moves_little),
		heap_test(test_work_at_the_store_keeps_a_write_to_the_same_block),
		heap_test(test_a_plug_in_can_be_absent_or_refuse),
		heap_test(test_each_type_of_number_aggregates),
		heap_test(test_a_lookup_takes_one_round_trip_and_then_none),
		heap_test(test_the_largest_entries_and_empty_values_work),
		heap_test(test_a_long_queue_is_fetched_ahead),
	};

	return cmocka_run_group_tests(containers, NULL, NULL);
}

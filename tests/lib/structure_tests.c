// SPDX-License-Identifier: MIT
/* Plug-ins' structures and scans, and the ordered map. */
#include <endian.h>
#include <libfarmem/structures.h>
#include <libfarmem/tasks.h>

#include "plugin.h"
#include "suite.h"

/* Returns the reply, or a negative errno. */
static long ask(const struct fixture *f, struct farmem_structure *chain, enum chain_code code,
		uint64_t number)
{
	size_t size = sizeof(number);
	uint64_t reply = 0;
	int err = farmem_structure_call(f->thread, chain, code, &number, size, &reply, &size);

	return err ?: (long)reply;
}

/* Since the last call. A store that a busy host keeps idle for 5 s may add a ping. */
static void assert_round_trips(const struct fixture *f, uint64_t *before, uint64_t expected)
{
	uint64_t now = stats_of(f->heap).batches;

	assert_in_range(now - *before, expected, expected + 1);
	*before = now;
}

static void test_an_operation_that_fails_leaves_no_trace(void **state)
{
	static const int errors[NR_CHAIN_CODES] = {
		[CHAIN_GIVE_UP] = ECANCELED,
		[CHAIN_STRAY] = EFAULT,
		[CHAIN_LOOP] = E2BIG,
		[CHAIN_STORE_TOO_MUCH] = E2BIG,
		[CHAIN_ALLOC_TOO_MUCH] = E2BIG,
		[CHAIN_FREE_TWICE] = EFAULT,
		[CHAIN_REPLY_TOO_MUCH] = ECANCELED,
	};
	const struct fixture *f = *state;
	struct farmem_structure *chain = farmem_structure_new(f->thread, "add", NULL, 0);

	expect(chain);
	for (unsigned int code = CHAIN_GIVE_UP; code < NR_CHAIN_CODES; code++) {
		expect(!ask(f, chain, CHAIN_PUSH, code));
		assert_int_equal(ask(f, chain, code, 99), -errors[code]);
		for (unsigned int steps = 0; steps <= code - CHAIN_GIVE_UP; steps++)
			assert_int_equal(ask(f, chain, CHAIN_NTH, steps), code - steps);
		assert_int_equal(ask(f, chain, CHAIN_NTH, code - CHAIN_GIVE_UP + 1), -ENOENT);
	}
	assert_int_equal(farmem_structure_call(f->thread, chain, 0, "x", 1, NULL, NULL), -EINVAL);
	assert_int_equal(ask(f, chain, 256, 0), -EINVAL);
	farmem_structure_free(f->thread, chain);
}

static void test_each_construct_has_its_destroy(void **state)
{
	const struct fixture *f = *state;
	struct farmem_structure *chain = farmem_structure_new(f->thread, "add", NULL, 0), *other;
	long before = ask(f, chain, CHAIN_CENSUS, 0);

	expect(!farmem_structure_new(f->thread, "absent", NULL, 0) && errno == EOPNOTSUPP);
	assert_non_null(strstr(farmem_error(), "no structure 'absent'"));
	expect(!farmem_structure_new(f->thread, "add", "!", 1) && errno == ECANCELED);
	expect(!farmem_structure_new(f->thread, "add", "more than a MiB of blocks", 25) &&
	       errno == E2BIG);
	/* This one is undone three times, for lack of memory. */
	other = farmem_structure_new(f->thread, "add", "fives", 5);
	expect(other);
	assert_int_equal(ask(f, chain, CHAIN_CENSUS, 0), before + 1);
	farmem_structure_free(f->thread, other);
	assert_int_equal(ask(f, chain, CHAIN_CENSUS, 0), before);
	farmem_structure_free(f->thread, chain);
}

struct tally {
	uint64_t next;
	int step;
	size_t count;
};

static int count_in_order(void *context, const void *key, size_t key_size, const void *value,
			  size_t value_size)
{
	struct tally *tally = context;
	uint64_t wanted = htobe64(tally->next);

	expect(key_size == sizeof(wanted) && !memcmp(key, &wanted, key_size));
	expect(is_filled(value, value_size, tally->next + 1));
	tally->next += tally->step;
	tally->count++;
	return 0;
}

static int put_number(const struct fixture *f, struct farmem_map *map, uint64_t number, size_t size)
{
	unsigned char value[FARMEM_MAX_OBJECT];
	uint64_t key = htobe64(number);

	fill(value, size, number + 1);
	return farmem_map_put(f->thread, map, &key, sizeof(key), value, size);
}

static void test_a_map_takes_one_round_trip_for_each_call(void **state)
{
	const struct fixture *f = *state;
	struct farmem_map *map = farmem_map_new(f->thread);
	const uint64_t count = 3000;
	uint64_t before = stats_of(f->heap).batches;
	struct tally up = { 0, 1, 0 }, down = { count - 1, -1, 0 };

	/* It runs out of memory once: a round trip finds that out, and another adds some. */
	for (uint64_t i = 0; i < count; i++)
		expect(!put_number(f, map, i * 7 % count, 8));
	assert_round_trips(f, &before, count + 2);

	for (uint64_t i = 0; i < 200; i++) {
		uint64_t key = htobe64(i * 15), value;
		size_t size = sizeof(value);

		expect(!farmem_map_get(f->thread, map, &key, sizeof(key), &value, &size));
		expect(size == sizeof(value) && is_filled(&value, size, i * 15 + 1));
	}
	assert_round_trips(f, &before, 200);

	expect(!farmem_map_range(f->thread, map, &(struct farmem_range){ 0 }, count_in_order, &up));
	expect(!farmem_map_range(f->thread, map, &(struct farmem_range){ .flags = FARMEM_REVERSE },
				 count_in_order, &down));
	expect(up.count == count && down.count == count);
	assert_round_trips(f, &before, 2 * 2);
	assert_int_equal(stats_of(f->heap).local_bytes, 0);
	farmem_map_free(f->thread, map);
}

struct loader {
	struct farmem_map *map;
	uint64_t next;
};

static void load_some(struct farmem_thread *thread, void *argument)
{
	const struct fixture own = { .thread = thread };
	struct loader *loader = argument;

	for (int i = 0; i < 50; i++)
		expect(!put_number(&own, loader->map, loader->next++, 100));
}

static void test_tasks_share_a_maps_round_trips_and_its_growth(void **state)
{
	const struct fixture *f = *state;
	struct farmem_tasks *tasks = farmem_tasks_new(f->thread, NULL);
	struct loader loader = { farmem_map_new(f->thread), 0 };
	struct tally tally = { 0, 1, 0 };

	for (int i = 0; i < 64; i++)
		expect(!farmem_spawn(tasks, load_some, &loader));
	expect(!farmem_tasks_run(tasks));
	farmem_tasks_free(tasks);
	assert_in_range(stats_of(f->heap).batches, 50, 64 * 50 / 4);
	assert_int_equal(stats_of(f->heap).far_bytes, 4 * MIB);
	expect(!farmem_map_range(f->thread, loader.map, &(struct farmem_range){ 0 }, count_in_order,
				 &tally));
	expect(tally.count == 64 * 50UL && farmem_map_length(loader.map) == tally.count);
	farmem_map_free(f->thread, loader.map);
}

struct eraser {
	const struct fixture *fixture;
	struct farmem_map *map;
	size_t left;
};

static int erase_some(void *context, const void *key, size_t key_size, const void *value,
		      size_t value_size)
{
	struct eraser *eraser = context;

	(void)value;
	(void)value_size;
	expect(!farmem_map_delete(eraser->fixture->thread, eraser->map, key, key_size));
	return --eraser->left ? 0 : 7;
}

static void test_a_map_has_limits_and_reaches_them(void **state)
{
	const struct fixture *f = *state;
	struct farmem_map *map = farmem_map_new(f->thread);
	const size_t longest = FARMEM_MAP_MAX_KEY, largest = FARMEM_MAX_OBJECT;
	unsigned char *bytes = zeroed(1, largest + 1), *value = zeroed(1, largest);
	struct farmem_range range = { .to = bytes, .to_size = largest };
	struct eraser eraser = { f, map, 3 };
	size_t size = 0;

	fill(bytes, largest, 1);
	assert_int_equal(farmem_map_put(f->thread, map, bytes, longest + 1, NULL, 0), -EINVAL);
	assert_int_equal(farmem_map_put(f->thread, map, NULL, 0, bytes, largest + 1), -EINVAL);
	assert_int_equal(farmem_map_get(f->thread, map, bytes, longest + 1, NULL, &size), -EINVAL);
	assert_int_equal(farmem_map_delete(f->thread, map, bytes, longest + 1), -EINVAL);
	assert_int_equal(farmem_map_get(f->thread, map, NULL, 0, NULL, &size), -ENOENT);
	expect(!farmem_map_put(f->thread, map, NULL, 0, NULL, 0));
	expect(!farmem_map_get(f->thread, map, NULL, 0, NULL, &size) && !size);

	/* Each of these fills a reply by itself. */
	for (size_t i = 0; i < 3; i++)
		expect(!farmem_map_put(f->thread, map, bytes, longest - i, bytes, largest));
	size = largest - 1;
	assert_int_equal(farmem_map_get(f->thread, map, bytes, longest, value, &size), -EMSGSIZE);
	expect(size == largest && is_filled(value, largest, 0));
	expect(!farmem_map_get(f->thread, map, bytes, longest, value, &size));
	expect(size == largest && is_filled(value, largest, 1));

	assert_int_equal(farmem_map_range(f->thread, map, &range, erase_some, &eraser), 7);
	assert_int_equal(farmem_map_length(map), 1);
	expect(!farmem_map_range(f->thread, map, &range, erase_some, &eraser));
	assert_int_equal(farmem_map_length(map), 0);
	range.flags = FARMEM_WRITE;
	assert_int_equal(farmem_map_range(f->thread, map, &range, erase_some, &eraser), -EINVAL);
	farmem_map_free(f->thread, map);
	free(bytes);
	free(value);
}

/* More memory would take more round trips. */
static void test_small_entries_make_room_for_large_ones(void **state)
{
	const struct fixture *f = *state;
	struct farmem_map *map = farmem_map_new(f->thread);
	uint64_t before = stats_of(f->heap).batches, dice = 1, key;

	for (size_t round = 0; round < 2; round++) {
		for (uint64_t i = 0; i < 251; i++)
			expect(!put_number(f, map, i, below(&dice, 200)));
		for (uint64_t i = 0; i < 251; i++) {
			key = htobe64(i * 77 % 251);
			expect(!farmem_map_delete(f->thread, map, &key, sizeof(key)));
		}
	}
	expect(!put_number(f, map, 0, 32 * KIB) && !put_number(f, map, 1, 31 * KIB));
	assert_round_trips(f, &before, 4 * 251 + 2);
	farmem_map_free(f->thread, map);
}

static void add_result(void *context, const void *result)
{
	*(uint64_t *)context += *(const uint64_t *)result;
}

/* One array crosses from a region of the store to the next, and the other from extent to extent. */
static void test_a_scan_keeps_rows_together_and_moves_little(void **state)
{
	const struct fixture *f = *state;
	const size_t rows = 200000, first = 1001;
	struct farmem_vector *narrow = farmem_vector_new(f->thread, sizeof(uint16_t));
	struct farmem_array *arrays[] = { farmem_array_new(f->thread, 3 * sizeof(uint64_t), rows),
					  farmem_vector_array(narrow) };
	uint64_t factor = 3, sum = 0, expected = 0, dice = 1, before;
	struct farmem_scan_options scan = {
		sizeof(scan), "add", arrays, 2, &factor, sizeof(factor), 60 * KIB, add_result, &sum,
	};

	for (size_t row = 0; row < rows; row += 100) {
		uint64_t wide[100][3];
		uint16_t small[100];

		fill(wide, sizeof(wide), next_random(&dice));
		fill(small, sizeof(small), next_random(&dice));
		for (size_t i = 0; i < 100; i++)
			expected += row + i < first ? 0 : factor * wide[i][0] * small[i];
		expect(!farmem_array_write(f->thread, arrays[0], row, 100, wide, 0));
		expect(!farmem_vector_push(f->thread, narrow, small, 100));
	}
	expect(!farmem_array_scan(f->thread, &scan, first, rows - first) && sum == expected);
	flood(f);
	scan.result_size = sizeof(sum);
	before = traffic(f->heap);
	expect(!farmem_array_scan(f->thread, &scan, first, rows - first) && sum == 2 * expected);
	assert_in_range(traffic(f->heap) - before, 1, 16 * KIB);

	assert_int_equal(farmem_array_scan(f->thread, &scan, 1, rows), -ERANGE);
	factor = 0;
	assert_int_equal(farmem_array_scan(f->thread, &scan, 0, rows), -ECANCELED);
	scan.plugin = "farmem.map";
	assert_int_equal(farmem_array_scan(f->thread, &scan, 0, rows), -EOPNOTSUPP);
	assert_int_equal(farmem_array_call(f->thread, arrays[0], 0, 1, scan.plugin, NULL, 0, 0),
			 -EOPNOTSUPP);
	scan.nr_arrays = 0;
	assert_int_equal(farmem_array_scan(f->thread, &scan, 0, rows), -EINVAL);
	farmem_array_free(f->thread, arrays[0]);
	farmem_vector_free(f->thread, narrow);
}

int run_structure_tests(void)
{
	const struct CMUnitTest structures[] = {
		heap_test(test_an_operation_that_fails_leaves_no_trace),
		heap_test(test_each_construct_has_its_destroy),
		heap_test(test_a_map_takes_one_round_trip_for_each_call),
		heap_test(test_tasks_share_a_maps_round_trips_and_its_growth),
		heap_test(test_a_map_has_limits_and_reaches_them),
		heap_test(test_small_entries_make_room_for_large_ones),
		heap_test(test_a_scan_keeps_rows_together_and_moves_little),
	};

	return cmocka_run_group_tests(structures, NULL, NULL);
}

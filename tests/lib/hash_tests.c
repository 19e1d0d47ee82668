// SPDX-License-Identifier: MIT
/* Hash tables whose keys and values have any length, and scanning and clearing either kind. */
#include "suite.h"

static int put(const struct fixture *f, struct farmem_hash *hash, uint64_t key, size_t size)
{
	void *value = zeroed(1, size);
	int result;

	fill(value, size, key + 1);
	result = farmem_hash_put_bytes(f->thread, hash, &key, sizeof(key), value, size);
	free(value);
	return result;
}

static int get(const struct fixture *f, struct farmem_hash *hash, uint64_t key, size_t size)
{
	void *value = zeroed(1, size);
	size_t room = size;
	int result = farmem_hash_get_bytes(f->thread, hash, &key, sizeof(key), value, &room);

	expect(result || (room == size && is_filled(value, size, key + 1)));
	free(value);
	return result;
}

static void test_entries_of_every_length_come_back(void **state)
{
	/* Around a slot's room, a cached entry's, a batch's, and past the whole budget. */
	static const size_t sizes[] = { 0, 1, 32, 33, 255, 256, 32768, 32769, 70000, BUDGET + 1 };
	const size_t count = sizeof(sizes) / sizeof(*sizes);
	const struct fixture *f = *state;
	struct farmem_hash *hash = farmem_hash_new_bytes(f->thread, 64, 0);
	char *bytes = zeroed(2, BUDGET), *value = zeroed(2, BUDGET);

	fill(bytes, 2 * BUDGET, 1);
	for (size_t i = 0; i < count; i++) {
		/* Each key is the beginning of the next. */
		for (size_t j = 0; j < count - (i == count - 1 ? 0 : 1); j++) {
			size_t size = 0;

			expect(!farmem_hash_put_bytes(f->thread, hash, bytes, sizes[i], bytes + i,
						      sizes[j]));
			assert_int_equal(farmem_hash_get_bytes(f->thread, hash, bytes, sizes[i],
							       NULL, &size),
					 sizes[j] ? -EMSGSIZE : 0);
			for (int again = 0; again < 2; again++) {
				expect(!farmem_hash_get_bytes(f->thread, hash, bytes, sizes[i],
							      value, &size));
				expect(size == sizes[j] && !memcmp(value, bytes + i, size));
			}
		}
	}
	assert_int_equal(farmem_hash_length(hash), count);
	assert_int_equal(farmem_hash_delete_bytes(f->thread, hash, NULL, 0), 0);
	assert_int_equal(farmem_hash_delete_bytes(f->thread, hash, NULL, 0), -ENOENT);
	farmem_hash_free(f->thread, hash);
	assert_true(stats_of(f->heap).far_bytes <= 4 * MIB);
	free(bytes);
	free(value);
}

static void test_a_usual_entry_takes_one_round_trip_and_a_larger_one_two(void **state)
{
	const struct fixture *f = *state;
	struct farmem_hash *hash = farmem_hash_new_bytes(f->thread, 108, 0);
	uint64_t before;

	for (uint64_t key = 0; key < 20; key++)
		expect(!put(f, hash, key, 100 + key / 10));
	for (uint64_t key = 0; key < 20; key += 10) {
		before = stats_of(f->heap).batches;
		for (uint64_t i = 0; i < 20; i++)
			expect(!get(f, hash, key + i / 2, 100 + key / 10));
		/* A keepalive may come between. */
		assert_in_range(stats_of(f->heap).batches - before, key + 10, key + 12);
	}
	farmem_hash_free(f->thread, hash);
}

static void test_a_slots_spare_room_is_not_fetched(void **state)
{
	const struct fixture *f = *state;
	struct farmem_hash *hash = farmem_hash_new_bytes(f->thread, PAGE, 1);
	uint64_t before;

	expect(!put(f, hash, 1, 1000) && !put(f, hash, 2, 10));
	before = traffic(f->heap);
	expect(!get(f, hash, 2, 10));
	assert_true(traffic(f->heap) - before < 500);
	farmem_hash_free(f->thread, hash);
}

static void test_replaced_and_cleared_entries_give_their_room_back(void **state)
{
	const struct fixture *f = *state;
	struct farmem_hash *hash = farmem_hash_new_bytes(f->thread, 0, 0);

	for (uint64_t i = 0; i < 200; i++)
		expect(!put(f, hash, i % 2, 100 * KIB));
	assert_int_equal(stats_of(f->heap).far_bytes, 4 * MIB);
	for (uint64_t key = 0; key < 500; key++)
		expect(!put(f, hash, key, 30 * KIB));
	assert_int_equal(get(f, hash, 7, 30 * KIB), 0);
	assert_int_equal(farmem_hash_clear(f->thread, hash), 0);
	assert_true(stats_of(f->heap).far_bytes <= 12 * MIB);
	assert_int_equal(farmem_hash_length(hash), 0);
	assert_int_equal(get(f, hash, 7, 30 * KIB), -ENOENT);
	assert_int_equal(put(f, hash, 7, 5) ?: get(f, hash, 7, 5), 0);
	farmem_hash_free(f->thread, hash);
}

#define SCANNED 3000

static void count_visit(void *visits, const void *key, size_t key_size, const void *value,
			size_t value_size)
{
	uint64_t number;

	memcpy(&number, key, sizeof(number));
	expect(key_size == sizeof(number) && value_size == 100 && is_filled(value, 100, number));
	if (number < SCANNED)
		((unsigned char *)visits)[number]++;
}

static void test_a_scan_visits_each_key_once_while_the_table_grows(void **state)
{
	const struct fixture *f = *state;
	struct farmem_hash *hash = farmem_hash_new(f->thread, sizeof(uint64_t), 100, 1);
	unsigned char visits[SCANNED] = { 0 }, value[100];
	uint64_t cursor = 0, key = 0;

	for (uint64_t end = SCANNED; !key || cursor; end += end < 3 * SCANNED ? SCANNED : 0) {
		for (; key < end; key++) {
			fill(value, sizeof(value), key);
			expect(!farmem_hash_put(f->thread, hash, &key, value));
		}
		expect(!farmem_hash_scan(f->thread, hash, &cursor, count_visit, visits));
	}
	assert_int_equal(key, 3 * SCANNED);
	for (size_t i = 0; i < SCANNED; i++)
		assert_int_equal(visits[i], 1);
	farmem_hash_free(f->thread, hash);
}

static void test_each_kind_of_table_refuses_the_others_calls(void **state)
{
	const struct fixture *f = *state;
	struct farmem_hash *fixed = farmem_hash_new(f->thread, 8, 8, 1);
	struct farmem_hash *bytes = farmem_hash_new_bytes(f->thread, 8, 1);
	uint64_t key = 0, cursor = UINT64_MAX;

	assert_true(put(f, fixed, 0, 8) == -EINVAL && get(f, fixed, 0, 8) == -EINVAL);
	assert_int_equal(farmem_hash_put(f->thread, bytes, &key, &key), -EINVAL);
	assert_int_equal(farmem_hash_delete(f->thread, bytes, &key), -EINVAL);
	assert_non_null(strstr(farmem_error(), "_bytes"));
	assert_int_equal(farmem_hash_put_bytes(f->thread, bytes, &key, 1UL << 32, "", 0), -EINVAL);
	assert_int_equal(farmem_hash_put_bytes(f->thread, bytes, &key, 8, "", SIZE_MAX), -ENOSPC);
	assert_int_equal(farmem_hash_scan(f->thread, bytes, &cursor, count_visit, NULL), -EINVAL);
	assert_null(farmem_hash_new_bytes(f->thread, FARMEM_MAX_OBJECT + 1, 0));
	farmem_hash_free(f->thread, fixed);
	farmem_hash_free(f->thread, bytes);
}

int run_hash_tests(void)
{
	const struct CMUnitTest hashes[] = {
		heap_test(test_entries_of_every_length_come_back),
		heap_test(test_a_usual_entry_takes_one_round_trip_and_a_larger_one_two),
		heap_test(test_a_slots_spare_room_is_not_fetched),
		heap_test(test_replaced_and_cleared_entries_give_their_room_back),
		heap_test(test_a_scan_visits_each_key_once_while_the_table_grows),
		heap_test(test_each_kind_of_table_refuses_the_others_calls),
	};

	return cmocka_run_group_tests(hashes, NULL, NULL);
}

// SPDX-License-Identifier: MIT
/*
 * The model of a hash table whose keys and values have any length. Each key has
 * one writer, and goes through numbered versions, of which every third is its
 * absence. A reader must see one that was current during its call.
 */
#include <stdlib.h>
#include <string.h>

#include "model.h"

#define KEYS_EACH 60
#define NR_KEYS ((uint64_t)NR_WORKERS * KEYS_EACH)
#define MAX_BYTES (96 * KIB)

static struct farmem_hash *hash;
static uint64_t begun[NR_KEYS], ended[NR_KEYS];
static unsigned char keys[NR_WORKERS + 1][MAX_BYTES], values[NR_WORKERS + 1][MAX_BYTES];

/* Bytes that begin with @number, and whose length follows from it too. Most are short. */
static size_t spell(unsigned char *bytes, uint64_t number)
{
	uint64_t dice = number, limit = below(&dice, 40) ? 1U << below(&dice, 11) : MAX_BYTES - 8;
	size_t size = sizeof(number) + below(&dice, limit);

	fill(bytes, size, number + 1);
	memcpy(bytes, &number, sizeof(number));
	return size;
}

static uint64_t read_spelt(const void *bytes, size_t size)
{
	unsigned char *expected = malloc(MAX_BYTES);
	uint64_t number;

	expect(expected && size >= sizeof(number));
	memcpy(&number, bytes, sizeof(number));
	expect(spell(expected, number) == size && !memcmp(expected, bytes, size));
	free(expected);
	return number;
}

static uint64_t version_in(const void *value, size_t size, uint64_t key)
{
	uint64_t number = read_spelt(value, size);

	expect(number % NR_KEYS == key);
	expect(number / NR_KEYS <= __atomic_load_n(&begun[key], __ATOMIC_SEQ_CST));
	return number / NR_KEYS;
}

static void bytes_begin(struct worker *worker)
{
	hash = farmem_hash_new_bytes(worker->thread, 100, 1);
	expect(hash);
}

static void advance(struct worker *worker, uint64_t key)
{
	uint64_t version = __atomic_add_fetch(&begun[key], 1, __ATOMIC_SEQ_CST);
	unsigned char *name = keys[worker->number], *value = values[worker->number];
	size_t size = spell(name, key);

	expect(version % 3 ? !farmem_hash_put_bytes(worker->thread, hash, name, size, value,
						    spell(value, version * NR_KEYS + key)) :
			     !farmem_hash_delete_bytes(worker->thread, hash, name, size));
	__atomic_store_n(&ended[key], version, __ATOMIC_SEQ_CST);
}

static void look_up(struct worker *worker, uint64_t key)
{
	uint64_t oldest = __atomic_load_n(&ended[key], __ATOMIC_SEQ_CST);
	unsigned char *name = keys[worker->number], *value = values[worker->number];
	size_t key_size = spell(name, key), size = roll(worker, 2) * MAX_BYTES;
	int result;

	do
		result = farmem_hash_get_bytes(worker->thread, hash, name, key_size, value, &size);
	while (result == -EMSGSIZE);
	if (result)
		expect(result == -ENOENT &&
		       __atomic_load_n(&begun[key], __ATOMIC_SEQ_CST) / 3 * 3 >= oldest);
	else
		expect(version_in(value, size, key) >= oldest);
}

static void note_visit(void *visits, const void *name, size_t key_size, const void *value,
		       size_t value_size)
{
	uint64_t key = read_spelt(name, key_size);

	expect(key < NR_KEYS && version_in(value, value_size, key) % 3);
	expect(!((unsigned char *)visits)[key]++);
}

/* The worker's own keys stand still meanwhile. */
static size_t scan(struct worker *worker)
{
	unsigned char visits[NR_KEYS] = { 0 };
	uint64_t cursor = 0;
	size_t count = 0;

	do
		expect(!farmem_hash_scan(worker->thread, hash, &cursor, note_visit, visits));
	while (cursor);
	for (uint64_t key = 0; key < NR_KEYS; key++) {
		if (worker->number == NR_WORKERS || key % NR_WORKERS == worker->number)
			expect(visits[key] == (ended[key] % 3 != 0));
		count += visits[key];
	}
	return count;
}

/* A few keys are very hot, so that reads race with their changes. */
static uint64_t roll_row(struct worker *worker)
{
	return roll(worker, roll(worker, 2) ? 2 : KEYS_EACH) * NR_WORKERS;
}

static void bytes_step(struct worker *worker)
{
	advance(worker, roll_row(worker) + worker->number);
	for (int i = 0; i < 3; i++)
		look_up(worker, roll_row(worker) + roll(worker, NR_WORKERS));
	if (!roll(worker, 200))
		scan(worker);
}

static void bytes_end(struct worker *worker)
{
	expect(scan(worker) == farmem_hash_length(hash));
	farmem_hash_free(worker->thread, hash);
}

const struct part byte_hashes = { bytes_begin, bytes_step, bytes_end };

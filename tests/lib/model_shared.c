// SPDX-License-Identifier: MIT
/* The model of the containers that all threads use at once. */
#include <string.h>

#include "model.h"

#define KEYS_EACH 500
#define NR_KEYS ((uint64_t)NR_WORKERS * KEYS_EACH)
#define BATCH 20

struct item {
	uint64_t source, serial;
	unsigned char bytes[500];
};

static struct farmem_queue *queue;
static struct farmem_stack *stack;
static uint64_t pushed[NR_WORKERS], last_seen[NR_WORKERS + 1][NR_WORKERS];
static uint64_t balance; /* the sum of the serials that are in either */

static void queues_begin(struct worker *worker)
{
	queue = farmem_queue_new(worker->thread, sizeof(struct item));
	stack = farmem_stack_new(worker->thread, sizeof(struct item));
	expect(queue && stack);
}

/* From the queue, each producer's items come in order. Returns false if there was none. */
static bool take(struct worker *worker, bool from_queue)
{
	struct item item;
	int result = from_queue ? farmem_queue_pop(worker->thread, queue, &item) :
				  farmem_stack_pop(worker->thread, stack, &item);

	expect(!result || result == -ENOENT);
	if (result)
		return false;
	expect(item.source < NR_WORKERS && is_filled(item.bytes, sizeof(item.bytes), item.serial));
	if (from_queue) {
		expect(item.serial > last_seen[worker->number][item.source]);
		last_seen[worker->number][item.source] = item.serial;
	}
	__atomic_sub_fetch(&balance, item.serial, __ATOMIC_RELAXED);
	return true;
}

static void queues_step(struct worker *worker)
{
	struct item item = { .source = worker->number };
	bool in_scope = roll(worker, 2);

	if (in_scope)
		farmem_enter(worker->thread);
	for (uint64_t count = roll(worker, 4); count; count--) {
		item.serial = ++pushed[worker->number];
		fill(item.bytes, sizeof(item.bytes), item.serial);
		__atomic_add_fetch(&balance, item.serial, __ATOMIC_RELAXED);
		expect(roll(worker, 2) ? !farmem_queue_push(worker->thread, queue, &item) :
					 !farmem_stack_push(worker->thread, stack, &item));
	}
	take(worker, roll(worker, 2));
	if (in_scope)
		farmem_leave(worker->thread);
}

static void queues_end(struct worker *worker)
{
	size_t left = farmem_queue_length(queue) + farmem_stack_length(stack);

	while (take(worker, true) || take(worker, false))
		left--;
	expect(!left && !balance);
	farmem_queue_free(worker->thread, queue);
	farmem_stack_free(worker->thread, stack);
}

const struct part queues = { queues_begin, queues_step, queues_end };

/*
 * Each key has one writer, and goes through numbered versions, of which every
 * third is its absence. A reader must see one that was current during its call.
 */
struct value {
	uint64_t version;
	unsigned char bytes[200];
};

static struct farmem_hash *hash;
static uint64_t begun[NR_KEYS], ended[NR_KEYS];

static void hashes_begin(struct worker *worker)
{
	hash = farmem_hash_new(worker->thread, sizeof(uint64_t), sizeof(struct value), 1);
	expect(hash);
}

static void advance(struct worker *worker, uint64_t key)
{
	struct value value = { .version = __atomic_add_fetch(&begun[key], 1, __ATOMIC_SEQ_CST) };

	fill(value.bytes, sizeof(value.bytes), key << 32 | value.version);
	expect(value.version % 3 ? !farmem_hash_put(worker->thread, hash, &key, &value) :
				   !farmem_hash_delete(worker->thread, hash, &key));
	__atomic_store_n(&ended[key], value.version, __ATOMIC_SEQ_CST);
}

static void look_up(struct worker *worker, const uint64_t *keys, size_t count)
{
	struct value values[BATCH];
	uint64_t oldest[BATCH];
	int results[BATCH];

	for (size_t i = 0; i < count; i++)
		oldest[i] = __atomic_load_n(&ended[keys[i]], __ATOMIC_SEQ_CST);
	expect(!farmem_hash_get_many(worker->thread, hash, keys, count, values, results));
	for (size_t i = 0; i < count; i++) {
		uint64_t newest = __atomic_load_n(&begun[keys[i]], __ATOMIC_SEQ_CST);

		if (results[i]) {
			expect(results[i] == -ENOENT && newest / 3 * 3 >= oldest[i]);
			continue;
		}
		expect(values[i].version >= oldest[i] && values[i].version <= newest);
		expect(is_filled(values[i].bytes, sizeof(values[i].bytes),
				 keys[i] << 32 | values[i].version));
	}
}

/* A few keys are very hot, so that reads race with their changes. */
static uint64_t roll_row(struct worker *worker)
{
	return roll(worker, roll(worker, 2) ? 2 : KEYS_EACH) * NR_WORKERS;
}

static void hashes_step(struct worker *worker)
{
	size_t count = 1 + roll(worker, BATCH);
	uint64_t keys[BATCH];

	advance(worker, roll_row(worker) + worker->number);
	for (size_t i = 0; i < count; i++)
		keys[i] = roll_row(worker) + roll(worker, NR_WORKERS);
	look_up(worker, keys, count);
}

static void hashes_end(struct worker *worker)
{
	size_t present = 0;

	for (uint64_t first = 0; first < NR_KEYS; first += BATCH) {
		uint64_t keys[BATCH];

		for (size_t i = 0; i < BATCH; i++) {
			keys[i] = first + i;
			present += ended[keys[i]] % 3 != 0;
		}
		look_up(worker, keys, BATCH);
	}
	expect(farmem_hash_length(hash) == present);
	farmem_hash_free(worker->thread, hash);
}

const struct part hashes = { hashes_begin, hashes_step, hashes_end };

// SPDX-License-Identifier: MIT
/*
 * Checked lookups under Zipf, in a plain hash table that is left to be paged, or
 * in the library's. It prints the budget once it is filled. Each line of input
 * is then a round: the number of lookups, how many to ask for at once, and in
 * how many tasks.
 */
#include <math.h>
#include <sys/mman.h>

#include "bench.h"

#define KEYS 500000
#define SLOTS (KEYS * 100UL / 85) /* dense, so that paging has few pages to cover */
#define BUDGET (SLOTS * sizeof(struct slot) / 5)
#define OUTSIDE_HEAP (1792 * KIB) /* buffers and stacks, which must fit in the budget too */
#define SKEW 0.8
#define MAX_BATCH 256

struct value {
	uint64_t words[8];
};

struct slot {
	uint64_t key; /* 0 if it is empty */
	struct value value;
};

static struct slot *slots;
static struct farmem_heap *heap;
static struct farmem_thread *thread;
static struct farmem_tasks *tasks;
static struct farmem_hash *hash;

/* Key k, from 1, has the rank k. The hash scatters them. */
uint64_t *make_trace(size_t keys)
{
	double *cumulative = zeroed(keys, sizeof(*cumulative)), total = 0;
	uint64_t *trace = plain_memory(TRACE * sizeof(*trace)), dice = 1;
	size_t key = 0;

	for (size_t i = 0; i < keys; i++)
		cumulative[i] = total += pow(i + 1, -SKEW);
	/* Each key as often as its share says, in a random order. */
	for (size_t i = 0; i < TRACE; i++) {
		double point = (i + below(&dice, 1024) / 1024.0) / TRACE * total;
		size_t other = below(&dice, i + 1);

		while (key < keys - 1 && cumulative[key] < point)
			key++;
		trace[i] = trace[other];
		trace[other] = key + 1;
	}
	free(cumulative);
	return trace;
}

static struct slot *find_slot(uint64_t key)
{
	size_t at = below(&(uint64_t){ key }, SLOTS);

	while (slots[at].key && slots[at].key != key)
		at = (at + 1) % SLOTS;
	return &slots[at];
}

static struct value value_of(uint64_t key)
{
	return (struct value){ { key, 1, 2, 3, 4, 5, 6, ~key } };
}

static void fill_table(bool paged)
{
	struct value values[MAX_BATCH];
	uint64_t keys[MAX_BATCH];

	if (paged) {
		slots = plain_memory(SLOTS * sizeof(*slots));
		for (uint64_t key = 1; key <= KEYS; key++)
			*find_slot(key) = (struct slot){ key, value_of(key) };
		return;
	}
	heap = open_heap(BUDGET - OUTSIDE_HEAP);
	thread = attach(heap);
	hash = farmem_hash_new(thread, sizeof(*keys), sizeof(*values), KEYS);
	tasks = farmem_tasks_new(thread, NULL);
	expect(hash && tasks);
	for (uint64_t key = 1, count = 0; key <= KEYS; key++) {
		keys[count] = key;
		values[count++] = value_of(key);
		if (count == MAX_BATCH || key == KEYS) {
			expect(!farmem_hash_put_many(thread, hash, keys, count, values, NULL));
			count = 0;
		}
	}
}

static void look_up(struct farmem_thread *handle, const uint64_t *keys, size_t count)
{
	struct value values[MAX_BATCH];

	if (hash)
		expect(!farmem_hash_get_many(handle, hash, keys, count, values, NULL));
	for (size_t i = 0; i < count; i++) {
		if (!hash)
			values[i] = find_slot(keys[i])->value;
		expect(values[i].words[0] == keys[i] && values[i].words[7] == ~keys[i]);
	}
}

struct round {
	const uint64_t *trace;
	size_t left, batch;
};

static void look_up_all(struct farmem_thread *handle, void *argument)
{
	struct round *round = argument;
	static size_t next;

	while (round->left) {
		size_t first = next + round->batch > TRACE ? 0 : next;

		next = first + round->batch;
		round->left -= round->batch;
		look_up(handle, round->trace + first, round->batch);
	}
}

static void run_round(struct round round, size_t nr_tasks)
{
	struct farmem_stats before = { 0 }, after = { 0 };
	double start = seconds(WALL);

	expect(round.batch && round.batch <= MAX_BATCH && round.left % round.batch == 0);
	if (heap)
		before = stats_of(heap);
	for (size_t i = 0; i < nr_tasks; i++)
		expect(!farmem_spawn(tasks, look_up_all, &round));
	if (nr_tasks)
		expect(!farmem_tasks_run(tasks));
	else
		look_up_all(thread, &round);
	if (heap)
		after = stats_of(heap);
	printf("{\"seconds\": %g, \"misses\": %lu, \"bytes\": %lu}\n", seconds(WALL) - start,
	       after.fetches - before.fetches,
	       after.sent_bytes + after.received_bytes - before.sent_bytes - before.received_bytes);
}

void bench_hash(bool paged, const char *cgroup)
{
	const uint64_t *trace = make_trace(KEYS);
	FILE *procs = fopen(cgroup, "we");
	char line[64], *rest;

	/* The trace and the program are charged elsewhere, and take nothing of the budget. */
	expect(!mlockall(MCL_CURRENT) && procs && fputs("0", procs) >= 0 && !fclose(procs));
	fill_table(paged);
	printf("%zu\n", BUDGET);
	while (fgets(line, sizeof(line), stdin)) {
		size_t lookups = strtoul(line, &rest, 10), batch = strtoul(rest, &rest, 10);

		run_round((struct round){ trace, lookups, batch }, strtoul(rest, NULL, 10));
	}
}

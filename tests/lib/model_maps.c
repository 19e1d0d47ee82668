// SPDX-License-Identifier: MIT
/* The model of one ordered map, in which the threads' keys alternate. */
#include <libfarmem/structures.h>
#include <string.h>

#include "model.h"

#define KEYS 32 /* of each thread */
#define MAX_KEY 80

struct entry {
	uint64_t seed; /* 0 if it is absent */
	size_t size;
};

/* Where a walk over a range has got to, among one thread's keys. */
struct walk {
	const struct entry *entries;
	unsigned int worker;
	int next, step;
	size_t visited;
};

static struct farmem_map *map;
static struct entry plain[NR_WORKERS][KEYS];

/* Keys are in order of number and then of thread, and many share a long start. */
static size_t make_key(unsigned char *key, unsigned int number, unsigned int worker)
{
	size_t size = number / 4 * 9;

	memset(key, 0xff, size);
	key[size] = number;
	key[size + 1] = worker;
	return size + 2;
}

static void maps_begin(struct worker *worker)
{
	map = farmem_map_new(worker->thread);
	expect(map);
}

static int visit(void *context, const void *key, size_t key_size, const void *value, size_t size)
{
	const unsigned char *end = (const unsigned char *)key + key_size;
	struct walk *walk = context;

	walk->visited++;
	if (end[-1] != walk->worker)
		return 0;
	for (; walk->next != end[-2]; walk->next += walk->step)
		expect(walk->next >= 0 && walk->next < KEYS && !walk->entries[walk->next].seed);
	expect(walk->entries[walk->next].seed && size == walk->entries[walk->next].size);
	expect(is_filled(value, size, walk->entries[walk->next].seed));
	walk->next += walk->step;
	return 0;
}

static void check_range(struct worker *worker, unsigned int owner, int first, int end, size_t limit)
{
	unsigned char from[MAX_KEY], to[MAX_KEY];
	bool reverse = roll(worker, 2);
	struct farmem_range range = {
		first ? from : NULL,
		make_key(from, first, owner),
		end < KEYS ? to : NULL,
		make_key(to, end, owner),
		limit,
		reverse ? FARMEM_REVERSE : 0,
	};
	struct walk walk = { plain[owner], owner, reverse ? end - 1 : first, reverse ? -1 : 1, 0 };

	expect(!farmem_map_range(worker->thread, map, &range, visit, &walk));
	expect(walk.next >= first - reverse && walk.next <= end - reverse);
	expect(!limit || walk.visited <= limit);
	if (limit && walk.visited == limit)
		return;
	for (; walk.next >= first && walk.next < end; walk.next += walk.step)
		expect(!walk.entries[walk.next].seed);
}

static void maps_step(struct worker *worker)
{
	unsigned int number = roll(worker, KEYS);
	struct entry *entry = &plain[worker->number][number];
	unsigned char key[MAX_KEY], value[FARMEM_MAX_OBJECT];
	size_t key_size = make_key(key, number, worker->number), size = sizeof(value);
	int absence = entry->seed ? 0 : -ENOENT;

	switch (roll(worker, 6)) {
	case 0:
	case 1:
		if (roll(worker, 4))
			entry->size = roll(worker, roll(worker, 32) ? 600 : sizeof(value) + 1);
		entry->seed = next_random(&worker->dice) | 1;
		fill(value, entry->size, entry->seed);
		expect(!farmem_map_put(worker->thread, map, key, key_size, value, entry->size));
		break;
	case 2:
		expect(farmem_map_delete(worker->thread, map, key, key_size) == absence);
		entry->seed = 0;
		break;
	case 3:
		check_range(worker, worker->number, number,
			    number + roll(worker, KEYS - number + 1), roll(worker, 20));
		break;
	default:
		expect(farmem_map_get(worker->thread, map, key, key_size, value, &size) == absence);
		expect(absence || (size == entry->size && is_filled(value, size, entry->seed)));
	}
}

static void maps_end(struct worker *worker)
{
	size_t length = 0;

	for (unsigned int owner = 0; owner < NR_WORKERS; owner++) {
		check_range(worker, owner, 0, KEYS, 0);
		for (unsigned int number = 0; number < KEYS; number++)
			length += !!plain[owner][number].seed;
	}
	expect(farmem_map_length(map) == length);
	farmem_map_free(worker->thread, map);
}

const struct part maps = { maps_begin, maps_step, maps_end };

// SPDX-License-Identifier: MIT
/* The model of far pointers. */
#include <stdlib.h>

#include "model.h"

#define NR_OWN 300
#define NR_SHARED 400
#define HELD 4

/* Each on the C heap, so that the sanitizer sees the evacuator follow one that is gone. */
static struct own {
	struct farmem_ptr *ptr;
	size_t size;
	uint64_t seed;
} own[NR_WORKERS][NR_OWN];

static void renew(struct worker *worker, struct own *object)
{
	if (object->ptr)
		farmem_free(worker->thread, object->ptr);
	free(object->ptr);
	*object = (struct own){ zeroed(1, sizeof(*object->ptr)),
				1 + roll(worker, 1 << roll(worker, 16)), 0 };
	expect(!farmem_new(worker->thread, object->ptr, object->size, 0));
}

static void own_begin(struct worker *worker)
{
	for (size_t i = 0; i < NR_WORKERS * NR_OWN; i++) {
		struct own *object = &own[i / NR_OWN][i % NR_OWN];

		renew(worker, object);
		object->seed = i + 1;
		expect(!write_object(worker->thread, object->ptr, object->seed));
	}
}

static void relocate(struct own *object)
{
	struct farmem_ptr *to = zeroed(1, sizeof(*to));

	farmem_move(to, object->ptr);
	free(object->ptr);
	object->ptr = to;
}

/* The address must hold while the evacuator runs, and be the one that a writer gets. */
static void hold(struct worker *worker, struct own *object)
{
	const void *before;
	void *after;

	farmem_enter(worker->thread);
	before = farmem_deref(worker->thread, object->ptr, roll(worker, 2) * FARMEM_ONCE);
	expect(before);
	farmem_yield();
	expect(is_filled(before, object->size, object->seed));
	after = farmem_deref(worker->thread, object->ptr, FARMEM_WRITE);
	expect(after == before);
	farmem_yield();
	object->seed = next_random(&worker->dice);
	fill(after, object->size, object->seed);
	farmem_leave(worker->thread);
}

static void own_step(struct worker *worker)
{
	struct own *objects = own[worker->number];
	struct own *object = &objects[roll(worker, 1 + roll(worker, NR_OWN))];
	struct farmem_ptr *ahead[] = { object->ptr, objects[roll(worker, NR_OWN)].ptr };

	switch (roll(worker, 8)) {
	case 0:
		farmem_prefetch(worker->thread, ahead, 2, roll(worker, 2) * FARMEM_ONCE);
		if (roll(worker, 2))
			renew(worker, object);
		break;
	case 1:
		relocate(object);
		break;
	case 2:
	case 3:
	case 4:
		hold(worker, object);
		break;
	default:
		expect(farmem_size(object->ptr) == object->size);
		expect(!check_object(worker->thread, object->ptr, object->seed));
	}
}

static void own_end(struct worker *worker)
{
	for (size_t i = 0; i < NR_WORKERS * NR_OWN; i++) {
		struct own *object = &own[i / NR_OWN][i % NR_OWN];

		expect(!check_object(worker->thread, object->ptr, object->seed));
		farmem_free(worker->thread, object->ptr);
		free(object->ptr);
	}
}

const struct part own_objects = { own_begin, own_step, own_end };

/* All threads write to these at once. If one were ever in two places, a count would be lost. */
struct tally {
	uint64_t total;
	uint64_t by[NR_WORKERS];
	char padding[2000];
};

static struct farmem_shared *shared[NR_SHARED];
static uint64_t counts[NR_WORKERS][NR_SHARED];

static void shared_begin(struct worker *worker)
{
	for (size_t i = 0; i < NR_SHARED; i++) {
		shared[i] = farmem_shared_new(worker->thread, sizeof(struct tally), 0);
		expect(shared[i]);
	}
}

static void shared_step(struct worker *worker)
{
	struct tally *tallies[HELD];
	size_t picks[HELD];

	farmem_enter(worker->thread);
	for (size_t i = 0; i < HELD; i++) {
		picks[i] = roll(worker, 1 + roll(worker, NR_SHARED));
		tallies[i] = farmem_deref(worker->thread,
					  farmem_shared_ptr(farmem_shared_get(shared[picks[i]])),
					  FARMEM_WRITE);
		expect(tallies[i]);
	}
	if (!roll(worker, 4))
		farmem_yield();
	for (size_t i = 0; i < HELD; i++) {
		expect(++tallies[i]->by[worker->number] == ++counts[worker->number][picks[i]]);
		__atomic_add_fetch(&tallies[i]->total, 1, __ATOMIC_RELAXED);
		farmem_shared_put(worker->thread, shared[picks[i]]);
	}
	farmem_leave(worker->thread);
}

static void shared_end(struct worker *worker)
{
	for (size_t i = 0; i < NR_SHARED; i++) {
		const struct tally *tally;
		uint64_t total = 0;

		for (size_t j = 0; j < NR_WORKERS; j++)
			total += counts[j][i];
		farmem_enter(worker->thread);
		tally = farmem_deref(worker->thread, farmem_shared_ptr(shared[i]), FARMEM_READ);
		expect(tally && tally->total == total);
		farmem_leave(worker->thread);
		farmem_shared_put(worker->thread, shared[i]);
	}
}

const struct part shared_objects = { shared_begin, shared_step, shared_end };

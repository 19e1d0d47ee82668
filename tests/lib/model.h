/* SPDX-License-Identifier: MIT */
/*
 * Workers use far objects and containers at random, their own and shared
 * ones, beside a model in ordinary memory. The heap is far too small for them.
 * FARMEM_SEED and FARMEM_STEPS vary a run, and FARMEM_TASKS says how many of the
 * workers are tasks.
 */
#ifndef TESTS_LIB_MODEL_H
#define TESTS_LIB_MODEL_H

#include "support.h"

#define NR_WORKERS 8

struct worker {
	unsigned int number;
	uint64_t dice;
	struct farmem_thread *thread;
};

/* @begin and @end run alone, with a worker of their own; @step runs on all at once. */
struct part {
	void (*begin)(struct worker *worker);
	void (*step)(struct worker *worker);
	void (*end)(struct worker *worker);
};

extern const struct part own_objects, shared_objects, arrays, slices, lists, queues, hashes;
extern const struct part maps, byte_hashes, graphs;

static inline uint64_t roll(struct worker *worker, uint64_t limit)
{
	return below(&worker->dice, limit);
}

#endif

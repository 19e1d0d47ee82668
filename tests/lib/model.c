// SPDX-License-Identifier: MIT
#include "model.h"

#include <pthread.h>

#include "suite.h"

static const struct part *const parts[] = {
	&own_objects, &shared_objects, &arrays, &slices, &lists, &queues, &hashes, &maps,
};

#define NR_PARTS (sizeof(parts) / sizeof(const struct part *))

static void *work(void *argument)
{
	uint64_t steps = number_from_environment("FARMEM_STEPS", 4000);
	struct worker *worker = argument;

	while (steps--)
		parts[roll(worker, NR_PARTS)]->step(worker);
	farmem_detach(worker->thread);
	return NULL;
}

static void test_model_agrees_under_many_threads(void **state)
{
	uint64_t seed = number_from_environment("FARMEM_SEED", 1);
	struct farmem_heap *heap = open_heap(6 * MIB);
	struct worker alone = { NR_WORKERS, seed, attach(heap) }, workers[NR_WORKERS];
	pthread_t threads[NR_WORKERS];
	struct farmem_stats stats;

	(void)state;
	for (size_t i = 0; i < NR_PARTS; i++)
		parts[i]->begin(&alone);
	for (unsigned int i = 0; i < NR_WORKERS; i++) {
		workers[i] = (struct worker){ i, next_random(&alone.dice), attach(heap) };
		expect(!pthread_create(&threads[i], NULL, work, &workers[i]));
	}
	for (unsigned int i = 0; i < NR_WORKERS; i++)
		pthread_join(threads[i], NULL);
	for (size_t i = 0; i < NR_PARTS; i++)
		parts[i]->end(&alone);

	stats = stats_of(heap);
	print_message("%lu fetches, %lu prefetches, %lu evictions, %lu writes, %lu moves\n",
		      stats.fetches, stats.prefetches, stats.evictions, stats.writes, stats.moves);
	assert_true(stats.fetches && stats.prefetches && stats.writes && stats.moves);
	assert_true(stats.far_bytes <= 4 * MIB);
	farmem_detach(alone.thread);
	farmem_close(heap);
}

int run_model_tests(void)
{
	const struct CMUnitTest model[] = { cmocka_unit_test(
		test_model_agrees_under_many_threads) };

	return cmocka_run_group_tests(model, NULL, NULL);
}

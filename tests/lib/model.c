// SPDX-License-Identifier: MIT
#include "model.h"

#include <pthread.h>

#include "suite.h"

static const struct part *const parts[] = {
	&own_objects, &shared_objects, &arrays, &slices,      &lists,
	&queues,      &hashes,	       &maps,	&byte_hashes, &graphs,
};

#define NR_PARTS (sizeof(parts) / sizeof(const struct part *))

#define TASKS_IN_A_THREAD 4

/* A thread, which is one worker or runs several as tasks. */
struct team {
	pthread_t id;
	struct farmem_thread *thread;
	struct worker *workers;
	size_t nr_tasks;
};

static void work(struct farmem_thread *thread, void *argument)
{
	uint64_t steps = number_from_environment("FARMEM_STEPS", 4000);
	struct worker *worker = argument;

	worker->thread = thread;
	while (steps--)
		parts[roll(worker, NR_PARTS)]->step(worker);
}

static void *run_team(void *argument)
{
	struct team *team = argument;
	struct farmem_tasks *tasks = NULL;

	if (team->nr_tasks)
		expect(tasks = farmem_tasks_new(team->thread, NULL));
	else
		work(team->thread, team->workers);
	for (size_t i = 0; i < team->nr_tasks; i++)
		expect(!farmem_spawn(tasks, work, &team->workers[i]));
	farmem_tasks_free(tasks);
	farmem_detach(team->thread);
	return NULL;
}

static void run_workers(struct farmem_heap *heap, struct worker *workers)
{
	size_t tasks_left = number_from_environment("FARMEM_TASKS", TASKS_IN_A_THREAD);
	struct team teams[NR_WORKERS], *team = teams;

	expect(tasks_left <= NR_WORKERS);
	for (size_t first = 0; first < NR_WORKERS; first += team++->nr_tasks ?: 1) {
		*team = (struct team){ .thread = attach(heap), .workers = &workers[first] };
		team->nr_tasks = tasks_left < TASKS_IN_A_THREAD ? tasks_left : TASKS_IN_A_THREAD;
		tasks_left -= team->nr_tasks;
		expect(!pthread_create(&team->id, NULL, run_team, team));
	}
	while (team > teams)
		pthread_join((--team)->id, NULL);
}

static void test_model_agrees_under_threads_and_tasks(void **state)
{
	uint64_t seed = number_from_environment("FARMEM_SEED", 1);
	struct farmem_heap *heap = open_heap(7 * MIB);
	struct worker alone = { NR_WORKERS, seed, attach(heap) }, workers[NR_WORKERS];
	struct farmem_stats stats;

	(void)state;
	for (size_t i = 0; i < NR_PARTS; i++)
		parts[i]->begin(&alone);
	for (unsigned int i = 0; i < NR_WORKERS; i++)
		workers[i] = (struct worker){ i, next_random(&alone.dice), NULL };
	run_workers(heap, workers);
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
		test_model_agrees_under_threads_and_tasks) };

	return cmocka_run_group_tests(model, NULL, NULL);
}

// SPDX-License-Identifier: MIT
/* Threads that dirty new objects as fast as they can, so that evacuation is all that limits them. */
#include <pthread.h>
#include <sys/resource.h>

#include "bench.h"

#define OBJECT_BYTES 256
#define OBJECTS (1UL << 20)
#define BUDGET (OBJECTS * OBJECT_BYTES / 8)
#define MAX_THREADS 32
#define ROUNDS 5

struct share {
	pthread_t id;
	struct farmem_thread *thread;
	struct farmem_ptr *first, *end;
};

static void *dirty(void *argument)
{
	const struct share *share = argument;

	for (struct farmem_ptr *ptr = share->first; ptr < share->end; ptr++) {
		void *object;

		expect(!farmem_new(share->thread, ptr, OBJECT_BYTES, 0));
		farmem_enter(share->thread);
		expect(object = farmem_deref(share->thread, ptr, FARMEM_WRITE));
		memset(object, 1, OBJECT_BYTES);
		farmem_leave(share->thread);
	}
	return NULL;
}

/* Of all threads. To be preempted says more about the host, so that does not count. */
static double sleeps(void)
{
	struct rusage usage;

	expect(!getrusage(RUSAGE_SELF, &usage));
	return usage.ru_nvcsw;
}

static void run_round(struct farmem_ptr *ptrs, size_t count)
{
	struct farmem_heap *heap = open_heap(BUDGET);
	struct share shares[MAX_THREADS];
	double start = seconds(WALL), cpu = seconds(CLOCK_PROCESS_CPUTIME_ID), slept = sleeps();
	double writes;

	for (size_t i = 0; i < count; i++) {
		shares[i] = (struct share){ 0, attach(heap), ptrs + OBJECTS / count * i,
					    ptrs + OBJECTS / count * (i + 1) };
		expect(!pthread_create(&shares[i].id, NULL, dirty, &shares[i]));
	}
	for (size_t i = 0; i < count; i++)
		pthread_join(shares[i].id, NULL);
	writes = stats_of(heap).writes;
	printf("{\"threads\": %zu, \"rate\": %g, \"cpu\": %g, \"sleeps\": %g}\n", count,
	       writes / (seconds(WALL) - start), (seconds(CLOCK_PROCESS_CPUTIME_ID) - cpu) / writes,
	       (sleeps() - slept) / writes);
	for (size_t i = 0; i < count; i++)
		farmem_detach(shares[i].thread);
	farmem_close(heap);
}

void bench_threads(void)
{
	struct farmem_ptr *ptrs = plain_memory(OBJECTS * sizeof(*ptrs));

	for (int round = 0; round < ROUNDS; round++)
		for (size_t count = 2; count <= MAX_THREADS; count *= 4)
			run_round(ptrs, count);
}

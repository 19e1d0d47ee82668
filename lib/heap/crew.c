// SPDX-License-Identifier: MIT
/* Dividing a round's segments among the evacuator's threads. */
#include <stdlib.h>

#include "worker.h"

/* Under the lock, which it drops meanwhile. */
static void take_part(struct member *member)
{
	struct crew *crew = member->crew;

	while (crew->taken < crew->count && member < crew->members + crew->wanted) {
		struct segment *segment = crew->segments[crew->taken++];
		worker_job *job = crew->job;

		pthread_mutex_unlock(&crew->lock);
		job(member->worker, segment);
		pthread_mutex_lock(&crew->lock);
		if (++crew->done == crew->count)
			pthread_cond_signal(&crew->finished);
	}
}

static void *help(void *argument)
{
	struct member *member = argument;
	struct crew *crew = member->crew;

	pthread_mutex_lock(&crew->lock);
	for (take_part(member); !crew->stopping; take_part(member))
		pthread_cond_wait(&crew->posted, &crew->lock);
	pthread_mutex_unlock(&crew->lock);
	return NULL;
}

static int add_member(struct crew *crew, struct farmem_heap *heap)
{
	struct member *member = &crew->members[crew->nr_workers];
	int err = 0;

	member->crew = crew;
	member->worker = allocate(1, sizeof(*member->worker));
	if (!member->worker)
		return -ENOMEM;
	member->worker->heap = heap;
	if (crew->nr_workers)
		err = start_thread(&member->thread, "farmem-evacuate", help, member);
	if (err)
		free(member->worker);
	else
		crew->nr_workers++;
	return err;
}

int crew_init(struct crew *crew, struct farmem_heap *heap)
{
	pthread_mutex_init(&crew->lock, NULL);
	pthread_cond_init(&crew->posted, NULL);
	pthread_cond_init(&crew->finished, NULL);
	return add_member(crew, heap);
}

void crew_destroy(struct crew *crew)
{
	pthread_mutex_lock(&crew->lock);
	crew->stopping = true;
	pthread_cond_broadcast(&crew->posted);
	pthread_mutex_unlock(&crew->lock);
	for (size_t i = 0; i < crew->nr_workers; i++) {
		if (i)
			pthread_join(crew->members[i].thread, NULL);
		free(crew->members[i].worker);
	}
}

void crew_muster(struct crew *crew, size_t count)
{
	pthread_mutex_lock(&crew->lock);
	while (crew->nr_workers < count && !add_member(crew, crew->members->worker->heap))
		;
	crew->wanted = count;
	pthread_mutex_unlock(&crew->lock);
}

void crew_run(struct crew *crew, worker_job *job, struct segment **segments, size_t count)
{
	pthread_mutex_lock(&crew->lock);
	crew->job = job;
	crew->segments = segments;
	crew->count = count;
	crew->taken = crew->done = 0;
	if (crew->wanted > 1 && count > 1)
		pthread_cond_broadcast(&crew->posted);
	take_part(crew->members);
	while (crew->done < count)
		pthread_cond_wait(&crew->finished, &crew->lock);
	pthread_mutex_unlock(&crew->lock);
}

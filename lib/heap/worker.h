/* SPDX-License-Identifier: MIT */
/* The evacuator's work on one segment. Each of its threads has a worker, and a segment to itself. */
#ifndef LIBFARMEM_WORKER_H
#define LIBFARMEM_WORKER_H

#include "heap.h"

#define MAX_WRITES 512

/* Which objects stay local, and move to the end of the log. */
enum mode {
	KEEP_ALL,
	KEEP_HOT, /* and they have to become hot again */
	KEEP_NONE,
};

/* What a worker has done in one round. */
struct tally {
	size_t pinned; /* segments */
	long gain; /* segments freed, less those taken */
	uint64_t evictions, moves;
	bool store_full;
	int refusal; /* the errno for which an object could not leave */
	char why[ERROR_LEN];
};

struct worker {
	struct farmem_heap *heap;
	struct segment *open;
	uint64_t opened; /* as a segment's age */
	enum mode mode;
	struct tally tally;

	size_t nr_writes;
	struct request writes[MAX_WRITES];
	struct {
		uint64_t *owner;
		uint64_t word;
	} written[MAX_WRITES];
};

typedef void worker_job(struct worker *worker, struct segment *segment);

/* Before the round settles. */
void worker_mark(struct worker *worker, struct segment *segment);
/* After it. Frees the segment, or else seals it again. */
void worker_empty(struct worker *worker, struct segment *segment);

/* crew.c: the threads that share a round's segments with the evacuator's own. */
struct crew {
	pthread_mutex_t lock;
	pthread_cond_t posted, finished;
	worker_job *job;
	struct segment **segments;
	size_t count, taken, done;
	size_t wanted; /* workers that may take part */
	bool stopping;
	size_t nr_workers;
	struct member {
		struct crew *crew;
		struct worker *worker;
		pthread_t thread; /* the first is the evacuator itself */
	} members[MAX_WORKERS];
};

int crew_init(struct crew *crew, struct farmem_heap *heap);
void crew_destroy(struct crew *crew);
/* Starts threads until it has @count workers, if it can, and uses no more from now on. */
void crew_muster(struct crew *crew, size_t count);
/* Returns once @job has run for each segment. */
void crew_run(struct crew *crew, worker_job *job, struct segment **segments, size_t count);

#endif

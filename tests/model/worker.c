// SPDX-License-Identifier: GPL-2.0
/* A worker process, its threads and the loop in which they draw operations. */
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>

#include "model.h"

#define PRESS_TOUCHES 128
#define PRESS_ROUNDS 48

#define DECK_ENTRY(name, weight) { OP_##name, weight, op_##name },
static const struct card {
	enum operation id;
	unsigned int weight;
	bool (*run)(struct worker *self, struct span span);
} deck[] = { WORKER_OPERATIONS(DECK_ENTRY) };

/* Faults pages in elsewhere, so that the evictors run while an operation is half done. */
void press(struct worker *self)
{
	for (int i = 0; i < PRESS_TOUCHES; i++) {
		struct span page = span_page(self->common, below(&self->noise, COMMON_PAGES));

		if (!pattern_glance(page.base, *page.keys) || i % 16 == 0)
			span_check(page);
	}
}

/* Presses until some of @span is far, but not for ever: the choice is the policy's. */
bool press_out(struct worker *self, struct span span)
{
	for (int round = 0; round < PRESS_ROUNDS; round++) {
		if (span_far(span))
			return true;
		press(self);
	}
	return false;
}

static void play(struct worker *self, const struct card *card)
{
	size_t pages = 2 + below(&self->random, MAX_SPAN_PAGES - 1);
	size_t first = below(&self->random, ARENA_PAGES - pages + 1);
	struct span span = span_part(self->arena, first, pages);
	bool far;

	doing = operation_names[card->id];
	far = span_far(span);
	if (card->run(self, span) && far)
		board->exercised[card->id]++;
	board->runs[card->id]++;
	/* Checking at once names the guilty operation; not checking leaves its traces to others. */
	if (below(&self->random, 2))
		span_check(span);
}

/* Each round plays every operation, as often as its weight says, in a new order. */
static void play_round(struct worker *self)
{
	unsigned int left[ARRAY_SIZE(deck)], total = 0;

	for (size_t i = 0; i < ARRAY_SIZE(deck); i++)
		total += left[i] = deck[i].weight;
	for (; total && !board->stop; total--) {
		size_t draw = below(&self->random, total), i = 0;

		while (draw >= left[i])
			draw -= left[i++];
		left[i]--;
		play(self, &deck[i]);
	}
}

static void *worker_thread(void *data)
{
	struct worker *self = data;

	span_map(self->arena);
	span_write(self->arena, PATTERN_MIXED, &self->random);
	while (!board->stop)
		play_round(self);
	doing = "the last check";
	span_check(self->arena);
	span_check(self->common);
	return NULL;
}

static struct span new_span(size_t slot, size_t pages)
{
	struct span span = { ARENAS_START + slot * ARENA_STRIDE, calloc(pages, sizeof(uint64_t)),
			     pages };

	must(span.keys);
	return span;
}

/* Otherwise the supervisor could name neither the operation nor the page. */
static void report_bus_error(int signal, siginfo_t *info, void *context)
{
	(void)signal;
	(void)context;
	fail("SIGBUS with code %d at %p", info->si_code, info->si_addr);
}

void worker_process(unsigned int index)
{
	const struct sigaction action = { .sa_sigaction = report_bus_error,
					  .sa_flags = SA_SIGINFO };
	struct worker *workers = calloc(options.threads, sizeof(*workers));
	pthread_t *threads = calloc(options.threads, sizeof(*threads));
	struct span common = new_span(0, COMMON_PAGES);
	uint64_t random = options.seed << 16 | (index + 1);

	must(workers && threads && !prctl(PR_SET_PDEATHSIG, SIGKILL));
	must(write_file(options.cgroups.items[index % options.cgroups.count], "cgroup.procs", "0"));
	must(!sigaction(SIGBUS, &action, NULL));
	span_map(common);
	span_write(common, PATTERN_MIXED, &random);

	for (size_t i = 0; i < options.threads; i++) {
		workers[i] = (struct worker){
			.id = index * options.threads + i,
			.random = random_next(&random),
			.noise = random_next(&random),
			.arena = new_span(i + 1, ARENA_PAGES),
			.common = common,
			.buffer = aligned_alloc(PAGE_BYTES, MAX_SPAN_PAGES * PAGE_BYTES),
			.disk = open(options.disk, O_RDWR | O_DIRECT | O_CLOEXEC),
		};
		must(workers[i].buffer && workers[i].disk >= 0);
		must(!pthread_create(&threads[i], NULL, worker_thread, &workers[i]));
	}
	for (size_t i = 0; i < options.threads; i++)
		must(!pthread_join(threads[i], NULL));
	_exit(0);
}

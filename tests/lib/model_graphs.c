// SPDX-License-Identifier: MIT
/*
 * The model of a graph: a ring that all workers walk and write to, and at each of
 * its nodes a stack for each worker. Only the first node is known outside it.
 */
#include "model.h"

#define RING 300
#define LEAST_SIZE 400

struct stop {
	farmem_ref next, previous;
	uint64_t number, visits;
	farmem_ref stacks[NR_WORKERS];
};

struct cell {
	farmem_ref below;
	uint64_t seed;
	unsigned char bytes[];
};

static struct farmem_graph *graph;
static farmem_ref first, positions[NR_WORKERS];
static uint64_t visits[NR_WORKERS][RING], sums[NR_WORKERS][RING]; /* of the stacks' seeds */

static void *node(struct worker *worker, farmem_ref ref, unsigned int flags)
{
	void *bytes = farmem_node_at(worker->thread, graph, ref, flags);

	expect(bytes);
	return bytes;
}

static void graphs_begin(struct worker *worker)
{
	farmem_ref refs[RING];

	graph = farmem_graph_new(worker->thread, LEAST_SIZE);
	expect(graph);
	for (size_t i = 0; i < RING; i++)
		expect(!farmem_node_new(worker->thread, graph, sizeof(struct stop), &refs[i]));
	for (size_t i = 0; i < RING; i++) {
		farmem_enter(worker->thread);
		*(struct stop *)node(worker, refs[i], FARMEM_WRITE) = (struct stop){
			.next = refs[(i + 1) % RING],
			.previous = refs[(i + RING - 1) % RING],
			.number = i,
		};
		farmem_leave(worker->thread);
	}
	first = refs[0];
	for (size_t i = 0; i < NR_WORKERS; i++)
		positions[i] = first;
}

static uint64_t push(struct worker *worker, farmem_ref *top)
{
	size_t size = sizeof(struct cell) + roll(worker, 1 << roll(worker, 15));
	farmem_ref below = *top;
	struct cell *cell;

	expect(!farmem_node_new(worker->thread, graph, size, top));
	cell = node(worker, *top, FARMEM_WRITE);
	expect(farmem_node_size(*top) >= size && is_filled(cell, farmem_node_size(*top), 0));
	*cell = (struct cell){ below, next_random(&worker->dice) };
	fill(cell->bytes, farmem_node_size(*top) - sizeof(*cell), cell->seed);
	return cell->seed;
}

static uint64_t pop(struct worker *worker, farmem_ref *top)
{
	farmem_ref ref = *top;
	const struct cell *cell = node(worker, ref, roll(worker, 2) * FARMEM_ONCE);
	uint64_t seed = cell->seed;

	expect(is_filled(cell->bytes, farmem_node_size(ref) - sizeof(*cell), seed));
	*top = cell->below;
	expect(!farmem_node_free(worker->thread, graph, ref));
	return seed;
}

static void graphs_step(struct worker *worker)
{
	farmem_ref *position = &positions[worker->number], *top;
	struct stop *stop;

	farmem_enter(worker->thread);
	for (uint64_t hops = roll(worker, 20); hops; hops--) {
		stop = node(worker, *position, FARMEM_READ);
		*position = worker->number % 2 ? stop->next : stop->previous;
	}
	stop = node(worker, *position, FARMEM_WRITE);
	if (!roll(worker, 4))
		farmem_yield();
	__atomic_add_fetch(&stop->visits, 1, __ATOMIC_RELAXED);
	visits[worker->number][stop->number]++;
	top = &stop->stacks[worker->number];
	sums[worker->number][stop->number] +=
		*top && roll(worker, 4) ? -pop(worker, top) : push(worker, top);
	farmem_leave(worker->thread);
}

static void graphs_end(struct worker *worker)
{
	struct stop stop = { .next = first };

	for (size_t i = 0; i < RING; i++) {
		farmem_enter(worker->thread);
		stop = *(struct stop *)node(worker, stop.next, FARMEM_READ);
		farmem_leave(worker->thread);
		for (size_t j = 0; j < NR_WORKERS; j++) {
			while (stop.stacks[j]) {
				farmem_enter(worker->thread);
				sums[j][i] -= pop(worker, &stop.stacks[j]);
				farmem_leave(worker->thread);
			}
			stop.visits -= visits[j][i];
			expect(!sums[j][i]);
		}
		expect(stop.number == i && !stop.visits);
	}
	farmem_graph_free(worker->thread, graph);
}

const struct part graphs = { graphs_begin, graphs_step, graphs_end };

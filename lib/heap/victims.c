// SPDX-License-Identifier: MIT
/* Which segments to evacuate next. */
#include "heap.h"

/* Non-temporal segments get this much time, or prefetched objects would leave unused. */
size_t victims_once_floor(const struct farmem_heap *heap)
{
	return least(heap->nr_segments / 8, 32);
}

static size_t round_size(const struct farmem_heap *heap)
{
	return least(most(heap->nr_segments / 32, 2 * heap->nr_workers), MAX_VICTIMS);
}

static struct segment *unseal(struct farmem_heap *heap, struct segment *segment, enum lane lane)
{
	TAILQ_REMOVE(&heap->sealed[lane], segment, entry);
	heap->nr_sealed[lane]--;
	return segment;
}

/* Those that are at least half dead, so that compacting them evicts nothing. */
size_t victims_pick_sparse(struct farmem_heap *heap, struct segment **victims)
{
	struct segment *segment = TAILQ_FIRST(&heap->sealed[LANE_MAIN]), *next;
	size_t count = 0;

	for (; segment && count < round_size(heap); segment = next) {
		next = TAILQ_NEXT(segment, entry);
		if (segment->used - load_relaxed(&segment->dead) <= segment_bytes(heap) / 2)
			victims[count++] = unseal(heap, segment, LANE_MAIN);
	}
	return count;
}

/* What compacting all of them would gain. */
size_t victims_dead_bytes(const struct farmem_heap *heap)
{
	const struct segment *segment;
	size_t bytes = 0;

	for (enum lane lane = 0; lane < NR_LANES; lane++)
		TAILQ_FOREACH(segment, &heap->sealed[lane], entry)
			bytes += load_relaxed(&segment->dead);
	return bytes;
}

static bool once_is_due(const struct farmem_heap *heap)
{
	const struct segment *once = TAILQ_FIRST(&heap->sealed[LANE_ONCE]);
	const struct segment *main = TAILQ_FIRST(&heap->sealed[LANE_MAIN]);

	return once && (heap->nr_sealed[LANE_ONCE] > victims_once_floor(heap) || !main ||
			once->age < main->age);
}

/* While a scan supplies victims, nothing else is touched. */
size_t victims_pick_oldest(struct farmem_heap *heap, struct segment **victims)
{
	enum lane lane = once_is_due(heap) ? LANE_ONCE : LANE_MAIN;
	size_t count = 0;

	while (count < round_size(heap) && heap->nr_sealed[lane] &&
	       (lane == LANE_MAIN || once_is_due(heap)))
		victims[count++] = unseal(heap, TAILQ_FIRST(&heap->sealed[lane]), lane);
	return count;
}

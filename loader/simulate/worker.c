// SPDX-License-Identifier: GPL-2.0
/*
 * Serves a policy's requests. Chunks are read one after another while the program goes on, so a
 * program that is faster than the reads catches up with them, and takes a late fault.
 */
#include <errno.h>
#include <sys/param.h>

#include "loader/simulate/machine.h"

static struct chunk *chunk_at(struct worker *worker, uint32_t position)
{
	return &worker->chunks[(worker->first_chunk + position) % FARMEM_MAX_CHUNKS];
}

static bool is_far(const struct machine *machine, uint32_t place)
{
	return word_of(machine, place)->far & bit_of(place);
}

static uint32_t count_far(const struct machine *machine, const struct chunk *chunk)
{
	uint32_t nr = 0;

	for (uint32_t i = 0; i < chunk->nr; i++)
		nr += is_far(machine, chunk->places[i]);
	return nr;
}

/* Returns NULL if all are in use. The first may be being read, and takes no more pages then. */
static struct chunk *get_chunk(struct machine *machine, bool is_list)
{
	struct worker *worker = &machine->worker;
	struct chunk *chunk = chunk_at(worker, worker->nr_chunks - 1);

	if (is_list && worker->nr_chunks > !!worker->done_ns && chunk->is_list &&
	    chunk->nr < FARMEM_FETCH_PAGES)
		return chunk;
	if (worker->nr_chunks == FARMEM_MAX_CHUNKS)
		return NULL;
	chunk = chunk_at(worker, worker->nr_chunks++);
	chunk->nr = 0;
	chunk->is_list = is_list;
	machine_wake(machine);
	return chunk;
}

static void add_page(struct machine *machine, struct chunk *chunk, uint32_t pid, uint64_t address)
{
	uint32_t place = layout_place(machine->layout, pid, address);

	if (place == NO_PLACE)
		return;
	chunk->places[chunk->nr++] = place;
	word_of(machine, place)->awaited |= bit_of(place);
}

int worker_add_list(struct machine *machine, uint32_t pid, const __u64 *addresses, uint32_t nr)
{
	for (uint32_t i = 0; i < nr; i++) {
		struct chunk *chunk = get_chunk(machine, true);

		if (!chunk)
			return -EBUSY;
		add_page(machine, chunk, pid, addresses[i]);
	}
	return 0;
}

/* Moves @range past the pages that it has made chunks of. */
static int cut_range(struct machine *machine, struct request *range)
{
	bool is_list = range->pages <= FARMEM_SHORT_RANGE_PAGES &&
		       machine->worker.nr_chunks >= FARMEM_MAX_CHUNKS / 2;
	struct chunk *chunk = NULL;

	for (uint64_t i = 0; range->pages; i++, range->pages--) {
		if (is_list || i % FARMEM_FETCH_PAGES == 0)
			chunk = get_chunk(machine, is_list);
		if (!chunk)
			return -EBUSY;
		add_page(machine, chunk, range->pid, range->address);
		range->address += range->stride * PAGE_BYTES;
	}
	return 0;
}

int worker_add_range(struct machine *machine, struct request *range, bool is_urgent)
{
	struct worker *worker = &machine->worker;

	if (is_urgent)
		return cut_range(machine, range);
	if (worker->nr_requests == FARMEM_MAX_REQUESTS)
		return -EBUSY;
	worker->requests[(worker->first_request + worker->nr_requests++) % FARMEM_MAX_REQUESTS] =
		*range;
	machine_wake(machine);
	return 0;
}

static void prefetch_page(struct machine *machine, uint32_t place)
{
	struct word *word = word_of(machine, place);

	word->prefetched |= bit_of(place);
	if (word->known & bit_of(place))
		page_ref(machine, place).history->last_used = now_ticks();
	machine->counts.prefetched_pages++;
	page_bring_in(machine, place, 0, FARMEM_ARRIVAL_PREFETCH);
}

/* Works on a copy, since the hooks that run meanwhile may ask for more. */
static void read_chunk(struct machine *machine, struct chunk *queued)
{
	struct chunk chunk = *queued;

	queued->nr = 0;
	queued->is_list = false;
	hand_make_room(machine, MIN(count_far(machine, &chunk), machine->high / 2));
	for (uint32_t i = 0; i < chunk.nr; i++) {
		uint32_t place = chunk.places[i];

		word_of(machine, place)->awaited &= ~bit_of(place);
		if (is_far(machine, place) && machine->usage + 1 < machine->budget)
			prefetch_page(machine, place);
	}
}

static bool has_page(const struct chunk *chunk, uint32_t place)
{
	for (uint32_t i = 0; i < chunk->nr; i++)
		if (chunk->places[i] == place)
			return true;
	return false;
}

void worker_hurry(struct machine *machine, uint32_t place)
{
	struct worker *worker = &machine->worker;

	for (uint32_t i = 0; i < worker->nr_chunks; i++) {
		struct chunk *chunk = chunk_at(worker, i);

		if (!has_page(chunk, place))
			continue;
		machine_wait(machine, count_far(machine, chunk) * (uint64_t)PREFETCH_PAGE_NS);
		read_chunk(machine, chunk);
		if (!i)
			worker->done_ns = sandbox_world.now_ns;
		machine_wake(machine);
		return;
	}
}

static void evict_range(struct machine *machine, const struct request *range)
{
	const struct layout *layout = machine->layout;
	uint64_t end = range->address + range->pages * PAGE_BYTES;

	for (uint32_t i = layout_seek(layout, range->pid, range->address); i < layout->nr_extents;
	     i++) {
		const struct extent *extent = &layout->extents[i];
		uint64_t address = MAX(range->address, extent->address);

		if (extent->pid != range->pid || extent->address >= end)
			break;
		for (; address < MIN(end, extent->address + EXTENT_BYTES) &&
		       machine->extents[i].nr_local;
		     address += PAGE_BYTES) {
			uint32_t place = i * FARMEM_EXTENT_PAGES + page_index(address);

			if (word_of(machine, place)->local & bit_of(place)) {
				page_take(machine, place);
				page_evict(machine, place);
			}
		}
	}
}

static bool may_serve_request(const struct worker *worker)
{
	return worker->nr_requests && worker->nr_chunks < FARMEM_MAX_CHUNKS / 2;
}

/* Only those that wait now, since hooks may keep adding more. */
static void serve_requests(struct machine *machine)
{
	struct worker *worker = &machine->worker;

	for (uint32_t left = worker->nr_requests; left && may_serve_request(worker); left--) {
		struct request *request = &worker->requests[worker->first_request];

		if (!request->stride)
			evict_range(machine, request);
		else if (cut_range(machine, request))
			return;
		worker->first_request = (worker->first_request + 1) % FARMEM_MAX_REQUESTS;
		worker->nr_requests--;
	}
}

uint64_t worker_due_ns(const struct machine *machine)
{
	const struct worker *worker = &machine->worker;

	if (may_serve_request(worker))
		return sandbox_world.now_ns + PREFETCH_PAGE_NS;
	return worker->nr_chunks ? worker->done_ns ?: sandbox_world.now_ns : NEVER;
}

void worker_run(struct machine *machine)
{
	struct worker *worker = &machine->worker;

	if (worker->done_ns && worker->done_ns <= sandbox_world.now_ns) {
		read_chunk(machine, chunk_at(worker, 0));
		worker->first_chunk++;
		worker->nr_chunks--;
		worker->done_ns = 0;
	}
	serve_requests(machine);
	if (worker->nr_chunks && !worker->done_ns)
		worker->done_ns =
			sandbox_world.now_ns + ACCESS_NS +
			count_far(machine, chunk_at(worker, 0)) * (uint64_t)PREFETCH_PAGE_NS;
}

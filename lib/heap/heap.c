// SPDX-License-Identifier: MIT
/* Opening and closing a heap, and its threads. */
#include "heap.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define FIRST_OPTIONS_SIZE (offsetof(struct farmem_options, timeout_ms) + sizeof(uint64_t))
#define DEFAULT_STORE "file:/var/tmp"
#define DEFAULT_SCOPE_BYTES (64U << 10)
#define MIN_SEGMENTS 16
#define MIN_SEGMENT_SHIFT 17
#define MAX_SEGMENT_SHIFT 30
/* A larger budget gets larger segments, so that a look at all of them stays quick. */
#define PLENTY_OF_SEGMENTS 8192

static const char *from_environment(const char *name)
{
	const char *value = secure_getenv(name);

	return value && *value ? value : NULL;
}

static int complete_options(const struct farmem_options *given, struct farmem_options *options)
{
	int err = copy_options(options, sizeof(*options), given, FIRST_OPTIONS_SIZE,
			       "farmem_options");

	if (err)
		return err;
	options->store = options->store ?: from_environment("FARMEM_STORE") ?: DEFAULT_STORE;
	options->key = options->key ?: from_environment("FARMEM_KEY");
	options->scope_bytes = options->scope_bytes ?: DEFAULT_SCOPE_BYTES;
	options->timeout_ms = least(options->timeout_ms, INT_MAX);
	return 0;
}

static int lay_out(struct farmem_heap *heap, const struct farmem_options *options)
{
	unsigned int shift = MIN_SEGMENT_SHIFT;

	/* An object may not fit in what is left at a segment's end. */
	while ((1ULL << shift) - footprint(FARMEM_MAX_OBJECT) < options->scope_bytes ||
	       options->local_bytes >> shift > PLENTY_OF_SEGMENTS)
		if (++shift > MAX_SEGMENT_SHIFT)
			return fail(EINVAL,
				    "keep local_bytes to 8 TiB, and scope_bytes to 512 MiB");
	heap->scope_bytes = options->scope_bytes;
	heap->segment_shift = shift;
	heap->nr_segments = options->local_bytes >> shift;
	if (heap->nr_segments < MIN_SEGMENTS)
		return fail(EINVAL, "local_bytes is %zu; with this scope_bytes, give at least %zu",
			    options->local_bytes, MIN_SEGMENTS * segment_bytes(heap));
	return 0;
}

static int map_memory(struct farmem_heap *heap)
{
	size_t size = heap->nr_segments * segment_bytes(heap);
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (memory == MAP_FAILED)
		return fail(ENOMEM, "cannot map %zu bytes; lower local_bytes", size);
	madvise(memory, size, MADV_HUGEPAGE);
	heap->memory = memory;
	heap->segments = allocate(heap->nr_segments, sizeof(*heap->segments));
	return heap->segments ? 0 : -ENOMEM;
}

static int set_up(struct farmem_heap *heap, const struct farmem_options *given)
{
	struct farmem_options options = { 0 };
	int err = complete_options(given, &options);

	if (!err)
		err = lay_out(heap, &options) ?: map_memory(heap);
	if (err)
		return err;
	heap->store = store_open(&options);
	heap->space = heap->store ? space_open(heap->store) : NULL;
	if (!heap->space)
		return -errno;
	scopes_init(&heap->scopes);
	log_init(heap);
	return evacuator_start(heap);
}

static void *allocate_apart(size_t size)
{
	void *memory = aligned_alloc(64, divide_up(size, 64) * 64);

	if (!memory) {
		set_error(ENOMEM, "cannot allocate %zu bytes", size);
		return NULL;
	}
	return memset(memory, 0, size);
}

struct farmem_heap *farmem_open(const struct farmem_options *options)
{
	struct farmem_heap *heap = allocate_apart(sizeof(*heap));
	int err;

	if (!heap)
		return NULL;
	nesting_count_heap(1);
	err = set_up(heap, options);
	if (!err)
		return heap;
	farmem_close(heap);
	errno = -err;
	return NULL;
}

void farmem_close(struct farmem_heap *heap)
{
	if (!heap)
		return;
	if (heap->evacuator)
		evacuator_stop(heap);
	if (heap->store)
		store_close(heap->store);
	if (heap->space)
		space_close(heap->space);
	if (heap->memory)
		munmap(heap->memory, heap->nr_segments * segment_bytes(heap));
	free(heap->segments);
	free(heap);
	nesting_count_heap(-1);
}

void farmem_stats(struct farmem_heap *heap, struct farmem_stats *stats, size_t size)
{
	struct farmem_stats now = {
		.budget_bytes = heap->nr_segments * segment_bytes(heap),
		.far_bytes = space_mapped_bytes(heap->space),
		.fetches = load_relaxed(&heap->counters.fetches),
		.prefetches = load_relaxed(&heap->counters.prefetches),
		.evictions = load_relaxed(&heap->counters.evictions),
		.writes = load_relaxed(&heap->counters.writes),
		.moves = load_relaxed(&heap->counters.moves),
		.waits = load_relaxed(&heap->counters.waits),
	};

	pthread_mutex_lock(&heap->lock);
	now.local_bytes = (heap->nr_segments - heap->nr_free) * segment_bytes(heap);
	pthread_mutex_unlock(&heap->lock);
	store_count(heap->store, &now);
	memset(stats, 0, size);
	memcpy(stats, &now, least(size, sizeof(now)));
}

int farmem_add_handler(struct farmem_heap *heap, farmem_handler *handler, void *context)
{
	int number;

	if (!handler)
		return fail(EINVAL, "the handler is NULL");
	pthread_mutex_lock(&heap->lock);
	number = heap->nr_handlers + 1;
	if (number <= MAX_HANDLERS) {
		heap->handlers[number].run = handler;
		heap->handlers[number].context = context;
		store_release(&heap->nr_handlers, number);
	}
	pthread_mutex_unlock(&heap->lock);
	return number <= MAX_HANDLERS ? number : fail(ENOSPC, "a heap has at most 63 handlers");
}

void thread_register(struct thread *thread, struct farmem_heap *heap)
{
	thread->heap = heap;
	thread->public.epoch = &heap->scopes.epoch;
	thread->public.detour = true;
	pthread_mutex_lock(&heap->scopes.lock);
	LIST_INSERT_HEAD(&heap->scopes.threads, thread, entry);
	pthread_mutex_unlock(&heap->scopes.lock);
	nesting_add(thread);
}

void thread_unregister(struct thread *thread)
{
	nesting_remove(thread);
	pthread_mutex_lock(&thread->heap->scopes.lock);
	LIST_REMOVE(thread, entry);
	pthread_mutex_unlock(&thread->heap->scopes.lock);
	free(thread->scratch);
}

struct farmem_thread *farmem_attach(struct farmem_heap *heap)
{
	struct thread *thread = allocate_apart(sizeof(*thread));

	if (!thread)
		return NULL;
	if (log_attach(heap)) {
		free(thread);
		return NULL;
	}
	thread->host = thread;
	thread_register(thread, heap);
	return &thread->public;
}

void farmem_detach(struct farmem_thread *handle)
{
	if (!handle || thread_of(handle)->reserve)
		return;
	thread_unregister(thread_of(handle));
	log_detach(thread_of(handle));
	free(thread_of(handle));
}

void *thread_scratch(struct thread *thread, size_t size)
{
	if (size > thread->scratch_size) {
		free(thread->scratch);
		thread->scratch = allocate(1, size);
		thread->scratch_size = thread->scratch ? size : 0;
	}
	return thread->scratch;
}

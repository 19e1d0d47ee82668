// SPDX-License-Identifier: MIT
#include "support.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void give_up(const char *file, int line, const char *condition)
{
	fprintf(stderr, "%s:%d: expected %s; the last error was: %s\n", file, line, condition,
		farmem_error());
	abort();
}

static uint64_t word_of(uint64_t seed, size_t offset)
{
	uint64_t state = seed * 0x100000001b3 + offset;

	return seed ? next_random(&state) : 0;
}

void fill(void *bytes, size_t size, uint64_t seed)
{
	size_t at = 0;
	uint64_t word;

	for (; at + sizeof(word) <= size; at += sizeof(word)) {
		word = word_of(seed, at);
		memcpy((char *)bytes + at, &word, sizeof(word));
	}
	word = word_of(seed, at);
	memcpy((char *)bytes + at, &word, size - at);
}

bool is_filled(const void *bytes, size_t size, uint64_t seed)
{
	size_t at = 0;
	uint64_t word;

	for (; at + sizeof(word) <= size; at += sizeof(word)) {
		memcpy(&word, (const char *)bytes + at, sizeof(word));
		if (word != word_of(seed, at))
			return false;
	}
	word = word_of(seed, at);
	return !memcmp((const char *)bytes + at, &word, size - at);
}

void *zeroed(size_t count, size_t size)
{
	void *memory = calloc(count ?: 1, size ?: 1);

	expect(memory);
	return memory;
}

uint64_t number_from_environment(const char *name, uint64_t otherwise)
{
	const char *text = getenv(name);

	return text ? strtoull(text, NULL, 0) : otherwise;
}

struct farmem_heap *open_heap(size_t local_bytes)
{
	const char *store = getenv("FARMEM_STORE");
	struct farmem_options options = {
		.size = sizeof(options),
		.local_bytes = local_bytes,
		.timeout_ms = number_from_environment("FARMEM_TEST_TIMEOUT_MS", 0),
	};
	struct farmem_heap *heap;

	if (!store || !strstr(store, "://"))
		options.plugins = getenv("FARMEM_TEST_PLUGINS");
	heap = farmem_open(&options);
	if (!heap) {
		fprintf(stderr, "%s: %s\n", strerrorname_np(errno), farmem_error());
		exit(EXIT_FAILURE);
	}
	return heap;
}

struct farmem_thread *attach(struct farmem_heap *heap)
{
	struct farmem_thread *thread = farmem_attach(heap);

	expect(thread);
	return thread;
}

struct farmem_stats stats_of(struct farmem_heap *heap)
{
	struct farmem_stats stats;

	farmem_stats(heap, &stats, sizeof(stats));
	return stats;
}

static int visit(struct farmem_thread *thread, struct farmem_ptr *ptr, uint64_t seed,
		 unsigned int flags)
{
	size_t size = farmem_size(ptr);
	void *object;

	farmem_enter(thread);
	object = farmem_deref(thread, ptr, flags);
	if (object && flags == FARMEM_WRITE)
		fill(object, size, seed);
	else if (object)
		expect(is_filled(object, size, seed));
	farmem_leave(thread);
	return object ? 0 : errno;
}

int write_object(struct farmem_thread *thread, struct farmem_ptr *ptr, uint64_t seed)
{
	return visit(thread, ptr, seed, FARMEM_WRITE);
}

int check_object(struct farmem_thread *thread, struct farmem_ptr *ptr, uint64_t seed)
{
	return visit(thread, ptr, seed, FARMEM_READ);
}

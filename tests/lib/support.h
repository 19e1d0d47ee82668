/* SPDX-License-Identifier: MIT */
/* What the library's tests and benchmarks share. */
#ifndef TESTS_LIB_SUPPORT_H
#define TESTS_LIB_SUPPORT_H

#include <errno.h>
#include <libfarmem/containers.h>
#include <libfarmem/tasks.h>
#include <stdbool.h>

#define KIB 1024UL
#define MIB (1024 * KIB)

/* For any thread, unlike cmocka's assertions. */
#define expect(condition) ((condition) ? (void)0 : give_up(__FILE__, __LINE__, #condition))
_Noreturn void give_up(const char *file, int line, const char *condition);

static inline uint64_t next_random(uint64_t *state)
{
	uint64_t x = *state += 0x9e3779b97f4a7c15;

	x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
	x = (x ^ x >> 27) * 0x94d049bb133111eb;
	return x ^ x >> 31;
}

static inline uint64_t below(uint64_t *state, uint64_t limit)
{
	return next_random(state) % limit;
}

/* Bytes that follow from @seed; all zeros for 0. */
void fill(void *bytes, size_t size, uint64_t seed);
bool is_filled(const void *bytes, size_t size, uint64_t seed);

void *zeroed(size_t count, size_t size);
uint64_t number_from_environment(const char *name, uint64_t otherwise);

/* On the store that FARMEM_STORE names. A file gets the plug-ins in FARMEM_TEST_PLUGINS. */
struct farmem_heap *open_heap(size_t local_bytes);
struct farmem_thread *attach(struct farmem_heap *heap);
struct farmem_stats stats_of(struct farmem_heap *heap);

static inline uint64_t traffic(struct farmem_heap *heap)
{
	struct farmem_stats stats = stats_of(heap);

	return stats.sent_bytes + stats.received_bytes;
}

/* Each in a scope of its own. They return 0 or an errno; a wrong byte is fatal. */
int write_object(struct farmem_thread *thread, struct farmem_ptr *ptr, uint64_t seed);
int check_object(struct farmem_thread *thread, struct farmem_ptr *ptr, uint64_t seed);

#endif

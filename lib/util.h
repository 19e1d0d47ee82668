/* SPDX-License-Identifier: MIT */
/* Errors, atomics and threads, for all of the library. */
#ifndef LIBFARMEM_UTIL_H
#define LIBFARMEM_UTIL_H

#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define ERROR_LEN 512
#define NS_PER_MS 1000000ULL
#define NS_PER_SECOND 1000000000ULL

#define container_of(pointer, type, member) ((type *)((char *)(pointer) - offsetof(type, member)))

/* The builtins, since the public structures must do without _Atomic for C++. */
#define load_acquire(place) __atomic_load_n(place, __ATOMIC_ACQUIRE)
#define load_relaxed(place) __atomic_load_n(place, __ATOMIC_RELAXED)
#define store_release(place, value) __atomic_store_n(place, value, __ATOMIC_RELEASE)
#define add_relaxed(place, value) __atomic_add_fetch(place, value, __ATOMIC_RELAXED)
#define try_swap(place, old, value) \
	__atomic_compare_exchange_n(place, old, value, false, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)

static inline uint64_t least(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static inline uint64_t most(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

static inline uint64_t divide_up(uint64_t a, uint64_t b)
{
	return a / b + !!(a % b);
}

/* memcpy(), but either may be NULL if there is nothing to copy. */
static inline void copy_bytes(void *to, const void *from, size_t size)
{
	if (size)
		memcpy(to, from, size);
}

void set_error(int error, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Sets errno and farmem_error(), and gives -@error. */
#define fail(error, ...) (set_error(error, __VA_ARGS__), -(error))
/* Likewise with errno as it is, whose text is added. */
int fail_system(const char *what, const char *object);

/* From now on the thread's errors go to @text, of ERROR_LEN bytes, or with NULL to its own. */
void redirect_errors(char *text);

/*
 * Copies the program's `struct @name`, which begins with its size, into this
 * release's, which is zeroed. @first_size is what the first release's had.
 */
int copy_options(void *options, size_t size, const void *given, size_t first_size,
		 const char *name);

/* calloc(), which sets the error. */
void *allocate(size_t count, size_t size);

/* The thread takes none of the program's signals. */
int start_thread(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);

uint64_t now_ns(void); /* monotonic */

/* Returns false when the time is up. */
bool wait_ms(pthread_cond_t *condition, pthread_mutex_t *lock, unsigned int ms);

#endif

/* SPDX-License-Identifier: MIT */
/*
 * Far objects: a heap with a hard budget of local memory, whose cold objects
 * move to a store and come back when they are dereferenced.
 *
 * A function that returns int gives 0 or a negative errno, and one that returns
 * a pointer gives NULL. Either way it sets errno, and farmem_error() says more.
 *
 *	EINVAL		an argument is bad, such as a flag that this release lacks
 *	ENOSPC		the store is full
 *	ENOTCONN	the store is lost, for good; objects that are local still work
 *	EBADMSG		what came back from the store is not what was written
 *	ENOMEM		the budget has no room, or malloc() failed
 */
#ifndef LIBFARMEM_OBJECTS_H
#define LIBFARMEM_OBJECTS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define FARMEM_MAX_OBJECT 32768

/* The calling thread's last failure, with its cause and remedy. */
const char *farmem_error(void);

struct farmem_heap;

/* Start from all zeros. Later releases add fields at the end. */
struct farmem_options {
	size_t size; /* sizeof(struct farmem_options) */
	size_t local_bytes; /* the budget: at least 2 MiB */
	/*
	 * file:DIRECTORY, tcp://HOST[:PORT] or rdma://HOST[:PORT]. The default is
	 * $FARMEM_STORE, or else a file in /var/tmp.
	 */
	const char *store;
	const char *key; /* the server's key file; default $FARMEM_KEY */
	const char *name; /* in the server's reports; default the program's and its pid */
	const char *plugins; /* for a file store, in place of farmemd's --plugins */
	size_t scope_bytes; /* what any one scope is sure to be able to fetch; default 64 KiB */
	/*
	 * After which a server that is silent or out of reach is lost. The default is as
	 * long as the server keeps the heap's objects, and at least a minute.
	 */
	uint64_t timeout_ms;
};

/* A heap is of no use in a forked child. */
struct farmem_heap *farmem_open(const struct farmem_options *options);

/*
 * Detach its threads and destroy its containers first. Far pointers need not be
 * freed, but those that are not must stay in place until this returns.
 */
void farmem_close(struct farmem_heap *heap);

struct farmem_stats {
	uint64_t budget_bytes;
	uint64_t local_bytes; /* of the budget, in use now */
	uint64_t far_bytes; /* taken from the store now */
	uint64_t fetches; /* objects that a thread asked the store for, and waited */
	uint64_t prefetches;
	uint64_t evictions;
	uint64_t writes; /* objects written to the store */
	uint64_t moves; /* objects compacted */
	uint64_t waits; /* times that a thread waited for local memory */
	uint64_t batches; /* round trips */
	uint64_t sent_bytes; /* with the protocol's headers */
	uint64_t received_bytes;
	uint64_t reconnects; /* times that the connection broke and was made again */
};

/* @size is sizeof(*@stats). */
void farmem_stats(struct farmem_heap *heap, struct farmem_stats *stats, size_t size);

/*
 * A thread's own handle on a heap, which most calls take. Only the library
 * makes one; these first fields are here for the inline functions alone.
 */
struct farmem_thread {
	uint64_t scope;
	const uint64_t *epoch;
	uint32_t depth;
	uint32_t detour;
};

struct farmem_thread *farmem_attach(struct farmem_heap *heap);
void farmem_detach(struct farmem_thread *thread);

void farmem_enter_slowly(struct farmem_thread *thread);

/*
 * An address that a dereference gives is good until the outermost scope ends.
 * Keep scopes short: no local memory is freed until those that are open have
 * ended. Entering may wait for that, so take a lock that others take in their
 * scopes after entering, and not before. For the same reason, a thread has one
 * handle for a heap, and does not pass it on once it has used it. Where threads
 * nest scopes of several heaps in different orders, an inner one may not be able
 * to wait, and then gets only the memory that is free.
 */
static inline void farmem_enter(struct farmem_thread *thread)
{
	if (thread->depth++)
		return;
	if (__builtin_expect(thread->detour, 0))
		farmem_enter_slowly(thread);
	else
		__atomic_store_n(&thread->scope, __atomic_load_n(thread->epoch, __ATOMIC_ACQUIRE),
				 __ATOMIC_RELEASE);
	__atomic_signal_fence(__ATOMIC_SEQ_CST);
}

static inline void farmem_leave(struct farmem_thread *thread)
{
	if (!--thread->depth)
		__atomic_store_n(&thread->scope, 0, __ATOMIC_RELEASE);
}

/*
 * The one pointer to an object; all zeros is the null pointer. The library
 * changes it when the object moves, so it must not be copied, lie in a far
 * object, or go away before farmem_free(). Threads may dereference it at once.
 * For objects that point at each other, see the graphs in containers.h.
 */
struct farmem_ptr {
	uint64_t word;
	uint64_t far;
};

#define FARMEM_READ 0U
#define FARMEM_WRITE 1U
#define FARMEM_ONCE 2U /* non-temporal: it will not be needed again soon */

/* Makes an object of zeros, aligned to 16 bytes. @handler is 0, or from farmem_add_handler(). */
int farmem_new(struct farmem_thread *thread, struct farmem_ptr *ptr, size_t size, int handler);

/* No other thread may be using the pointer that these leave null. @to must be null. */
void farmem_free(struct farmem_thread *thread, struct farmem_ptr *ptr);
void farmem_move(struct farmem_ptr *to, struct farmem_ptr *from);

size_t farmem_size(struct farmem_ptr *ptr);
int farmem_is_local(const struct farmem_ptr *ptr);

void *farmem_deref_slowly(struct farmem_thread *thread, struct farmem_ptr *ptr, unsigned int flags);

/* Inside a scope. Without FARMEM_WRITE, the object must not be changed. */
static inline void *farmem_deref(struct farmem_thread *thread, struct farmem_ptr *ptr,
				 unsigned int flags)
{
	uint64_t word = __atomic_load_n(&ptr->word, __ATOMIC_ACQUIRE);

	if (__builtin_expect(!(word & (flags & FARMEM_WRITE ? 2 : 1)), 0) ||
	    (flags & ~(FARMEM_WRITE | FARMEM_ONCE)))
		return farmem_deref_slowly(thread, ptr, flags);
	return (void *)(uintptr_t)(word >> 16);
}

/*
 * Starts fetching those that are far, together, and does not wait. Returns how
 * many of @ptrs it got through before local memory ran short. A failure shows
 * when the object is dereferenced. With an unknown flag it returns 0 and sets errno.
 */
size_t farmem_prefetch(struct farmem_thread *thread, struct farmem_ptr *const *ptrs, size_t count,
		       unsigned int flags);

/* A counted reference, which may be copied anywhere, into far objects too. */
struct farmem_shared;

struct farmem_shared *farmem_shared_new(struct farmem_thread *thread, size_t size, int handler);
struct farmem_shared *farmem_shared_get(struct farmem_shared *shared);
void farmem_shared_put(struct farmem_thread *thread, struct farmem_shared *shared);

/* To dereference or prefetch, but not to free or move. */
static inline struct farmem_ptr *farmem_shared_ptr(struct farmem_shared *shared)
{
	return (struct farmem_ptr *)shared;
}

enum farmem_verdict {
	FARMEM_EVACUATE = 0,
	FARMEM_RETAIN = 1, /* it stays local, for now */
	FARMEM_DISCARD = 2, /* its bytes are dropped, and dereferencing it fails with ENODATA */
};

/*
 * Runs on a thread of the evacuator's when an object is about to leave local
 * memory, while no scope holds it. A heap makes one such call at a time. It must
 * neither call this library nor wait for a thread that does.
 */
typedef enum farmem_verdict farmem_handler(void *context, struct farmem_ptr *ptr,
					   const void *object, size_t size);

/* Returns a number from 1 to 63, or a negative errno. */
int farmem_add_handler(struct farmem_heap *heap, farmem_handler *handler, void *context);

#ifdef __cplusplus
}
#endif

#endif

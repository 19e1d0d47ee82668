/* SPDX-License-Identifier: MIT */
/*
 * The local heap is a log of segments. Each thread appends objects to segments
 * of its own, and only the evacuator makes one free again. An object's header
 * points back at the one word that points at it.
 *
 * The evacuator works in rounds:
 *
 *  1. It picks segments, and MARKS the words of their objects. That takes them
 *     off the inline path.
 *  2. It starts a new epoch, and waits until the scopes of earlier ones have
 *     ended. The round is then SETTLED: nobody holds an object that is marked.
 *  3. It moves the marked objects that are hot, and evicts the others.
 *
 * Steps 1 and 3 are shared out, a segment at a time, among its WORKERS.
 *
 * No thread is stopped for this. One that finds a mark uses the object where it
 * is if the round is waiting for its scope anyway; moves it itself if the round
 * has settled; and otherwise removes the mark, which pins the segment for this
 * round. An object is thus never in two places, and threads can share it.
 *
 * Whoever sets BUSY in a word has the object's state to itself. The evacuator
 * only ever tries for it, and after settling waits for nothing but the store.
 */
#ifndef LIBFARMEM_HEAP_H
#define LIBFARMEM_HEAP_H

#include <sys/queue.h>

#include "lib/store/space.h"
#include "lib/tasks/wait.h"

/* A word. The inline path knows the first two bits and the shift, so those are fixed. */
#define WORD_READABLE (1ULL << 0) /* local, hot, and neither marked nor busy */
#define WORD_WRITABLE (1ULL << 1) /* and dirty too */
#define WORD_LOCAL (1ULL << 2) /* the address is above WORD_SHIFT */
#define WORD_HOT (1ULL << 3)
#define WORD_DIRTY (1ULL << 4)
#define WORD_MARKED (1ULL << 5)
#define WORD_BUSY (1ULL << 6)
#define WORD_WAITERS (1ULL << 7)
#define WORD_TAG (0xffULL << 8) /* for the owner of a local word */
#define WORD_SHIFT 16
/* A word that is not local is null, or one of these. */
#define WORD_FAR (1ULL << 8) /* the checksum is the upper half */
#define WORD_BLANK (1ULL << 9)
#define WORD_DISCARDED (1ULL << 10)

#define NO_CHECKSUM 0 /* the store wrote the object itself */
#define MAX_HANDLERS 63
#define MAX_WORKERS 8
#define NR_STREAMS 4

enum object_kind {
	OBJECT_STORED, /* the store has it, unless it is dirty */
	OBJECT_BLANK, /* it is zeros, unless it is dirty */
	OBJECT_CACHED, /* its owner is a bare word, which becomes null when it is evicted */
	OBJECT_NODE, /* is stored after its checksum; its word becomes null when it is evicted */
};

struct object {
	uintptr_t owner; /* 0 once it is dead; bit 0 while the evacuator follows it */
	uint16_t size;
	uint16_t kind;
	union {
		uint32_t checksum; /* of the far copy */
		uint32_t key_size; /* of a cached entry */
	};
	unsigned char bytes[];
};

struct segment {
	TAILQ_ENTRY(segment) entry;
	uint64_t age; /* when it was sealed; lower is older */
	uint32_t used, dead; /* bytes */
	bool pinned; /* a scope that this round does not wait for may be using it */
};

TAILQ_HEAD(segments, segment);

enum lane {
	LANE_MAIN,
	LANE_ONCE, /* non-temporal, and evacuated first */
	NR_LANES,
};

/* A thread's recent way through one array. */
struct stream {
	const void *array;
	size_t index;
	ptrdiff_t stride;
	size_t run; /* blocks in a row that kept to it */
	size_t ahead; /* strides that have been prefetched */
};

struct nesting {
	LIST_ENTRY(thread) entry;
	const void *user; /* the thread or task that enters scopes with this handle */
	const void *waiter; /* the same, while it waits for @awaited inside one */
	const struct farmem_heap *awaited;
};

/* A task that waits to enter a scope. */
struct entrant {
	STAILQ_ENTRY(entrant) entry;
	struct task *task;
};

#define RESERVE_SEGMENTS 2 /* the tapped one and a spare; other spares are on loan */

/* What one thread's tasks have in place of spare segments of their own; see reserve.c. */
struct reserve {
	struct farmem_heap *heap;
	struct segments spares;
	size_t nr_spares;
	struct segment *tapped; /* was a spare, and is being filled */
	size_t scope_bytes;
	size_t allowed; /* the sum of the tasks' allowances */
	STAILQ_HEAD(, entrant) queue;
	struct task *starved; /* the head of that, while it waits for another's scope to end */
};

/* The handle of a thread or of a task. */
struct thread {
	struct farmem_thread public;
	struct farmem_heap *heap;
	struct thread *host; /* whose open segments it uses: itself, unless it is a task's */
	struct segment *open[NR_LANES];
	struct segment *spare; /* what a thread's next scope can count on */
	struct reserve *reserve; /* a task's, and NULL for a thread */
	bool admitted; /* it has had an allowance, of which... */
	size_t allowance; /* ...this is left */
	struct stream streams[NR_STREAMS];
	unsigned int next_stream;
	void *scratch;
	size_t scratch_size;
	LIST_ENTRY(thread) entry;
	struct nesting nesting;
};

struct scopes {
	_Alignas(64) uint64_t epoch;
	_Alignas(64) pthread_mutex_t lock; /* also held by a thread that acts on a mark */
	pthread_cond_t settling;
	LIST_HEAD(, thread) threads;
	uint64_t round; /* the epoch that the round starts */
	bool settled;
	bool insist; /* pins are starving a thread: wait a little, rather than pin */
	bool fenceless; /* membarrier() stands in for a fence in each scope */
};

struct farmem_heap {
	struct scopes scopes;
	struct store *store;
	struct space *space;
	unsigned char *memory;
	struct segment *segments;
	size_t nr_segments;
	unsigned int segment_shift;
	size_t scope_bytes;
	struct evacuator *evacuator;
	struct {
		farmem_handler *run;
		void *context;
	} handlers[MAX_HANDLERS + 1];
	int nr_handlers;
	pthread_mutex_t handling; /* handlers are promised one call at a time */

	_Alignas(64) pthread_mutex_t lock; /* for all from here, but the counters */
	pthread_cond_t needed;
	struct farmem_cond freed; /* each segment wakes one waiter */
	struct segments free, sealed[NR_LANES];
	size_t nr_free, nr_sealed[NR_LANES];
	size_t nr_promised; /* to threads and indexes, and out of the evacuator's reach */
	size_t nr_lent; /* likewise, to reserves */
	size_t nr_threads, nr_workers, nr_waiters;
	size_t nr_scoped_waiters; /* those of the waiters that must give up when the round ends */
	size_t low, high; /* the evacuator starts and stops at so many free segments */
	uint64_t next_age;
	bool evacuating; /* a round has settled, and will end whatever the threads do */
	bool stopping;
	int stuck; /* the errno for which nothing can be evacuated */
	char why_stuck[ERROR_LEN];

	_Alignas(64) struct farmem_stats counters;
};

static inline struct thread *thread_of(struct farmem_thread *thread)
{
	return container_of(thread, struct thread, public);
}

static inline size_t segment_bytes(const struct farmem_heap *heap)
{
	return (size_t)1 << heap->segment_shift;
}

static inline unsigned char *segment_memory(const struct farmem_heap *heap,
					    const struct segment *segment)
{
	return heap->memory + ((size_t)(segment - heap->segments) << heap->segment_shift);
}

static inline struct segment *segment_of(const struct farmem_heap *heap, const void *address)
{
	return &heap->segments[((const unsigned char *)address - heap->memory) >>
			       heap->segment_shift];
}

static inline size_t footprint(size_t size)
{
	return sizeof(struct object) + (size + 15) / 16 * 16;
}

static inline struct object *object_at(uint64_t word)
{
	return (struct object *)(uintptr_t)(word >> WORD_SHIFT) - 1;
}

/* Sets the two bits of the inline path from the others. */
static inline uint64_t word_finish(uint64_t word)
{
	word &= ~(WORD_READABLE | WORD_WRITABLE);
	if ((word & (WORD_LOCAL | WORD_HOT | WORD_MARKED | WORD_BUSY)) != (WORD_LOCAL | WORD_HOT))
		return word;
	return word | WORD_READABLE | (word & WORD_DIRTY ? WORD_WRITABLE : 0);
}

static inline uint64_t word_local(const struct object *object, uint64_t bits)
{
	return (uint64_t)(uintptr_t)object->bytes << WORD_SHIFT | WORD_LOCAL | bits;
}

static inline uint64_t word_far(uint32_t checksum)
{
	return (uint64_t)checksum << 32 | WORD_FAR;
}

static inline int check_flags(unsigned int flags)
{
	if (flags & ~(FARMEM_WRITE | FARMEM_ONCE))
		return fail(EINVAL, "a flag in %#x is unknown to this release", flags);
	return 0;
}

/* A pointer's other half, which is for whoever has set BUSY. */
struct far {
	uint64_t size : 16;
	uint64_t handler : 6;
	uint64_t place : SPACE_BITS; /* its address in the store plus one, or 0 for none yet */
};

union far_bits {
	uint64_t bits;
	struct far far;
};

static inline struct far far_of(const struct farmem_ptr *ptr)
{
	return (union far_bits){ .bits = ptr->far }.far;
}

static inline void far_set(struct farmem_ptr *ptr, struct far far)
{
	ptr->far = (union far_bits){ .far = far }.bits;
}

/* heap.c. These two are for a handle that is zeros but for its host and reserve. */
void thread_register(struct thread *thread, struct farmem_heap *heap);
void thread_unregister(struct thread *thread);
/* Returns memory that is good until the next call of this with the same handle. */
void *thread_scratch(struct thread *thread, size_t size);

/* scopes.c */
void scopes_init(struct scopes *scopes);
void scopes_begin_round(struct scopes *scopes, bool insist);
void scopes_settle(struct scopes *scopes);
bool scopes_any_open(struct scopes *scopes);

/* nesting.c */
void nesting_count_heap(int change);
void nesting_add(struct thread *thread);
void nesting_remove(struct thread *thread);
void nesting_claim(struct thread *thread);
/* Returns false if @heap may be waiting, through others, for a scope of the caller's. */
bool nesting_begin_wait(const struct farmem_heap *heap);
void nesting_end_wait(void);

/* log.c */
void log_init(struct farmem_heap *heap);
void log_seal(struct farmem_heap *heap, struct segment *segment, enum lane lane); /* locked */
void log_release(struct farmem_heap *heap, struct segment *segment); /* locked */
struct segment *log_take_any(struct farmem_heap *heap); /* locked */
struct segment *log_take_waiting(struct farmem_heap *heap, bool in_scope);
struct segment *log_take_outside_scope(struct farmem_heap *heap);
struct segment *log_take_loan(struct farmem_heap *heap); /* does not wait */
void log_end_loan(struct farmem_heap *heap);
void log_put(struct farmem_heap *heap, struct segment *segment); /* seals or releases it */
int log_promise(struct farmem_heap *heap, size_t count, const char *what);
void log_end_promise(struct farmem_heap *heap, size_t count);
int log_attach(struct farmem_heap *heap);
void log_detach(struct thread *thread);
bool log_restock(struct thread *thread);
void log_unstick(struct farmem_heap *heap);
size_t log_prefetch_bytes(const struct thread *thread);
/* @owner is BUSY. Unless @needed, it neither waits, dips into the spare, nor sets the error. */
struct object *log_alloc(struct thread *thread, uint64_t *owner, size_t size, unsigned int flags,
			 bool needed);
struct object *log_append(struct farmem_heap *heap, struct segment *segment, uint64_t *owner,
			  size_t size);

/* index.c */
struct index {
	struct segment **segments;
	size_t bytes; /* at least as many as were asked for, and zeros at first */
};

int index_init(struct thread *thread, struct index *index, size_t bytes, const char *what);
void index_destroy(struct farmem_heap *heap, struct index *index);

static inline void *index_at(const struct farmem_heap *heap, const struct index *index,
			     size_t offset)
{
	return segment_memory(heap, index->segments[offset >> heap->segment_shift]) +
	       (offset & (segment_bytes(heap) - 1));
}

/* reserve.c */
int reserve_init(struct reserve *reserve, struct farmem_heap *heap, size_t scope_bytes);
void reserve_destroy(struct reserve *reserve);
/* Before a task's scope. Fails only if the heap is stuck, or to wait might never end. */
bool reserve_admit(struct thread *thread);
void reserve_note_suspended(struct thread *thread);
/* Returns NULL if the task's allowance is too small. */
struct object *reserve_alloc(struct thread *thread, uint64_t *owner, size_t size);

/* object.c. Locking returns what the word was. */
uint64_t word_lock(uint64_t *word);
bool word_try_lock(uint64_t *word, uint64_t seen);
void word_unlock(uint64_t *word, uint64_t value);
void object_set_owner(struct object *object, uint64_t *owner);
void object_kill(struct farmem_heap *heap, struct object *object);
uint64_t object_relocate(struct farmem_heap *heap, uint64_t word, struct object *to);
/* In a scope. Returns the bytes of the object that @word points at, or NULL if none is local. */
void *object_use(struct thread *thread, uint64_t *word, unsigned int flags);
uint32_t object_checksum(const void *bytes, size_t size);
uint32_t node_checksum(const struct object *object, struct far far);
struct request object_write_request(struct object *object, struct far far);
uint64_t object_written(struct farmem_heap *heap, uint64_t word);
uint64_t object_far_word(const struct object *object);

/* pointer.c. These are for pointers whose place in the store is their container's. */
void pointer_init(struct farmem_ptr *ptr, size_t size, uint64_t address);
/* Drops the local copy, and makes the word @value. */
void pointer_reset(struct farmem_heap *heap, struct farmem_ptr *ptr, uint64_t value);

/* evacuator.c */
int evacuator_start(struct farmem_heap *heap);
void evacuator_stop(struct farmem_heap *heap);

/* victims.c: under the heap's lock. */
#define MAX_VICTIMS 64
size_t victims_pick_sparse(struct farmem_heap *heap, struct segment **victims);
size_t victims_pick_oldest(struct farmem_heap *heap, struct segment **victims);
size_t victims_dead_bytes(const struct farmem_heap *heap);
size_t victims_once_floor(const struct farmem_heap *heap);

#endif

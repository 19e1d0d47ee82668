// SPDX-License-Identifier: MIT
/* Words, and the local objects that they point at. */
#include <limits.h>
#include <sched.h>
#include <string.h>
#include <xxhash.h>

#include "heap.h"
#include "lib/tasks/scheduler.h"

#define INSIST_MS 100

_Static_assert(__BYTE_ORDER == __LITTLE_ENDIAN, "a word's futex is its first half");

/* Returns the word once it is not BUSY. */
static uint64_t word_wait(uint64_t *word)
{
	uint64_t seen;

	while ((seen = load_acquire(word)) & WORD_BUSY)
		if ((seen & WORD_WAITERS) || try_swap(word, &seen, seen | WORD_WAITERS))
			park(word, seen | WORD_WAITERS);
	return seen;
}

bool word_try_lock(uint64_t *word, uint64_t seen)
{
	return !(seen & WORD_BUSY) && try_swap(word, &seen, word_finish(seen | WORD_BUSY));
}

uint64_t word_lock(uint64_t *word)
{
	uint64_t seen;

	do
		seen = word_wait(word);
	while (!word_try_lock(word, seen));
	return seen;
}

/* The word may be gone as soon as it has changed; a wake-up does not touch it. */
void word_unlock(uint64_t *word, uint64_t value)
{
	if (__atomic_exchange_n(word, word_finish(value), __ATOMIC_ACQ_REL) & WORD_WAITERS)
		unpark(word, INT_MAX);
}

/* With the old word BUSY. Afterwards the evacuator is not looking at that, and never will. */
void object_set_owner(struct object *object, uint64_t *owner)
{
	for (;;) {
		uintptr_t old = load_relaxed(&object->owner) & ~1UL;

		if (try_swap(&object->owner, &old, (uintptr_t)owner))
			return;
		sched_yield();
	}
}

void object_kill(struct farmem_heap *heap, struct object *object)
{
	uint32_t bytes = footprint(object->size);

	object_set_owner(object, NULL);
	__atomic_add_fetch(&segment_of(heap, object)->dead, bytes, __ATOMIC_RELEASE);
}

/* Nobody holds the object at @word. Returns the word for its new place. */
uint64_t object_relocate(struct farmem_heap *heap, uint64_t word, struct object *to)
{
	struct object *from = object_at(word);

	to->checksum = from->checksum;
	to->kind = from->kind;
	memcpy(to->bytes, from->bytes, from->size);
	object_kill(heap, from);
	return word_local(to, word & (WORD_HOT | WORD_DIRTY | WORD_TAG));
}

uint32_t object_checksum(const void *bytes, size_t size)
{
	return (uint32_t)XXH3_64bits(bytes, size) ?: NO_CHECKSUM + 1;
}

/* Of its place too, so that one node cannot pass for another. */
uint32_t node_checksum(const struct object *object, struct far far)
{
	return XXH3_64bits_withSeed(object->bytes, object->size, far.place);
}

struct request object_write_request(struct object *object, struct far far)
{
	size_t lead = 0;

	if (object->kind == OBJECT_NODE) {
		object->checksum = node_checksum(object, far);
		lead = sizeof(object->checksum);
	}
	return make_request(WIRE_OP_WRITE, far.place - 1, 0, (unsigned char *)(object + 1) - lead,
			    lead + object->size, NULL);
}

/* After that request, with the word still BUSY. Returns it as clean. */
uint64_t object_written(struct farmem_heap *heap, uint64_t word)
{
	struct object *object = object_at(word);

	if (object->kind != OBJECT_NODE) {
		object->kind = OBJECT_STORED;
		object->checksum = object_checksum(object->bytes, object->size);
	}
	add_relaxed(&heap->counters.writes, 1);
	return word & ~WORD_DIRTY;
}

/* What points at a clean object once it is evicted. */
uint64_t object_far_word(const struct object *object)
{
	if (object->kind == OBJECT_STORED)
		return word_far(object->checksum);
	return object->kind == OBJECT_BLANK ? WORD_BLANK : 0;
}

static uint64_t touched(uint64_t word, unsigned int flags)
{
	return word_finish(word | (flags & FARMEM_ONCE ? 0 : WORD_HOT) |
			   (flags & FARMEM_WRITE ? WORD_DIRTY : 0));
}

static void pin(struct farmem_heap *heap, uint64_t word)
{
	store_release(&segment_of(heap, object_at(word))->pinned, true);
}

/* The word is BUSY, and was @seen. With no memory at hand, the object stays. */
static void *move_aside(struct thread *thread, uint64_t *word, uint64_t seen, unsigned int flags)
{
	struct object *copy = log_alloc(thread, word, object_at(seen)->size, flags, false);

	if (copy) {
		seen = object_relocate(thread->heap, seen, copy);
		add_relaxed(&thread->heap->counters.moves, 1);
	} else {
		pin(thread->heap, seen);
	}
	word_unlock(word, touched(seen & ~WORD_MARKED, flags));
	return object_at(seen)->bytes;
}

/* Under the lock. Not for long: a scope that the round waits for may be waiting for this one. */
static void await_settling(struct scopes *scopes)
{
	uint64_t round = scopes->round, until = now_ns() + INSIST_MS * NS_PER_MS;

	if (!task_or_host()) {
		wait_ms(&scopes->settling, &scopes->lock, INSIST_MS);
		return;
	}
	while (!scopes->settled && scopes->round == round && now_ns() < until) {
		pthread_mutex_unlock(&scopes->lock);
		farmem_wait_fd(-1, 0, 1);
		pthread_mutex_lock(&scopes->lock);
	}
}

/* Returns NULL if the word has changed. Under the lock, no round can start or settle. */
static void *use_marked(struct thread *thread, uint64_t *word, uint64_t seen, unsigned int flags)
{
	struct scopes *scopes = &thread->heap->scopes;
	bool settled, awaited, done;

	pthread_mutex_lock(&scopes->lock);
	if (!scopes->settled && scopes->insist && thread->public.scope >= scopes->round)
		await_settling(scopes);
	settled = scopes->settled;
	awaited = thread->public.scope < scopes->round;
	if (settled) {
		done = word_try_lock(word, seen);
	} else if (awaited) {
		done = try_swap(word, &seen, touched(seen, flags));
	} else {
		pin(thread->heap, seen);
		done = try_swap(word, &seen, touched(seen & ~WORD_MARKED, flags));
	}
	pthread_mutex_unlock(&scopes->lock);
	if (!done)
		return NULL;
	return settled ? move_aside(thread, word, seen, flags) : object_at(seen)->bytes;
}

void *object_use(struct thread *thread, uint64_t *word, unsigned int flags)
{
	for (;;) {
		uint64_t seen = word_wait(word), wanted = touched(seen, flags);
		void *bytes;

		if (!(seen & WORD_LOCAL))
			return NULL;
		if (seen & WORD_MARKED) {
			bytes = use_marked(thread, word, seen, flags);
			if (bytes)
				return bytes;
		} else if (wanted == seen || try_swap(word, &seen, wanted)) {
			return object_at(wanted)->bytes;
		}
	}
}

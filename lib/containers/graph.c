// SPDX-License-Identifier: MIT
/*
 * Graphs. A reference is a node's size and its place in the store, in the layout
 * of a far pointer's second half. The node's checksum lies in the store with it.
 *
 * A node that is local borrows a far pointer from the graph's index, a hash table
 * in segments of the budget. The evacuator treats that like any other, but makes
 * its word null on eviction, which frees the slot. The index has a slot for as many
 * nodes as can be local, so nobody ever has to evict one to make room in it.
 */
#include <libfarmem/containers.h>
#include <stdlib.h>
#include <string.h>

#include "lib/heap/heap.h"

#define WAYS 7
#define CHECKSUM_BYTES sizeof(uint32_t)

/* A reference lies in its home bucket, or in the next one that had a free slot. */
struct bucket {
	_Alignas(16) uint64_t passed; /* references that found this one full */
	_Alignas(
		16) struct farmem_ptr slots[WAYS]; /* each keeps its reference until it is reused */
};

struct farmem_graph {
	struct farmem_heap *heap;
	size_t least_size;
	size_t nr_buckets;
	struct index index;
	pthread_mutex_t lock; /* held to give a slot to a reference */
	struct slabs slabs;
};

static struct far decode(farmem_ref ref)
{
	return (union far_bits){ .bits = ref }.far;
}

static size_t home_of(const struct farmem_graph *graph, farmem_ref ref)
{
	uint64_t hash = (ref ^ ref >> 32) * 0x9e3779b97f4a7c15;

	return (unsigned __int128)hash * graph->nr_buckets >> 64;
}

static size_t next_number(const struct farmem_graph *graph, size_t number)
{
	return number + 1 < graph->nr_buckets ? number + 1 : 0;
}

static struct bucket *bucket_at(const struct farmem_graph *graph, size_t number)
{
	return index_at(graph->heap, &graph->index, number * sizeof(struct bucket));
}

/* Without the lock, it may miss a slot that is being given out, and return one that was. */
static struct farmem_ptr *find(const struct farmem_graph *graph, farmem_ref ref)
{
	size_t number = home_of(graph, ref);

	for (size_t left = graph->nr_buckets; left--; number = next_number(graph, number)) {
		struct bucket *bucket = bucket_at(graph, number);

		for (struct farmem_ptr *slot = bucket->slots; slot < bucket->slots + WAYS; slot++)
			if (load_relaxed(&slot->far) == ref)
				return slot;
		if (!load_relaxed(&bucket->passed))
			break;
	}
	return NULL;
}

/* Under the lock, for each bucket from the home of @ref to just before @end. */
static void count_passes(struct farmem_graph *graph, farmem_ref ref, size_t end, int change)
{
	for (size_t number = home_of(graph, ref); number != end;
	     number = next_number(graph, number))
		add_relaxed(&bucket_at(graph, number)->passed, change);
}

/* Under the lock. Returns it BUSY. */
static struct farmem_ptr *give_slot(struct farmem_graph *graph, farmem_ref ref)
{
	size_t number = home_of(graph, ref);

	for (size_t left = graph->nr_buckets; left--; number = next_number(graph, number)) {
		struct bucket *bucket = bucket_at(graph, number);

		for (struct farmem_ptr *slot = bucket->slots; slot < bucket->slots + WAYS; slot++) {
			if (load_relaxed(&slot->word) || !word_try_lock(&slot->word, 0))
				continue;
			if (slot->far)
				count_passes(graph, slot->far, number, -1);
			count_passes(graph, ref, number, 1);
			store_release(&slot->far, ref);
			return slot;
		}
	}
	return NULL;
}

/* Sets @slot to the reference's. Returns true if that was empty, and is now BUSY. */
static bool claim(struct farmem_graph *graph, farmem_ref ref, struct farmem_ptr **slot)
{
	bool claimed;

	pthread_mutex_lock(&graph->lock);
	*slot = find(graph, ref);
	claimed =
		*slot ? word_try_lock(&(*slot)->word, 0) : (*slot = give_slot(graph, ref)) != NULL;
	pthread_mutex_unlock(&graph->lock);
	return claimed;
}

/*
 * In a scope. The slot may have gone to another node, and even come back. But an
 * address is not reused during a scope, so the word shows whether it has.
 */
static void *use(struct thread *thread, struct farmem_ptr *slot, farmem_ref ref, unsigned int flags)
{
	uint64_t word = load_acquire(&slot->word);
	void *bytes = word & (flags & FARMEM_WRITE ? WORD_WRITABLE : WORD_READABLE) ?
			      object_at(word)->bytes :
			      object_use(thread, &slot->word, flags);

	if (!bytes || load_acquire(&slot->far) != ref)
		return NULL;
	return load_acquire(&slot->word) >> WORD_SHIFT == (uintptr_t)bytes ? bytes : NULL;
}

static int fetch(struct farmem_heap *heap, struct object *object, struct far far)
{
	struct request request = make_request(
		WIRE_OP_READ, far.place - 1, CHECKSUM_BYTES + far.size, NULL, 0, &object->checksum);
	int err;

	add_relaxed(&heap->counters.fetches, 1);
	err = store_run(heap->store, &request, 1);
	if (request.outcome == WIRE_NOT_OWNED)
		return fail(EFAULT, "the reference is to no node; has it been freed?");
	if (!err && object->checksum != node_checksum(object, far))
		return fail(EBADMSG, "a node came back from the store changed");
	return err;
}

/* Unlocks @slot, with the node in it unless this fails. A new node is zeros, and dirty. */
static void *fill(struct thread *thread, struct farmem_ptr *slot, unsigned int flags, bool is_new)
{
	struct store *store = thread->heap->store;
	struct object *object = NULL;

	if (!is_new && store_is_lost(store))
		store_explain(store, OUTCOME_LOST);
	else
		object = log_alloc(thread, &slot->word, far_of(slot).size, flags, true);
	if (object && is_new) {
		memset(object->bytes, 0, object->size);
	} else if (object && fetch(thread->heap, object, far_of(slot))) {
		object_kill(thread->heap, object);
		object = NULL;
	}
	if (!object) {
		word_unlock(&slot->word, 0);
		return NULL;
	}
	object->kind = OBJECT_NODE;
	word_unlock(&slot->word, word_local(object, flags & FARMEM_WRITE ? WORD_DIRTY : 0));
	return object->bytes;
}

static void *reach(struct thread *thread, struct farmem_graph *graph, farmem_ref ref,
		   unsigned int flags, bool is_new)
{
	struct farmem_ptr *slot = find(graph, ref);
	void *bytes;

	while (!slot || !(bytes = use(thread, slot, ref, flags))) {
		if (claim(graph, ref, &slot))
			return fill(thread, slot, flags, is_new);
		if (!slot) {
			set_error(ENOMEM, "too many nodes are being fetched; raise local_bytes");
			return NULL;
		}
	}
	return bytes;
}

static int check_ref(const struct farmem_graph *graph, farmem_ref ref)
{
	struct far far = decode(ref);

	if (!ref)
		return fail(EFAULT, "the reference is null");
	if (!far.place || far.handler || far.size < graph->least_size || far.size > FARMEM_MAX_NODE)
		return fail(EFAULT, "%#lx is not a reference to a node of this graph", ref);
	return 0;
}

void *farmem_node_at(struct farmem_thread *thread, struct farmem_graph *graph, farmem_ref ref,
		     unsigned int flags)
{
	if (check_flags(flags) || check_ref(graph, ref))
		return NULL;
	if (!thread->depth) {
		set_error(EINVAL, "call farmem_enter() first");
		return NULL;
	}
	return reach(thread_of(thread), graph, ref, flags, false);
}

size_t farmem_node_size(farmem_ref ref)
{
	return decode(ref).size;
}

static int check_node_size(size_t size)
{
	if (size && size <= FARMEM_MAX_NODE)
		return 0;
	return fail(EINVAL, "a node has 1 to %d bytes, not %zu", FARMEM_MAX_NODE, size);
}

int farmem_node_new(struct farmem_thread *thread, struct farmem_graph *graph, size_t size,
		    farmem_ref *ref)
{
	struct space *space = graph->heap->space;
	union far_bits made = { .far.size = most(size, graph->least_size) };
	uint64_t address = 0;
	int err = check_node_size(size) ?:
			  space_alloc_in(space, &graph->slabs, CHECKSUM_BYTES + made.far.size,
					 &address);

	if (err)
		return err;
	made.far.place = address + 1;
	farmem_enter(thread);
	err = reach(thread_of(thread), graph, made.bits, FARMEM_WRITE, true) ? 0 : -errno;
	farmem_leave(thread);
	if (!err) {
		*ref = made.bits;
		return 0;
	}
	space_free(space, address, CHECKSUM_BYTES + made.far.size);
	errno = -err;
	return err;
}

/* Unless the slot has gone to another. */
static void drop(struct farmem_graph *graph, struct farmem_ptr *slot, farmem_ref ref)
{
	uint64_t word = word_lock(&slot->word);

	if (word && slot->far == ref) {
		object_kill(graph->heap, object_at(word));
		word = 0;
	}
	word_unlock(&slot->word, word);
}

int farmem_node_free(struct farmem_thread *thread, struct farmem_graph *graph, farmem_ref ref)
{
	struct farmem_heap *heap = thread_of(thread)->heap;
	struct far far = decode(ref);
	struct farmem_ptr *slot;

	if (!ref)
		return 0;
	if (check_ref(graph, ref))
		return -EFAULT;
	if (!space_is_in(heap->space, &graph->slabs, far.place - 1, CHECKSUM_BYTES + far.size))
		return fail(EFAULT, "the graph has no such node; has it been freed?");
	pthread_mutex_lock(&graph->lock);
	slot = find(graph, ref);
	pthread_mutex_unlock(&graph->lock);
	if (slot)
		drop(graph, slot, ref);
	space_free(heap->space, far.place - 1, CHECKSUM_BYTES + far.size);
	log_unstick(heap);
	return 0;
}

struct farmem_graph *farmem_graph_new(struct farmem_thread *thread, size_t least_size)
{
	struct farmem_heap *heap = thread_of(thread)->heap;
	/* A quarter more slots than nodes, so that few buckets are full. */
	size_t index_share = divide_up(sizeof(struct bucket) * 5, 4UL * WAYS);
	struct farmem_graph *graph;
	size_t fit;

	if (check_node_size(least_size))
		return NULL;
	graph = allocate(1, sizeof(*graph));
	if (!graph)
		return NULL;
	fit = heap->nr_segments * segment_bytes(heap) / (footprint(least_size) + index_share);
	if (index_init(thread_of(thread), &graph->index, fit * index_share, "graph")) {
		free(graph);
		return NULL;
	}
	graph->heap = heap;
	graph->least_size = least_size;
	graph->nr_buckets = graph->index.bytes / sizeof(struct bucket);
	pthread_mutex_init(&graph->lock, NULL);
	return graph;
}

void farmem_graph_free(struct farmem_thread *thread, struct farmem_graph *graph)
{
	struct farmem_heap *heap = thread_of(thread)->heap;

	if (!graph)
		return;
	for (size_t number = 0; number < graph->nr_buckets; number++) {
		struct bucket *bucket = bucket_at(graph, number);

		for (struct farmem_ptr *slot = bucket->slots; slot < bucket->slots + WAYS; slot++)
			if (load_acquire(&slot->word))
				drop(graph, slot, slot->far);
	}
	index_destroy(heap, &graph->index);
	space_free_all(heap->space, &graph->slabs);
	free(graph);
	log_unstick(heap);
}

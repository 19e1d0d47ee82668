/* SPDX-License-Identifier: MIT */
/*
 * Containers of far objects. Unless one says otherwise, elements have one size, at
 * most FARMEM_MAX_OBJECT, and are copied in and out, so no scope is needed.
 * They enter scopes themselves: what farmem_enter() says of locks holds for them.
 * Errors are as in objects.h, and also:
 *
 *	ERANGE		an index is past the end
 *	ENOENT		there is no such key, or no element to take or move to
 */
#ifndef LIBFARMEM_CONTAINERS_H
#define LIBFARMEM_CONTAINERS_H

#include "objects.h"

#ifdef __cplusplus
extern "C" {
#endif

/*
 * An array starts as zeros, with all its room in the store reserved. Threads
 * share it as they would a plain one. It follows each thread's stride and
 * fetches ahead. Of @flags, only FARMEM_ONCE matters to the calls that copy.
 */
struct farmem_array;

struct farmem_array *farmem_array_new(struct farmem_thread *thread, size_t element_size,
				      size_t length);
void farmem_array_free(struct farmem_thread *thread, struct farmem_array *array);
size_t farmem_array_length(const struct farmem_array *array);

/* Inside a scope. @run, unless NULL, is set to the number of elements at that address. */
void *farmem_array_at(struct farmem_thread *thread, struct farmem_array *array, size_t index,
		      unsigned int flags, size_t *run);

int farmem_array_read(struct farmem_thread *thread, struct farmem_array *array, size_t first,
		      size_t count, void *elements, unsigned int flags);
int farmem_array_write(struct farmem_thread *thread, struct farmem_array *array, size_t first,
		       size_t count, const void *elements, unsigned int flags);

/* As farmem_prefetch(), in elements. */
size_t farmem_array_prefetch(struct farmem_thread *thread, struct farmem_array *array, size_t first,
			     size_t count, unsigned int flags);

/* Work at the store. This one moves only the elements that are far, and keeps none. */
int farmem_array_gather(struct farmem_thread *thread, struct farmem_array *array,
			const size_t *indices, size_t count, void *elements);

/*
 * The next three first write back what is dirty, and are called outside scopes.
 * As with a plain array, no other thread may meanwhile write to a range that they
 * read, nor use one that they change. The ranges of a copy must not overlap.
 */
int farmem_array_copy(struct farmem_thread *thread, struct farmem_array *to, size_t to_first,
		      struct farmem_array *from, size_t from_first, size_t count);

enum farmem_type {
	FARMEM_I32 = 0,
	FARMEM_U32 = 1,
	FARMEM_I64 = 2,
	FARMEM_U64 = 3,
	FARMEM_FLOAT = 4,
	FARMEM_DOUBLE = 5,
};

union farmem_number {
	int64_t i;
	uint64_t u;
	double f;
};

/* Integer sums wrap at 64 bits. All are 0 for an empty range. */
struct farmem_totals {
	union farmem_number sum, min, max;
};

/* Of the number at byte @offset of each element. */
int farmem_array_aggregate(struct farmem_thread *thread, struct farmem_array *array, size_t first,
			   size_t count, size_t offset, enum farmem_type type,
			   struct farmem_totals *totals);

/*
 * Runs a plug-in over the range; see plugin.h. @state has at most 4096 bytes.
 * One that changes elements needs FARMEM_WRITE. Fails with EOPNOTSUPP if there
 * is none of that name, and with ECANCELED if it gives up.
 */
int farmem_array_call(struct farmem_thread *thread, struct farmem_array *array, size_t first,
		      size_t count, const char *plugin, void *state, size_t state_size,
		      unsigned int flags);

/* @result is aligned to 16 bytes, and is good until this returns. */
typedef void farmem_merger(void *context, const void *result);

/* Start from all zeros. Later releases add fields at the end. */
struct farmem_scan_options {
	size_t size; /* sizeof(struct farmem_scan_options) */
	const char *plugin;
	struct farmem_array *const *arrays; /* up to 32, whose elements total at most 32 KiB */
	size_t nr_arrays;
	const void *request;
	size_t request_size; /* at most 32 KiB */
	size_t result_size; /* at most 60 KiB */
	farmem_merger *merge;
	void *context;
};

/*
 * Runs a plug-in over the same range of several arrays, which it only reads. The
 * rules and errors are those of farmem_array_call(). The range is cut into parts,
 * many of which are in flight, and @merge is given the result of each in order.
 */
int farmem_array_scan(struct farmem_thread *thread, const struct farmem_scan_options *options,
		      size_t first, size_t count);

/* An array that grows. One thread at a time changes its length; elements never move. */
struct farmem_vector;

struct farmem_vector *farmem_vector_new(struct farmem_thread *thread, size_t element_size);
void farmem_vector_free(struct farmem_thread *thread, struct farmem_vector *vector);
int farmem_vector_push(struct farmem_thread *thread, struct farmem_vector *vector,
		       const void *elements, size_t count);
/* Removes the last @count, and copies them out in order unless @elements is NULL. */
int farmem_vector_pop(struct farmem_thread *thread, struct farmem_vector *vector, void *elements,
		      size_t count);
/* For everything else, except to free it. */
struct farmem_array *farmem_vector_array(struct farmem_vector *vector);

/* A doubly linked list, for one thread at a time. It fetches ahead of a cursor. */
struct farmem_list;

enum farmem_side {
	FARMEM_FRONT = 0,
	FARMEM_BACK = 1,
};

/* Is at an element, or at the end. Any change that is not made through it spoils it. */
struct farmem_cursor {
	void *opaque[2];
	size_t position;
};

struct farmem_list *farmem_list_new(struct farmem_thread *thread, size_t element_size);
void farmem_list_free(struct farmem_thread *thread, struct farmem_list *list);
size_t farmem_list_length(const struct farmem_list *list);
int farmem_list_push(struct farmem_thread *thread, struct farmem_list *list, enum farmem_side side,
		     const void *element);
int farmem_list_pop(struct farmem_thread *thread, struct farmem_list *list, enum farmem_side side,
		    void *element);

/* The end lies between back and front, so a first step leads to either. */
struct farmem_cursor farmem_list_end(struct farmem_list *list);
/* Returns -ENOENT on arriving at the end. */
int farmem_cursor_step(struct farmem_thread *thread, struct farmem_cursor *cursor,
		       enum farmem_side towards);
int farmem_cursor_get(struct farmem_thread *thread, const struct farmem_cursor *cursor,
		      void *element, unsigned int flags);
int farmem_cursor_set(struct farmem_thread *thread, const struct farmem_cursor *cursor,
		      const void *element);
/* Inserts in front of the cursor, and leaves that at the new element. */
int farmem_cursor_insert(struct farmem_thread *thread, struct farmem_cursor *cursor,
			 const void *element);
/* Leaves the cursor at what was behind the element. */
int farmem_cursor_erase(struct farmem_thread *thread, struct farmem_cursor *cursor);

/* A stack and a queue, for any number of threads. Popping does not wait for an element. */
struct farmem_stack;
struct farmem_queue;

struct farmem_stack *farmem_stack_new(struct farmem_thread *thread, size_t element_size);
void farmem_stack_free(struct farmem_thread *thread, struct farmem_stack *stack);
size_t farmem_stack_length(struct farmem_stack *stack);
int farmem_stack_push(struct farmem_thread *thread, struct farmem_stack *stack,
		      const void *element);
int farmem_stack_pop(struct farmem_thread *thread, struct farmem_stack *stack, void *element);

struct farmem_queue *farmem_queue_new(struct farmem_thread *thread, size_t element_size);
void farmem_queue_free(struct farmem_thread *thread, struct farmem_queue *queue);
size_t farmem_queue_length(struct farmem_queue *queue);
int farmem_queue_push(struct farmem_thread *thread, struct farmem_queue *queue,
		      const void *element);
int farmem_queue_pop(struct farmem_thread *thread, struct farmem_queue *queue, void *element);

/*
 * A hash table, for any number of threads. It lives in the store, which looks a
 * key up in one round trip; entries that are read are cached locally. Keys have
 * at most 255 bytes. It grows past @expected entries, but caches no more than
 * about that many; 0 means as many as the budget holds.
 */
struct farmem_hash;

struct farmem_hash *farmem_hash_new(struct farmem_thread *thread, size_t key_size,
				    size_t value_size, size_t expected);
void farmem_hash_free(struct farmem_thread *thread, struct farmem_hash *hash);
size_t farmem_hash_length(const struct farmem_hash *hash);
int farmem_hash_get(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
		    void *value);
int farmem_hash_put(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
		    const void *value);
int farmem_hash_delete(struct farmem_thread *thread, struct farmem_hash *hash, const void *key);

/*
 * These keep many keys in flight. Keys and values are packed one after another.
 * @results, unless NULL, gets what the single call would return for each key.
 * They return the first failure, where an absent key counts only without @results.
 */
int farmem_hash_get_many(struct farmem_thread *thread, struct farmem_hash *hash, const void *keys,
			 size_t count, void *values, int *results);
int farmem_hash_put_many(struct farmem_thread *thread, struct farmem_hash *hash, const void *keys,
			 size_t count, const void *values, int *results);

/*
 * A table whose keys and values have any length, 0 too; a key is under 4 GiB. The
 * calls above that take keys are not for it, and the next three are only for it.
 * An entry whose key and value have up to @usual_size bytes together lies in the
 * table. A larger one lies apart, and takes a second round trip to read. Entries of
 * over FARMEM_MAX_OBJECT bytes are not cached.
 */
struct farmem_hash *farmem_hash_new_bytes(struct farmem_thread *thread, size_t usual_size,
					  size_t expected);
/*
 * @value_size is the room at @value, and becomes the value's size. If the room is
 * too small, this fails with EMSGSIZE. A failure may leave anything in the room.
 */
int farmem_hash_get_bytes(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
			  size_t key_size, void *value, size_t *value_size);
int farmem_hash_put_bytes(struct farmem_thread *thread, struct farmem_hash *hash, const void *key,
			  size_t key_size, const void *value, size_t value_size);
int farmem_hash_delete_bytes(struct farmem_thread *thread, struct farmem_hash *hash,
			     const void *key, size_t key_size);

/* For either kind. The table keeps its size in the store, and misses and changes wait meanwhile. */
int farmem_hash_clear(struct farmem_thread *thread, struct farmem_hash *hash);

/* May use the table. The key and the value are good until it returns. */
typedef void farmem_hash_visitor(void *context, const void *key, size_t key_size, const void *value,
				 size_t value_size);

/*
 * For either kind. Visits the next few entries, in no useful order, and caches none.
 * @cursor starts at 0, and is 0 again after the last. A key that is in the table all
 * the while is visited once, even if the table grows. A failure leaves @cursor alone.
 */
int farmem_hash_scan(struct farmem_thread *thread, struct farmem_hash *hash, uint64_t *cursor,
		     farmem_hash_visitor *visit, void *context);

/*
 * A graph is far objects, its nodes, that refer to each other. A reference is a
 * plain number that never changes, so it can be copied and compared, and lie in any
 * far object. A node that is far takes one bit of local memory. One graph can hold
 * any number of trees and lists, and threads share nodes as they do far objects.
 */
struct farmem_graph;
typedef uint64_t farmem_ref; /* 0 is the null reference */

#define FARMEM_MAX_NODE (FARMEM_MAX_OBJECT - 4)

/*
 * Smaller nodes are rounded up to @least_size. The graph's index takes 23 bytes of
 * the budget for each node of that size that the rest of the budget could hold.
 */
struct farmem_graph *farmem_graph_new(struct farmem_thread *thread, size_t least_size);
/* Frees all its nodes, and fetches none. */
void farmem_graph_free(struct farmem_thread *thread, struct farmem_graph *graph);

/* Makes a node of zeros, aligned to 16 bytes. It counts as fetched, in a scope that is open. */
int farmem_node_new(struct farmem_thread *thread, struct farmem_graph *graph, size_t size,
		    farmem_ref *ref);
/* As with free(), no copy of @ref may be used afterwards. Fails with EFAULT if it is no node. */
int farmem_node_free(struct farmem_thread *thread, struct farmem_graph *graph, farmem_ref ref);
size_t farmem_node_size(farmem_ref ref);

/* Inside a scope, and otherwise like farmem_deref() too. */
void *farmem_node_at(struct farmem_thread *thread, struct farmem_graph *graph, farmem_ref ref,
		     unsigned int flags);

#ifdef __cplusplus
}
#endif

#endif

// SPDX-License-Identifier: MIT
/* Arrays and vectors. */
#include "array.h"

#include <stdlib.h>
#include <string.h>

#define MAX_EXTENTS (SPACE_BITS - 10)
#define FIRST_VECTOR_BLOCKS 4

int check_element_size(size_t size)
{
	if (size && size <= FARMEM_MAX_OBJECT)
		return 0;
	return fail(EINVAL, "an element has 1 to %d bytes, not %zu", FARMEM_MAX_OBJECT, size);
}

int array_check_range(const struct farmem_array *array, size_t first, size_t count)
{
	size_t length = farmem_array_length(array);

	if (first <= length && count <= length - first)
		return 0;
	return fail(ERANGE, "%zu elements from %zu do not lie within %zu", count, first, length);
}

static size_t capacity(const struct farmem_array *array)
{
	const struct extent *last = array->extents + array->nr_extents - 1;

	return array->nr_extents ? last->first + last->length : 0;
}

static int add_extent(struct farmem_heap *heap, struct farmem_array *array, size_t blocks)
{
	struct extent extent = { .first = capacity(array), .length = blocks << array->shift };
	int err;

	if (blocks >= (1ULL << SPACE_BITS) / block_bytes(array))
		return fail(ENOSPC, "a heap has at most 4 TiB in its store");
	err = space_alloc(heap->space, blocks * block_bytes(array), true, &extent.address);
	if (err)
		return err;
	extent.blocks = allocate(blocks, sizeof(*extent.blocks));
	if (!extent.blocks) {
		space_free(heap->space, extent.address, blocks * block_bytes(array));
		return -ENOMEM;
	}
	for (size_t i = 0; i < blocks; i++)
		pointer_init(&extent.blocks[i], block_bytes(array),
			     extent.address + i * block_bytes(array));
	array->extents[array->nr_extents++] = extent;
	return 0;
}

static struct farmem_array *create(size_t element_size, unsigned int max_extents)
{
	struct farmem_array *array;

	if (check_element_size(element_size))
		return NULL;
	array = allocate(1, sizeof(*array) + max_extents * sizeof(struct extent));
	if (!array)
		return NULL;
	array->element_size = element_size;
	while (2 * block_bytes(array) <= BLOCK_BYTES)
		array->shift++;
	return array;
}

struct farmem_array *farmem_array_new(struct farmem_thread *thread, size_t element_size,
				      size_t length)
{
	struct farmem_array *array = create(element_size, 1);

	if (array && length &&
	    add_extent(thread_of(thread)->heap, array, divide_up(length, per_block(array)))) {
		free(array);
		return NULL;
	}
	if (array)
		array->length = length;
	return array;
}

void farmem_array_free(struct farmem_thread *thread, struct farmem_array *array)
{
	struct farmem_heap *heap = thread_of(thread)->heap;

	for (unsigned int i = 0; array && i < array->nr_extents; i++) {
		const struct extent *extent = &array->extents[i];

		for (size_t block = 0; block < extent->length >> array->shift; block++)
			pointer_reset(heap, &extent->blocks[block], 0);
		space_free(heap->space, extent->address, extent->length * array->element_size);
		free(extent->blocks);
	}
	free(array);
	log_unstick(heap);
}

size_t farmem_array_length(const struct farmem_array *array)
{
	return load_acquire(&array->length);
}

static size_t rest_of_block(const struct farmem_array *array, size_t index)
{
	return per_block(array) - (index & (per_block(array) - 1));
}

static void *element_at(struct farmem_thread *thread, struct farmem_array *array, size_t index,
			unsigned int flags)
{
	unsigned char *block;

	stride_note(thread_of(thread), array, index, flags);
	block = farmem_deref(thread, block_of(array, index), flags);
	return block ? block + offset_of(array, index) : NULL;
}

void *farmem_array_at(struct farmem_thread *thread, struct farmem_array *array, size_t index,
		      unsigned int flags, size_t *run)
{
	if (array_check_range(array, index, 1))
		return NULL;
	if (run)
		*run = least(rest_of_block(array, index), farmem_array_length(array) - index);
	return element_at(thread, array, index, flags);
}

/* Out of the array, or with FARMEM_WRITE into it. A scope for each block lets any length fit. */
static int transfer(struct farmem_thread *thread, struct farmem_array *array, size_t index,
		    size_t count, unsigned char *buffer, unsigned int flags)
{
	if (check_flags(flags))
		return -EINVAL;
	while (count) {
		size_t run = least(count, rest_of_block(array, index));
		size_t bytes = run * array->element_size;
		void *elements;

		farmem_enter(thread);
		elements = element_at(thread, array, index, flags);
		if (elements && (flags & FARMEM_WRITE))
			memcpy(elements, buffer, bytes);
		else if (elements)
			memcpy(buffer, elements, bytes);
		farmem_leave(thread);
		if (!elements)
			return -errno;
		index += run;
		count -= run;
		buffer += bytes;
	}
	return 0;
}

int farmem_array_read(struct farmem_thread *thread, struct farmem_array *array, size_t first,
		      size_t count, void *elements, unsigned int flags)
{
	return array_check_range(array, first, count) ?:
		       transfer(thread, array, first, count, elements, flags & ~FARMEM_WRITE);
}

int farmem_array_write(struct farmem_thread *thread, struct farmem_array *array, size_t first,
		       size_t count, const void *elements, unsigned int flags)
{
	return array_check_range(array, first, count) ?:
		       transfer(thread, array, first, count, (void *)elements,
				flags | FARMEM_WRITE);
}

struct farmem_vector *farmem_vector_new(struct farmem_thread *thread, size_t element_size)
{
	(void)thread;
	return (struct farmem_vector *)create(element_size, MAX_EXTENTS);
}

struct farmem_array *farmem_vector_array(struct farmem_vector *vector)
{
	return (struct farmem_array *)vector;
}

void farmem_vector_free(struct farmem_thread *thread, struct farmem_vector *vector)
{
	farmem_array_free(thread, farmem_vector_array(vector));
}

int farmem_vector_push(struct farmem_thread *thread, struct farmem_vector *vector,
		       const void *elements, size_t count)
{
	struct farmem_array *array = farmem_vector_array(vector);
	int err = 0;

	while (!err && capacity(array) - array->length < count)
		err = add_extent(thread_of(thread)->heap, array,
				 capacity(array) >> array->shift ?: FIRST_VECTOR_BLOCKS);
	if (!err)
		err = transfer(thread, array, array->length, count, (void *)elements, FARMEM_WRITE);
	if (!err)
		store_release(&array->length, array->length + count);
	return err;
}

int farmem_vector_pop(struct farmem_thread *thread, struct farmem_vector *vector, void *elements,
		      size_t count)
{
	struct farmem_array *array = farmem_vector_array(vector);
	int err = 0;

	if (count > array->length)
		return fail(ENOENT, "the vector has %zu elements, not %zu", array->length, count);
	if (elements)
		err = transfer(thread, array, array->length - count, count, elements, FARMEM_READ);
	if (!err)
		store_release(&array->length, array->length - count);
	return err;
}

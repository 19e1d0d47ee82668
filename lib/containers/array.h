/* SPDX-License-Identifier: MIT */
/*
 * An array is blocks of about 4 KiB, each a far object. An extent is blocks that
 * lie one after another in the store, so that the store can run over them. A
 * vector adds extents, each as large as all before it.
 */
#ifndef LIBFARMEM_ARRAY_H
#define LIBFARMEM_ARRAY_H

#include <libfarmem/containers.h>

#include "lib/heap/heap.h"

#define BLOCK_BYTES 4096

struct extent {
	struct farmem_ptr *blocks;
	uint64_t address;
	size_t first, length; /* in elements */
};

struct farmem_array {
	size_t length;
	size_t element_size;
	unsigned int shift; /* from elements to blocks */
	unsigned int nr_extents;
	struct extent extents[];
};

static inline size_t per_block(const struct farmem_array *array)
{
	return (size_t)1 << array->shift;
}

static inline size_t block_bytes(const struct farmem_array *array)
{
	return array->element_size << array->shift;
}

static inline const struct extent *extent_of(const struct farmem_array *array, size_t index)
{
	if (index < array->extents[0].length)
		return array->extents;
	return &array->extents[64 - __builtin_clzll(index / array->extents[0].length)];
}

static inline struct farmem_ptr *block_of(const struct farmem_array *array, size_t index)
{
	const struct extent *extent = extent_of(array, index);

	return &extent->blocks[(index - extent->first) >> array->shift];
}

static inline size_t offset_of(const struct farmem_array *array, size_t index)
{
	return (index & (per_block(array) - 1)) * array->element_size;
}

static inline uint64_t address_of(const struct farmem_array *array, size_t index)
{
	const struct extent *extent = extent_of(array, index);

	return extent->address + (index - extent->first) * array->element_size;
}

/* array.c */
int check_element_size(size_t size);
int array_check_range(const struct farmem_array *array, size_t first, size_t count);

/* stride.c: the thread is about to use @index. */
void stride_note(struct thread *thread, const struct farmem_array *array, size_t index,
		 unsigned int flags);

#endif

/* SPDX-License-Identifier: MIT */
/* The program ends if memory or the store fails it. */
#ifndef ANALYTICS_UTIL_H
#define ANALYTICS_UTIL_H

#include <err.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

static inline size_t least(size_t a, size_t b)
{
	return a < b ? a : b;
}

static inline void *must(void *memory)
{
	if (!memory)
		errx(1, "out of memory");
	return memory;
}

static inline void *zeroed(size_t count, size_t size)
{
	return must(calloc(count ?: 1, size ?: 1));
}

/* Makes @array, which has @room elements, hold at least @count. New ones are zeros. */
static inline void *with_room(void *array, size_t *room, size_t count, size_t size)
{
	if (array && count <= *room)
		return array;
	array = must(reallocarray(array, 2 * count + 1, size));
	memset((char *)array + *room * size, 0, (2 * count + 1 - *room) * size);
	*room = 2 * count + 1;
	return array;
}

#endif

// SPDX-License-Identifier: MIT
/* A container's local index, in whole segments so that it counts against the budget. */
#include <stdlib.h>
#include <string.h>

#include "heap.h"

int index_init(struct thread *thread, struct index *index, size_t bytes, const char *what)
{
	struct farmem_heap *heap = thread->heap;
	size_t count = divide_up(bytes, segment_bytes(heap));
	int err;

	index->segments = allocate(count, sizeof(struct segment *));
	err = index->segments ? log_promise(heap, count, what) : -ENOMEM;
	if (err) {
		free(index->segments);
		return err;
	}
	index->bytes = count * segment_bytes(heap);
	for (size_t i = 0; i < count; i++) {
		index->segments[i] = thread->public.depth ? log_take_waiting(heap, true) :
							    log_take_outside_scope(heap);
		if (!index->segments[i]) {
			err = -errno;
			index_destroy(heap, index);
			return err;
		}
		memset(segment_memory(heap, index->segments[i]), 0, segment_bytes(heap));
	}
	return 0;
}

void index_destroy(struct farmem_heap *heap, struct index *index)
{
	size_t count = index->bytes / segment_bytes(heap);

	for (size_t i = 0; i < count && index->segments[i]; i++)
		log_put(heap, index->segments[i]);
	log_end_promise(heap, count);
	free(index->segments);
}

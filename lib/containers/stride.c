// SPDX-License-Identifier: MIT
/* Fetching ahead in an array: when asked to, and when a thread keeps to a stride. */
#include <stdlib.h>

#include "array.h"

#define MIN_RUN 2 /* equal strides in a row, before they are believed */
#define MAX_AHEAD 128
#define GROUP 64

/* The blocks of @count indices, from @index on. Returns how many it got through. */
static size_t prefetch(struct thread *thread, const struct farmem_array *array, size_t index,
		       ptrdiff_t stride, size_t count, unsigned int flags)
{
	size_t length = farmem_array_length(array), done = 0, listed, taken;
	struct farmem_ptr *blocks[GROUP];

	do {
		/* Going backwards past the start wraps round to past the end. */
		for (listed = 0; listed < least(count - done, GROUP) && index < length; listed++) {
			blocks[listed] = block_of(array, index);
			index += stride;
		}
		taken = farmem_prefetch(&thread->public, blocks, listed, flags);
		done += taken;
	} while (taken == GROUP);
	return done;
}

size_t farmem_array_prefetch(struct farmem_thread *thread, struct farmem_array *array, size_t first,
			     size_t count, unsigned int flags)
{
	size_t lead = first & (per_block(array) - 1), done;

	if (check_flags(flags) || !count || array_check_range(array, first, count))
		return 0;
	done = prefetch(thread_of(thread), array, first - lead, per_block(array),
			divide_up(lead + count, per_block(array)), flags);
	return done ? least((done << array->shift) - lead, count) : 0;
}

static struct stream *stream_of(struct thread *thread, const struct farmem_array *array,
				size_t index)
{
	struct stream *stream;

	for (stream = thread->streams; stream < thread->streams + NR_STREAMS; stream++)
		if (stream->array == array)
			return stream;
	stream = &thread->streams[thread->next_stream++ % NR_STREAMS];
	*stream = (struct stream){ .array = array, .index = index };
	return stream;
}

/*
 * The distance grows with the run, so a short one wastes little. It is topped up
 * when half is used, so that many blocks share a round trip.
 */
static void run_ahead(struct thread *thread, const struct farmem_array *array,
		      struct stream *stream, unsigned int flags)
{
	size_t depth = least(log_prefetch_bytes(thread) / footprint(block_bytes(array)),
			     least(2 * stream->run, MAX_AHEAD));
	size_t from = stream->index;

	if (stream->ahead > depth / 2)
		return;
	stream->ahead += prefetch(thread, array, from + (stream->ahead + 1) * stream->stride,
				  stream->stride, depth - stream->ahead, flags);
}

void stride_note(struct thread *thread, const struct farmem_array *array, size_t index,
		 unsigned int flags)
{
	struct stream *stream = stream_of(thread, array, index);
	ptrdiff_t stride = index - stream->index, block = per_block(array);
	bool same_block = index >> array->shift == stream->index >> array->shift;

	stream->index = index;
	if (same_block)
		return;
	/* Any short step visits every block. */
	if (labs(stride) < block)
		stride = stride < 0 ? -block : block;
	if (stride != stream->stride) {
		*stream = (struct stream){ .array = array, .index = index, .stride = stride };
		return;
	}
	stream->ahead -= !!stream->ahead;
	if (++stream->run >= MIN_RUN)
		run_ahead(thread, array, stream, flags);
}

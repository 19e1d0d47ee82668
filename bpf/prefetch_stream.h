/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Follows each thread's faults and fetches ahead of them.
 *
 * A page that was fetched in time does not fault, so a healthy stream is seen
 * only now and then: inside its window when the thread has caught up with the
 * reads, or just past it. Either doubles the window.
 *
 * What a KVM guest reads in order lies scattered in its host process. Such a
 * stream is followed in the address space of the guest's own process instead.
 */
#ifndef FARMEM_PREFETCH_STREAM_H
#define FARMEM_PREFETCH_STREAM_H

#include "policy.h"

#define FARMEM_STREAMS 256
#define FARMEM_STREAM_HISTORY 8
/* Local pages do not fault either: a stream may step over so many of them. */
#define FARMEM_STREAM_SLACK 16
#define FARMEM_STREAM_MAX_STRIDE 32767

/* Threads that share a slot take it from each other, which costs prefetches and nothing else. */
struct farmem_stream {
	u64 page; /* of the latest fault */
	u64 root; /* of the guest's address space that @page is in, or 0 */
	u32 tid;
	s32 stride; /* 0 without a trend */
	u32 window;
	u32 ahead; /* strides past @page that have been asked for */
	u64 steps[2]; /* the latest eight, 16 bits each, the newest lowest */
} __attribute__((aligned(64)));

static struct farmem_stream farmem_streams[FARMEM_STREAMS];

static __always_inline struct farmem_stream *farmem_stream_of(u32 tid, u64 root)
{
	struct farmem_stream *stream = &FARMEM_AT(farmem_streams, tid + farmem_hash(root));

	if (stream->tid != tid || stream->root != root)
		*stream = (struct farmem_stream){ .root = root, .tid = tid };
	return stream;
}

static __always_inline void farmem_stream_record(struct farmem_stream *stream, s64 step)
{
	if (step > FARMEM_STREAM_MAX_STRIDE || step < -FARMEM_STREAM_MAX_STRIDE)
		step = 0;
	stream->steps[1] = stream->steps[1] << 16 | stream->steps[0] >> 48;
	stream->steps[0] = stream->steps[0] << 16 | (u16)step;
}

/* How many of the four 16-bit steps in @steps equal @step. */
static __always_inline u64 farmem_stream_votes(u64 steps, u16 step)
{
	const u64 ones = 0x0001000100010001ULL, low = 0x7fff * ones;
	u64 differences = steps ^ (step * ones);
	u64 equal = ~(((differences & low) + low) | differences | low) >> 15;

	return (equal * ones) >> 48;
}

/*
 * Leap's majority trend, sought in a short history and then in one twice as
 * long. Only the newest step can have gained a majority, so only it is counted.
 */
static __always_inline s32 farmem_stream_trend(const struct farmem_stream *stream)
{
	u16 step = stream->steps[0];
	u64 recent = farmem_stream_votes(stream->steps[0], step);

	if (recent > FARMEM_STREAM_HISTORY / 4 ||
	    recent + farmem_stream_votes(stream->steps[1], step) > FARMEM_STREAM_HISTORY / 2)
		return (s16)step;
	return 0;
}

/* The strides from the latest fault to @page, or 0 if the stream does not lead there. */
static __always_inline u64 farmem_stream_progress(const struct farmem_stream *stream, u64 page)
{
	s64 stride = stream->stride;
	u64 distance = stride < 0 ? stream->page - page : page - stream->page;
	u64 length = stride < 0 ? -stride : stride;

	if (!length || distance > length * (stream->ahead + FARMEM_STREAM_SLACK) ||
	    distance % length)
		return 0;
	return distance / length;
}

/* Extends what has been asked for to a whole window past the latest fault. */
static __always_inline void farmem_stream_fill(struct farmem_group *group,
					       struct farmem_stream *stream, u32 pid)
{
	u32 window = stream->window, ahead = stream->ahead;
	s64 stride = stream->stride;
	s64 first = stream->page + stride * (ahead + 1);
	u64 address = first << FARMEM_PAGE_SHIFT, root = stream->root;

	if (window <= ahead || first < 0)
		return;
	if (!(root ? farmem_guest_prefetch(group, root, address, window - ahead, stride) :
		     farmem_prefetch(group, pid, address, window - ahead, stride)))
		stream->ahead = window;
}

/* For a fault off the stream. Waste is counted too late to stop guesses on random access. */
static __always_inline u32 farmem_stream_first_window(const struct farmem_stream *stream,
						      bool by_trend)
{
	if (by_trend)
		return 4;
	return farmem_stream_votes(stream->steps[0], 1) + farmem_stream_votes(stream->steps[1], 1) >
	       1;
}

/*
 * With @by_trend the stride is the thread's majority trend, and nothing is
 * fetched without one. Otherwise it is one page up.
 */
static __always_inline void farmem_stream_fault(struct farmem_group *group,
						const struct farmem_fault *fault, bool by_trend,
						bool in_guest, u32 max_window)
{
	struct farmem_stream *stream =
		farmem_stream_of(fault->tid, in_guest ? fault->guest_root : 0);
	u64 page = (in_guest ? fault->guest_address : fault->address) >> FARMEM_PAGE_SHIFT;
	u64 progress = farmem_stream_progress(stream, page);

	if (page == stream->page)
		return;
	if (progress) {
		farmem_stream_record(stream, stream->stride);
		stream->ahead -= farmem_min(progress, stream->ahead);
		stream->window = farmem_min(farmem_max(stream->window * 2, 2), max_window);
	} else {
		farmem_stream_record(stream, page - stream->page);
		stream->stride = by_trend ? farmem_stream_trend(stream) : 1;
		stream->ahead = 0;
		stream->window =
			farmem_min(farmem_stream_first_window(stream, by_trend), max_window);
	}
	stream->page = page;
	if (stream->stride)
		farmem_stream_fill(group, stream, fault->pid);
}

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Follows the streams in each thread's faults and fetches ahead of them.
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

#include "prefetch_backoff.h"
#include "prefetch_trend.h"

#define FARMEM_FOLLOWERS 64
#define FARMEM_STREAMS 16
/* Local pages do not fault either: a stream may step over so many of them. */
#define FARMEM_STREAM_SLACK 16
#define FARMEM_STREAM_FIRST_WINDOW 4
/* A stream is long once it has come so many strides. */
#define FARMEM_STREAM_LONG 32
#define FARMEM_SHORT_WINDOW_ORDER 5
#define FARMEM_LONG_WINDOW_ORDER 9
/* A stream has ended after so many faults elsewhere, plus one for each stride of its length. */
#define FARMEM_STREAM_PATIENCE 32
#define FARMEM_STREAM_MAX_LENGTH 224
/* So many advances with a common factor show that the stride is longer by that factor. */
#define FARMEM_STREAM_DOUBTS 4
/* One window, and all of a thread's together, may take 1/SHARE of the budget. */
#define FARMEM_WINDOW_SHARE 16
#define FARMEM_WINDOWS_SHARE 8

struct farmem_stream {
	u64 page; /* of its latest fault */
	u32 owner; /* the thread, and the guest's address space if @page is in one */
	u32 seen; /* the follower's clock at that fault */
	s16 stride; /* 0 once it has ended */
	u16 length; /* in strides, up to FARMEM_STREAM_MAX_LENGTH */
	u16 window;
	u16 ahead; /* strides past @page that have been asked for */
	u16 factor; /* that the latest advances have in common, or 0 */
	u16 doubts; /* how many of those suggest a longer stride */
	bool proven; /* farmem_stream_multiple() has judged the stride once */
};

/* Threads that share one take no lock: a lost update costs prefetches and nothing else. */
struct farmem_follower {
	u32 clock; /* in faults */
	u32 nr_streams; /* those from here on have ended, so random access searches none */
	struct farmem_trend trend;
	struct farmem_stream streams[FARMEM_STREAMS];
} __attribute__((aligned(64)));

static struct farmem_follower farmem_followers[FARMEM_FOLLOWERS];

/* The strides from the latest fault to @page, or 0 if the stream does not lead there. */
static __always_inline u64 farmem_stream_progress(const struct farmem_stream *stream, u64 page)
{
	s64 stride = stream->stride;
	u64 distance = stride < 0 ? stream->page - page : page - stream->page;
	u64 step = stride < 0 ? -stride : stride;

	if (!step || distance > step * (stream->ahead + FARMEM_STREAM_SLACK) || distance % step)
		return 0;
	return distance / step;
}

/* Returns the stream that leads to @page or is there, or -1. Ends those that have been left. */
FARMEM_FUNCTION s32 farmem_stream_find(struct farmem_follower *follower, u32 owner, u64 page)
{
	u64 nr_streams = farmem_zero;

	if (!follower)
		return -1;
	farmem_for(i, follower->nr_streams) {
		struct farmem_stream *stream = &FARMEM_AT(follower->streams, i);

		if (follower->clock - stream->seen > FARMEM_STREAM_PATIENCE + (u32)stream->length)
			stream->stride = 0;
		if (!stream->stride)
			continue;
		if (stream->owner == owner &&
		    (page == stream->page || farmem_stream_progress(stream, page)))
			return i;
		nr_streams = i + 1;
	}
	follower->nr_streams = nr_streams;
	return -1;
}

/* Returns the place of a stream that has ended, or else of the one that has been idle longest. */
FARMEM_FUNCTION s32 farmem_stream_alloc(struct farmem_follower *follower)
{
	u64 chosen = farmem_zero, longest = farmem_zero;

	if (!follower)
		return 0;
	farmem_for(i, FARMEM_STREAMS) {
		const struct farmem_stream *stream = &FARMEM_AT(follower->streams, i);
		u32 idle = stream->stride ? follower->clock - stream->seen : ~0U;

		if (idle > longest) {
			longest = idle;
			chosen = i;
		}
	}
	follower->nr_streams = farmem_max(follower->nr_streams, chosen + 1);
	return chosen;
}

/* How many long streams the thread is following now. */
FARMEM_FUNCTION u32 farmem_streams_count(const struct farmem_follower *follower)
{
	u64 count = farmem_zero;

	if (!follower)
		return 0;
	farmem_for(i, follower->nr_streams) {
		const struct farmem_stream *stream = &FARMEM_AT(follower->streams, i);

		count += stream->length >= FARMEM_STREAM_LONG &&
			 follower->clock - stream->seen <= FARMEM_STREAM_PATIENCE;
	}
	return count;
}

static __always_inline u32 farmem_stream_max_window(const struct farmem_group *group,
						    const struct farmem_follower *follower,
						    const struct farmem_stream *stream)
{
	bool is_long = stream->length >= FARMEM_STREAM_LONG;
	u32 window = farmem_backoff_update(
		is_long ? &farmem_long_backoff : &farmem_short_backoff, group,
		is_long ? FARMEM_LONG_WINDOW_ORDER : FARMEM_SHORT_WINDOW_ORDER);
	u64 share = farmem_max(FARMEM_WINDOW_SHARE,
			       FARMEM_WINDOWS_SHARE * farmem_streams_count(follower));

	return farmem_min(window, group->budget / share);
}

FARMEM_FUNCTION u32 farmem_gcd(u32 a, u32 b)
{
	while (b && can_loop) {
		u32 rest = a % b;

		a = b;
		b = rest;
	}
	return a;
}

/*
 * A stream also leads to the faults of one whose stride is a multiple of its own, and would fetch
 * all the pages in between. This happens in a walk by columns, whose first pages are neighbours.
 * Returns the multiple once that is plain, or else 1.
 */
static __always_inline u32 farmem_stream_multiple(struct farmem_stream *stream, u64 progress,
						  bool late)
{
	u32 factor = progress == stream->ahead + 1U ? 1 : farmem_gcd(progress, stream->factor);
	s32 stride;

	/* In a steady stream, late faults come at the sizes of the reads, which may all be alike. */
	stream->doubts += !late || !stream->proven;
	stream->factor = factor;
	if (factor > 1 && stream->doubts < FARMEM_STREAM_DOUBTS)
		return 1;
	stream->doubts = stream->factor = 0;
	stream->proven = true;
	stride = stream->stride * (s32)factor;
	return factor <= FARMEM_STREAM_SLACK && stride == (s16)stride ? factor : 1;
}

/* @idle is the number of faults since the stream's last. */
static __always_inline void farmem_stream_advance(struct farmem_stream *stream, u64 progress,
						  bool late, u32 idle)
{
	/* The page was asked for and is not coming: it found no room, or has left again. */
	bool lost = progress <= stream->ahead && !late;
	u32 multiple = farmem_stream_multiple(stream, progress, late);

	stream->length = farmem_min(stream->length + progress, FARMEM_STREAM_MAX_LENGTH);
	stream->ahead = lost ? 0 : stream->ahead - farmem_min(progress, stream->ahead);
	stream->ahead /= multiple;
	stream->stride *= multiple;
	/* If nearly all faults are elsewhere, the window's pages would save more faults there. */
	if (lost || idle > FARMEM_STREAM_PATIENCE)
		stream->window /= 2;
	else
		stream->window = farmem_max(stream->window * 2, 2);
}

/* Extends what has been asked for to a whole window past the latest fault. */
static __always_inline void farmem_stream_fill(struct farmem_group *group,
					       struct farmem_stream *stream, u32 pid, u64 root)
{
	u32 window = stream->window, ahead = stream->ahead;
	s64 stride = stream->stride;
	s64 first = stream->page + stride * (ahead + 1);
	u64 address = first << FARMEM_PAGE_SHIFT;

	if (window <= ahead || first < 0 || !stride)
		return;
	if (!(root ? farmem_guest_prefetch(group, root, address, window - ahead, stride) :
		     farmem_prefetch(group, pid, address, window - ahead, stride)))
		stream->ahead = window;
}

/* Without @any_stride, only streams that go up by one page are followed. */
static __always_inline void farmem_stream_fault(struct farmem_group *group,
						const struct farmem_fault *fault, bool any_stride,
						bool in_guest)
{
	u64 page = (in_guest ? fault->guest_address : fault->address) >> FARMEM_PAGE_SHIFT;
	u32 owner = fault->tid + (in_guest ? farmem_hash(fault->guest_root) : 0);
	struct farmem_follower *follower = &FARMEM_AT(farmem_followers, owner);
	s32 found = follower->nr_streams ? farmem_stream_find(follower, owner, page) : -1;
	struct farmem_stream *stream;

	follower->clock++;
	if (found >= 0) {
		u64 progress;

		stream = &FARMEM_AT(follower->streams, found);
		progress = farmem_stream_progress(stream, page);
		if (!progress)
			return;
		farmem_trend_record(&follower->trend, page, stream->stride);
		farmem_stream_advance(stream, progress, fault->flags & FARMEM_FAULT_LATE_PREFETCH,
				      follower->clock - stream->seen);
	} else {
		s32 stride = farmem_trend_find(&follower->trend, page);

		if (!stride || (!any_stride && stride != 1))
			return;
		stream = &FARMEM_AT(follower->streams, farmem_stream_alloc(follower));
		*stream = (struct farmem_stream){ .owner = owner,
						  .stride = stride,
						  .window = FARMEM_STREAM_FIRST_WINDOW };
	}
	stream->page = page;
	stream->seen = follower->clock;
	stream->window =
		farmem_min(stream->window, farmem_stream_max_window(group, follower, stream));
	farmem_stream_fill(group, stream, fault->pid, in_guest ? fault->guest_root : 0);
}

#endif

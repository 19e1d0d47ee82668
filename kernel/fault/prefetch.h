/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_PREFETCH_H
#define FARMEM_PREFETCH_H

#include <linux/timer.h>
#include <linux/wait.h>

#include "fault/fetch.h"

/* One word has a bit for each chunk. */
static_assert(FARMEM_MAX_CHUNKS == BITS_PER_LONG);

/* Pages that a policy has asked for. */
struct farmem_range {
	struct farmem_space *space;
	unsigned long address;
	unsigned long pages;
	s32 stride;
	pid_t tid; /* as in struct farmem_fetch */
};

/* Pages that no stride describes, in ascending order. */
struct farmem_page_list {
	struct rcu_head rcu;
	unsigned int nr;
	unsigned long addresses[FARMEM_FETCH_PAGES];
};

/* Up to FARMEM_FETCH_PAGES that share one read. fault/chunks.h has the rules. */
struct farmem_chunk {
	atomic_long_t ticket; /* zero if the chunk is free */
	unsigned long lowest, highest; /* of its addresses */
	struct farmem_space *space; /* a reference */
	struct farmem_page_list *list; /* or NULL; others read it under RCU */
	struct farmem_fetch fetch; /* with a list, only its tid counts, and it has no stride */
	struct farmem_prefetcher *prefetcher;
	unsigned int index; /* in its table */

	/* Once it has been started. */
	struct farmem_async_fetch *async;
	wait_queue_entry_t watcher;
	unsigned long started; /* in jiffies */
	unsigned int frames;
	u64 read_ns; /* to read those one by one */
};

struct farmem_prefetcher {
	struct farmem_attachment *att;
	unsigned long used; /* a bit for each chunk */
	atomic_long_t tickets;
	wait_queue_head_t
		changed; /* a chunk has been released or finished, or its read has ended */
	struct work_struct work;
	struct timer_list retry;
	/* Each is allocated when it is first needed, and kept. Most attachments need few. */
	struct farmem_chunk *chunks[FARMEM_MAX_CHUNKS];
};

/* A chunk, as a faulting thread saw it. */
struct farmem_pending {
	struct farmem_chunk *chunk;
	long ticket;
};

/**
 * farmem_prefetcher_init() - set up an attachment's prefetch queue
 * @att: the attachment
 *
 * Context: Any, before @att is in use.
 */
void farmem_prefetcher_init(struct farmem_attachment *att);

/**
 * farmem_prefetcher_is_reading() - test whether prefetched pages are on their way
 * @att: the attachment
 *
 * Context: Any.
 * Return: True if some chunk was started within the last second, and is not mapped yet.
 */
bool farmem_prefetcher_is_reading(struct farmem_attachment *att);

/**
 * farmem_prefetcher_stop() - stop the worker for good, and drop all chunks
 * @att: an attachment that no fault, policy or request uses any more
 *
 * Context: Sleeps until the worker has finished, but waits for no chunk's read.
 */
void farmem_prefetcher_stop(struct farmem_attachment *att);

/**
 * farmem_prefetcher_destroy() - free the chunks
 * @att: an attachment that nobody can reach any more
 *
 * Context: Any.
 */
void farmem_prefetcher_destroy(struct farmem_attachment *att);

/**
 * farmem_prefetcher_bytes() - count the memory of an attachment's chunks
 * @att: the attachment
 *
 * Context: Any.
 * Return: The size in bytes.
 */
size_t farmem_prefetcher_bytes(struct farmem_attachment *att);

/**
 * farmem_range_cut() - move up to FARMEM_FETCH_PAGES from the start of a range to a fetch
 * @range: the range, which keeps the rest
 * @fetch: is overwritten
 *
 * Context: Any.
 */
void farmem_range_cut(struct farmem_range *range, struct farmem_fetch *fetch);

/**
 * farmem_prefetch_soon() - queue a range that the current process is about to need
 * @att: the attachment
 * @range: at least one page; is used up
 *
 * Each chunk takes its own reference to the space.
 *
 * Context: Process context. Does not sleep. The queue takes no lock.
 * Return: 0, or -EBUSY if the end of the range did not fit in the queue.
 */
int farmem_prefetch_soon(struct farmem_attachment *att, struct farmem_range *range);

/**
 * farmem_prefetch_list() - queue scattered pages
 * @att: the attachment
 * @space: their address space, to which each chunk takes its own reference
 * @tid: as in struct farmem_fetch
 * @addresses: one in each page, the most urgent first
 * @nr: how many there are
 *
 * They fill up a chunk that the thread has queued already, before they take a new one.
 *
 * Context: Process context. Does not sleep. The queue takes no lock.
 * Return: 0, or -EBUSY if the end of the list did not fit in the queue.
 */
int farmem_prefetch_list(struct farmem_attachment *att, struct farmem_space *space, pid_t tid,
			 const u64 *addresses, unsigned int nr);

/**
 * farmem_prefetch_start() - make room for a run of pages, and start its read
 * @att: the attachment
 * @space: the address space, to which the caller has a reference
 * @fetch: the run, which has a stride
 *
 * The prefetch worker maps the pages when they have come.
 *
 * Context: A worker, without the walk lock. Sleeps, and waits up to 100 ms for earlier reads if
 * too many are in flight. Tries each VMA's lock.
 * Return: As for farmem_prefetch_now(), with -EAGAIN in place of -EBUSY and after such a wait.
 */
int farmem_prefetch_start(struct farmem_attachment *att, struct farmem_space *space,
			  const struct farmem_fetch *fetch);

/**
 * farmem_prefetch_flush() - wait until the pages that are being prefetched in a range are mapped
 * @att: the attachment
 * @space: the address space
 * @start: the range's first address
 * @end: the address after its last
 *
 * Context: A worker, without the walk lock. Sleeps for a second at most.
 */
void farmem_prefetch_flush(struct farmem_attachment *att, struct farmem_space *space,
			   unsigned long start, unsigned long end);

/**
 * farmem_prefetch_now() - make room for a run of pages, read it and map it
 * @att: the attachment
 * @space: the address space, to which the caller has a reference
 * @fetch: the run, which is advanced
 *
 * It skips addresses that have no VMA.
 *
 * Context: A worker, without the walk lock. Sleeps. Tries each VMA's lock.
 * Return: 0, -ESRCH if the process has exited or left @att, -EAGAIN if its mappings are being
 * changed, or an error of farmem_fetch().
 */
int farmem_prefetch_now(struct farmem_attachment *att, struct farmem_space *space,
			struct farmem_fetch *fetch);

/**
 * farmem_prefetch_find() - find the chunk, queued or in progress, that covers a fault
 * @att: the attachment
 * @vmf: the fault
 * @pending: gets the chunk, for farmem_prefetch_wait()
 *
 * Context: Under the fault's lock. Does not sleep.
 * Return: True if there is such a chunk.
 */
bool farmem_prefetch_find(struct farmem_attachment *att, struct vm_fault *vmf,
			  struct farmem_pending *pending);

/**
 * farmem_prefetch_wait() - see that a pending chunk is read and mapped
 * @att: the attachment
 * @vmf: the fault
 * @pending: from farmem_prefetch_find()
 *
 * The page may still be far afterwards.
 *
 * Context: Under the fault's lock, which stays held. Sleeps. The wait for the read and for other
 * threads is killable, and lasts 100 ms at most.
 */
void farmem_prefetch_wait(struct farmem_attachment *att, struct vm_fault *vmf,
			  const struct farmem_pending *pending);

#endif

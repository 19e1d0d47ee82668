/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_PREFETCH_H
#define FARMEM_PREFETCH_H

#include <linux/wait.h>

#include "fault/fetch.h"

#define FARMEM_MAX_CHUNKS BITS_PER_LONG

/* Pages that a policy has asked for. */
struct farmem_range {
	struct farmem_space *space;
	unsigned long address;
	unsigned long pages;
	s32 stride;
	pid_t tid; /* as in struct farmem_fetch */
};

/* Pages that no stride describes. */
struct farmem_page_list {
	struct rcu_head rcu;
	unsigned int nr;
	unsigned long addresses[FARMEM_FETCH_PAGES];
};

struct farmem_chunk {
	/* Zero if empty; else its place in the queue, doubled, plus one once it is claimed. */
	unsigned long ticket;
	struct farmem_space *space; /* a reference */
	struct farmem_fetch fetch;
	struct farmem_page_list *list; /* or NULL; others read it under RCU */
};

struct farmem_prefetcher {
	struct farmem_attachment *att;
	unsigned long used; /* a bit for each chunk */
	atomic_long_t tickets;
	wait_queue_head_t finished;
	struct work_struct work;
	struct farmem_chunk chunks[FARMEM_MAX_CHUNKS];
};

/* A chunk, as a faulting thread saw it. */
struct farmem_pending {
	struct farmem_chunk *chunk;
	unsigned long ticket;
};

/**
 * farmem_prefetcher_init() - set up an attachment's prefetch queue
 * @att: the attachment
 *
 * Context: Any, before @att is in use.
 */
void farmem_prefetcher_init(struct farmem_attachment *att);

/**
 * farmem_prefetcher_stop() - wait until the worker has dropped the queued chunks
 * @att: an attachment that is closing, and whose policies have been removed
 *
 * Context: Sleeps.
 */
void farmem_prefetcher_stop(struct farmem_attachment *att);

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
 * @range: the range, which keeps the pages that did not fit
 *
 * Each chunk takes its own reference to the space.
 *
 * Context: A policy's hook. Does not sleep. The queue takes no lock.
 * Return: 0, or -EBUSY if the end of the range did not fit in the queue.
 */
int farmem_prefetch_soon(struct farmem_attachment *att, struct farmem_range *range);

/**
 * farmem_prefetch_list() - queue one chunk of scattered pages
 * @att: the attachment
 * @space: their address space, to which the chunk takes its own reference
 * @list: from kmalloc(), and consumed even on failure
 *
 * Context: A policy's hook. Does not sleep. The queue takes no lock.
 * Return: 0, or -EBUSY if the queue is full.
 */
int farmem_prefetch_list(struct farmem_attachment *att, struct farmem_space *space,
			 struct farmem_page_list *list);

/**
 * farmem_prefetch_now() - make room for a run of pages, and fetch it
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
 * farmem_prefetch_wait() - fetch a pending chunk, or wait for the thread that is fetching it
 * @att: the attachment
 * @vmf: the fault
 * @pending: from farmem_prefetch_find()
 *
 * The page may still be far afterwards.
 *
 * Context: Under the fault's lock, which stays held. Sleeps. The wait for another thread is
 * killable, and lasts 100 ms at most.
 */
void farmem_prefetch_wait(struct farmem_attachment *att, struct vm_fault *vmf,
			  const struct farmem_pending *pending);

#endif

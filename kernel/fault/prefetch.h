/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_PREFETCH_H
#define FARMEM_PREFETCH_H

#include <linux/wait.h>
#include <linux/workqueue.h>

#include "fault/fetch.h"

#define FARMEM_MAX_CHUNKS BITS_PER_LONG

/* Pages that a policy has asked for. */
struct farmem_range {
	struct farmem_space *space;
	unsigned long address;
	unsigned long pages;
	s32 stride;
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

void farmem_prefetcher_init(struct farmem_attachment *att);
void farmem_prefetcher_stop(struct farmem_attachment *att);

void farmem_range_cut(struct farmem_range *range, struct farmem_fetch *fetch);
int farmem_prefetch_soon(struct farmem_attachment *att, struct farmem_range *range);
int farmem_prefetch_list(struct farmem_attachment *att, struct farmem_space *space,
			 struct farmem_page_list *list);
int farmem_prefetch_now(struct farmem_attachment *att, struct farmem_space *space,
			struct farmem_fetch *fetch);

bool farmem_prefetch_find(struct farmem_attachment *att, struct vm_fault *vmf,
			  struct farmem_pending *pending);
void farmem_prefetch_wait(struct farmem_attachment *att, struct vm_fault *vmf,
			  const struct farmem_pending *pending);

#endif

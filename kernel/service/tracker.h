/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A service is a cgroup in an attachment, without the cgroups below it. While the attachment has
 * a controller or is being surveyed, a tracker keeps each service's figures and budgets.
 */
#ifndef FARMEM_TRACKER_H
#define FARMEM_TRACKER_H

#include <linux/llist.h>
#include <linux/memcontrol.h>

#include "bpf/farmem_abi.h"
#include "mm/psi.h"
#include "tier/sample.h"

struct farmem_attachment;

/* A count of one kind of memory by coldness, while a scan or a sweep is at it. */
struct farmem_count {
	u64 local[FARMEM_AGE_BUCKETS]; /* and free to leave */
	u64 far[FARMEM_AGE_BUCKETS];
	struct farmem_sampler sampler;
	unsigned long trimmed_before; /* the ledger's @trimmed, as the count began */
};

/* One kind of a service's memory. Sizes are in pages. */
struct farmem_ledger {
	struct farmem_count counting;

	atomic_long_t reuses[FARMEM_AGE_BUCKETS];
	atomic_long_t misses;
	atomic_long_t miss_ns;

	/* Under the tracker's lock. */
	struct farmem_count counted;
	u64 counted_ms;
	struct farmem_sample sample;
	u64 read_ns; /* going by the samples; 0 if the tier's own mean will do */
	unsigned long trimmed; /* ever */
	unsigned long budget;
	unsigned long excess; /* what is still to be trimmed */
	/* No count sees the pages that have left a file, so these two stand in. */
	unsigned long away; /* trimmed, and not missed since */
	unsigned long peak; /* the most that a count has found */
};

/* Found under RCU. */
struct farmem_tracker {
	struct farmem_service service; /* what the controller sees; written by the watch */
	struct farmem_attachment *att;
	struct mem_cgroup *memcg; /* a reference */
	refcount_t refs;
	spinlock_t lock;
	struct farmem_ledger ledgers[FARMEM_NR_KINDS];

	/* The watch's. */
	struct farmem_stalls stalls;
	unsigned long refaults; /* Linux's count, as last read */
	u64 *state; /* the controller's, of FARMEM_SERVICE_STATE_BYTES */
	u32 generation; /* of the controller that @state belongs to */

	/* The sweep's; see scan/sweep.c. */
	struct farmem_pick {
		unsigned int bucket; /* all that is older is picked */
		long ties; /* and so many pages of this bucket */
	} picks[FARMEM_NR_KINDS];
	struct farmem_frame_list *picking;
	struct llist_head picked; /* full lists, which a trim takes over */
	u64 file_read_ns;
	bool timed; /* this sweep has read that */

	/* A trim that frees little is not tried again for a while. In jiffies. */
	unsigned long rest;
	unsigned long rest_until;

	struct rcu_head rcu;
};

/* Frames of page cache and tmpfs that are to be trimmed. One page in size. */
struct farmem_frame_list {
	struct llist_node node;
	unsigned long nr;
	unsigned long pfns[PAGE_SIZE / sizeof(long) - 2];
};

struct farmem_tracker *farmem_tracker_create(struct farmem_attachment *att,
					     struct mem_cgroup *memcg);
void farmem_tracker_put(struct farmem_tracker *tracker);
size_t farmem_tracker_bytes(const struct farmem_tracker *tracker);

DEFINE_FREE(farmem_tracker, struct farmem_tracker *, if (_T) farmem_tracker_put(_T))

/* Around a scan for FARMEM_KIND_MAPPED, and a sweep for the other kinds. They never sleep. */
void farmem_tracker_begin_count(struct farmem_tracker *tracker, enum farmem_kind kind);
void farmem_tracker_end_count(struct farmem_tracker *tracker, enum farmem_kind kind);

/* For the watch: brings the service up to date, and afterwards works out what is to go. */
void farmem_tracker_update(struct farmem_tracker *tracker);
bool farmem_tracker_settle(struct farmem_tracker *tracker);

/* From any context but an interrupt. */
void farmem_tracker_read(struct farmem_tracker *tracker, enum farmem_kind kind,
			 struct farmem_memory *memory);
void farmem_tracker_set_budget(struct farmem_tracker *tracker, enum farmem_kind kind,
			       unsigned long pages);
unsigned long farmem_tracker_budget(struct farmem_tracker *tracker);
unsigned long farmem_tracker_evicted_cache(struct farmem_tracker *tracker);
unsigned long farmem_tracker_excess(struct farmem_tracker *tracker, enum farmem_kind kind);
struct farmem_pick farmem_tracker_pick(struct farmem_tracker *tracker, enum farmem_kind kind);
void farmem_tracker_trimmed(struct farmem_tracker *tracker, enum farmem_kind kind,
			    unsigned long pages);
void farmem_tracker_missed(struct farmem_tracker *tracker, enum farmem_kind kind,
			   unsigned long pages, u64 ns);

#endif

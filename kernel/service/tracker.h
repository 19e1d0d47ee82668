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
#include "tier/sample.h"

/* A histogram of one kind of memory by coldness, which a scan or a sweep fills in. */
struct farmem_count {
	u64 local[FARMEM_AGE_BUCKETS]; /* only pages that may be evicted */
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
	unsigned long trimmed; /* a running total */
	unsigned long budget;
	unsigned long excess; /* what is still to be trimmed */
	/* Counts cannot see pages that have left a file, so these two estimate them. */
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

	/* Written by the watch. */
	struct farmem_stalls stalls;
	unsigned long refaults; /* Linux's count, as last read */
	u64 *state; /* the controller's, of FARMEM_SERVICE_STATE_BYTES */
	u32 generation; /* of the controller that @state belongs to */

	/* Written by the sweep; see scan/sweep.c. */
	struct farmem_pick {
		unsigned int bucket; /* all colder pages are picked */
		long ties; /* and so many pages of this bucket */
	} picks[FARMEM_NR_KINDS];
	struct farmem_frame_list *picking;
	struct llist_head picked; /* full lists, which a trim takes over */
	u64 file_read_ns;
	bool timed; /* this sweep has updated @file_read_ns */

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

/**
 * farmem_tracker_create() - allocate a tracker, with no budgets
 * @att: the attachment
 * @memcg: the service's cgroup, to which the tracker takes a reference
 *
 * Context: May sleep.
 * Return: The tracker with one reference, or NULL if memory is short.
 */
struct farmem_tracker *farmem_tracker_create(struct farmem_attachment *att,
					     struct mem_cgroup *memcg);

/**
 * farmem_tracker_put() - drop a reference to a tracker
 * @tracker: the service's tracker
 *
 * Context: Any context. The last put frees the tracker after an RCU grace period.
 */
void farmem_tracker_put(struct farmem_tracker *tracker);

/**
 * farmem_tracker_bytes() - the memory that a tracker uses
 * @tracker: the service's tracker
 *
 * Context: Any context.
 * Return: Its size in bytes, with the controller's state but without the frame lists.
 */
size_t farmem_tracker_bytes(const struct farmem_tracker *tracker);

DEFINE_FREE(farmem_tracker, struct farmem_tracker *, if (_T) farmem_tracker_put(_T))

/**
 * farmem_tracker_begin_count() - begin to count one kind of a service's memory
 * @tracker: the service's tracker
 * @kind: the kind of memory
 *
 * A scan counts FARMEM_KIND_MAPPED, and a sweep counts the other kinds.
 *
 * Context: Process context. Takes the tracker's spinlock.
 */
void farmem_tracker_begin_count(struct farmem_tracker *tracker, enum farmem_kind kind);

/**
 * farmem_tracker_end_count() - publish the count that a scan or a sweep has finished
 * @tracker: the service's tracker
 * @kind: the kind of memory
 *
 * Context: Process context. Takes the tracker's spinlock.
 */
void farmem_tracker_end_count(struct farmem_tracker *tracker, enum farmem_kind kind);

/**
 * farmem_tracker_update() - refresh a service's stalls, refaults and usage for the controller
 * @tracker: the service's tracker
 *
 * Context: The watch only. May sleep. Takes the tracker's spinlock.
 */
void farmem_tracker_update(struct farmem_tracker *tracker);

/**
 * farmem_tracker_settle() - work out each kind's excess over its budget
 * @tracker: the service's tracker
 *
 * Context: Process context. Takes the tracker's spinlock.
 * Return: True if any page is to be trimmed.
 */
bool farmem_tracker_settle(struct farmem_tracker *tracker);

/**
 * farmem_tracker_read() - report on one kind of a service's memory
 * @tracker: the service's tracker
 * @kind: the kind of memory
 * @memory: gets the figures
 *
 * Context: Process context. Takes the tracker's spinlock.
 */
void farmem_tracker_read(struct farmem_tracker *tracker, enum farmem_kind kind,
			 struct farmem_memory *memory);

/**
 * farmem_tracker_set_budget() - set the budget for one kind of a service's memory
 * @tracker: the service's tracker
 * @kind: the kind of memory
 * @pages: the budget, or FARMEM_NO_BUDGET
 *
 * Trims follow it from the next farmem_tracker_settle().
 *
 * Context: Process context. Takes the tracker's spinlock.
 */
void farmem_tracker_set_budget(struct farmem_tracker *tracker, enum farmem_kind kind,
			       unsigned long pages);

/**
 * farmem_tracker_budget() - the budget for all of a service's own memory
 * @tracker: the service's tracker
 *
 * A kind without a budget counts with all its pages, local and far.
 *
 * Context: Process context. Takes the tracker's spinlock.
 * Return: The budget in pages, which is at least the service's protected memory.
 */
unsigned long farmem_tracker_budget(struct farmem_tracker *tracker);

/**
 * farmem_tracker_evicted_cache() - how far trims have shrunk a service's page cache
 * @tracker: the service's tracker
 *
 * Context: Process context. Takes the tracker's spinlock.
 * Return: The number of pages.
 */
unsigned long farmem_tracker_evicted_cache(struct farmem_tracker *tracker);

/**
 * farmem_tracker_excess() - how much of one kind is still to be trimmed
 * @tracker: the service's tracker
 * @kind: the kind of memory
 *
 * Context: Any context. Takes no lock, so the result may be stale.
 * Return: The number of pages, at most the usage above the cgroup's protection.
 */
unsigned long farmem_tracker_excess(struct farmem_tracker *tracker, enum farmem_kind kind);

/**
 * farmem_tracker_pick() - find which pages make up the excess, if the coldest go first
 * @tracker: the service's tracker
 * @kind: the kind of memory
 *
 * Context: Process context. Takes the tracker's spinlock.
 * Return: The coldness at which to stop. Its bucket is FARMEM_AGE_BUCKETS if there is no excess.
 */
struct farmem_pick farmem_tracker_pick(struct farmem_tracker *tracker, enum farmem_kind kind);

/**
 * farmem_tracker_trimmed() - count pages that a trim has freed
 * @tracker: the service's tracker
 * @kind: the kind of memory
 * @pages: how many
 *
 * Context: Process context. Takes the tracker's spinlock.
 */
void farmem_tracker_trimmed(struct farmem_tracker *tracker, enum farmem_kind kind,
			    unsigned long pages);

/**
 * farmem_tracker_missed() - count pages that a service had to read back
 * @tracker: the service's tracker
 * @kind: the kind of memory
 * @pages: how many
 * @ns: the time that they took in all
 *
 * Context: Process context. Takes the tracker's spinlock for FARMEM_KIND_TMPFS.
 */
void farmem_tracker_missed(struct farmem_tracker *tracker, enum farmem_kind kind,
			   unsigned long pages, u64 ns);

#endif

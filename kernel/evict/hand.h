/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_HAND_H
#define FARMEM_HAND_H

#include <linux/rwsem.h>

#include "common/paging/eviction.h"
#include "extent/walk.h"

/* The most that may share a hand. */
#define FARMEM_MAX_EVICTORS 16

struct farmem_pipeline;

/* A lap goes through these in ascending order. */
struct farmem_position {
	unsigned long pid;
	unsigned long address;
};

/* Victims that did not fit in a batch. They stay valid while the walker's epoch is @epoch. */
struct farmem_leftovers {
	struct farmem_position extent;
	u32 epoch;
	DECLARE_BITMAP(victims, FARMEM_EXTENT_PAGES);
};

/* What a lap has met, or one of its steps. */
struct farmem_findings {
	struct farmem_lap pages;
	bool shut_out; /* a process whose mmap lock was busy, and which was skipped */
	unsigned long shared; /* local shared pages */
};

/* The lap of an attachment's evictors, or of its trims. It deals out each extent to one of them. */
struct farmem_hand {
	enum farmem_walk_kind kind;
	unsigned int least_coldness; /* for FARMEM_WALK_TRIM */

	/*
	 * Held for reading by each step that may run beside others. Held for writing to end a lap,
	 * and by an evictor that must have the hand to itself.
	 */
	struct rw_semaphore lap_lock;
	const struct mem_cgroup *target; /* of the evictors that share the hand; only compared */
	u64 laps;
	unsigned long shared; /* local shared pages that the last lap saw */
	unsigned long refreshed;
	unsigned long shut_out_since; /* in jiffies; 0 unless the last lap was shut out */
	struct farmem_streaks streaks; /* a step may also clear the idle laps, under @lock */

	/* A step changes the rest under this lock. */
	spinlock_t lock;
	struct farmem_position next;
	struct farmem_findings lap;
	u32 chooser; /* the generation of the policy that the idle laps count against */
	/* A step takes a new extent only if there are none, so each evictor adds one at most. */
	unsigned int nr_leftovers;
	struct farmem_leftovers leftovers[FARMEM_MAX_EVICTORS];
};

/**
 * farmem_hand_init() - set up a hand
 * @hand: zeroed by the caller
 * @kind: of its walks
 *
 * Context: Any, before the attachment is in use.
 */
void farmem_hand_init(struct farmem_hand *hand, enum farmem_walk_kind kind);

/**
 * farmem_hand_gather() - advance the hand, and put the victims that it finds in a pipeline
 * @hand: a hand of the pipeline's attachment
 * @pipeline: the caller's pipeline
 * @limit: stop at this many gathered pages, at most FARMEM_BATCH_PAGES
 * @wanted: the pages that the caller needs in all, for the policy to see
 *
 * It returns after two laps at most, so it may gather fewer pages, or none. A huge page may take
 * the pipeline past @limit.
 *
 * Context: Sleeps. Takes the hand's locks and walk locks, and tries each process's mmap lock. Up to
 * FARMEM_MAX_EVICTORS threads may call it at once.
 * Return: False if more laps would find no victim.
 */
bool farmem_hand_gather(struct farmem_hand *hand, struct farmem_pipeline *pipeline,
			unsigned int limit, unsigned long wanted);

/**
 * farmem_hand_restrict() - prepare a trim's hand for the next service
 * @hand: the trim's hand
 * @least_coldness: pages that are less cold are not offered to the policy
 *
 * Context: The trim worker, which is this hand's only user and so needs no lock.
 */
void farmem_hand_restrict(struct farmem_hand *hand, unsigned int least_coldness);

/**
 * farmem_hand_is_shut_out() - test whether mmap locks keep the hand out of some process
 * @hand: the hand
 *
 * Context: Any. Takes no lock.
 * Return: True if every lap for the last 100 ms or more has had to skip a process.
 */
bool farmem_hand_is_shut_out(struct farmem_hand *hand);

#endif

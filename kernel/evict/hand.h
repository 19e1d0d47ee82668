/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_HAND_H
#define FARMEM_HAND_H

#include "extent/walk.h"

struct farmem_pipeline;

/* The position of an attachment's evictors, or of its trims, in a lap. Under the walk lock. */
struct farmem_hand {
	enum farmem_walk_kind kind;
	unsigned long pid;
	unsigned long address;
	/* Victims that did not fit in a batch stay valid while the walker's epoch is @epoch. */
	struct farmem_walk walk;
	u32 epoch;

	struct {
		bool present; /* had a possible victim */
		bool chosen;
		bool taken;
		bool shut_out; /* skipped a process whose mmap lock was busy */
		unsigned long shared;
	} lap;
	unsigned long shared; /* local shared pages that the last lap saw */
	u64 laps;
	unsigned long refreshed;
	unsigned long shut_out_since; /* in jiffies; 0 unless the last lap was shut out */

	/* Laps in a row: with no page taken, with none present, and with none chosen. */
	u32 urgency;
	u32 empty_laps;
	u32 idle_laps;
	u32 chooser; /* the generation of the policy that @idle_laps counts against */
};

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
 * Context: Sleeps. Takes the walk lock, and tries each process's mmap lock.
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

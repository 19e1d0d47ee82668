/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_HAND_H
#define FARMEM_HAND_H

#include "extent/walk.h"

struct farmem_pipeline;

/* Where an attachment's evictors, or its trims, are in their round. Under the walk lock. */
struct farmem_hand {
	enum farmem_walk_kind kind;
	unsigned long pid;
	unsigned long address;
	/* Its victims that did not fit in a batch are good during @epoch. */
	struct farmem_walk walk;
	u32 epoch;

	struct {
		bool present; /* had a possible victim */
		bool chosen;
		bool taken;
		bool shut_out; /* of some process, by its mmap lock */
		unsigned long shared;
	} lap;
	unsigned long shared; /* local shared pages that the last lap saw */
	u64 laps;
	unsigned long refreshed;
	unsigned long shut_out_since; /* in every lap; 0 if not in the last */

	/* Laps in a row: with no page taken, with none present, and with none chosen. */
	u32 urgency;
	u32 empty_laps;
	u32 idle_laps;
	u32 chooser; /* the generation of the policy that @idle_laps are against */
};

bool farmem_hand_gather(struct farmem_hand *hand, struct farmem_pipeline *pipeline,
			unsigned int limit, unsigned long wanted);
void farmem_hand_restrict(struct farmem_hand *hand, unsigned int least_coldness);
bool farmem_hand_is_shut_out(struct farmem_hand *hand);

#endif

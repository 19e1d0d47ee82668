// SPDX-License-Identifier: GPL-2.0
/* The hand goes round a cgroup's extents and asks the policy for victims. */
#include <linux/delay.h>

#include "evict/hand.h"
#include "evict/victims.h"
#include "policy/policy.h"

#define MAX_EMPTY_LAPS 3
#define FORCING_URGENCY 4U
#define BUSY_TRIES 5
#define BUSY_PAUSE_US 200
#define LONG_SHUT_OUT (HZ / 10)
#define REFRESH_INTERVAL (HZ / 50)

static void forget_victims(struct farmem_hand *hand)
{
	bitmap_zero(hand->walk.victim_bits, FARMEM_EXTENT_PAGES);
}

static bool has_victims(struct farmem_hand *hand)
{
	return !bitmap_empty(hand->walk.victim_bits, FARMEM_EXTENT_PAGES);
}

static void move_to(struct farmem_hand *hand, unsigned long pid)
{
	hand->pid = pid;
	hand->address = 0;
	forget_victims(hand);
}

/* Laps are counted, not time, so a slow backend or a pause is never held against a policy. */
static void judge_lap(struct farmem_attachment *att, struct farmem_hand *hand)
{
	hand->urgency = hand->lap.taken ? 0 : hand->urgency + 1;
	hand->empty_laps = hand->lap.present ? 0 : hand->empty_laps + 1;
	hand->idle_laps = hand->lap.chosen ? 0 : hand->idle_laps + hand->lap.present;
	/* A policy may refuse a trim, since nobody waits for that. */
	if (hand->idle_laps >= FARMEM_MAX_URGENCY && hand->kind != FARMEM_WALK_TRIM) {
		farmem_policy_blame(att, hand->chooser);
		hand->idle_laps = 0;
		hand->urgency = 0;
	}
	WRITE_ONCE(hand->shared, hand->lap.shared);
	if (hand->lap.shut_out != !!hand->shut_out_since)
		WRITE_ONCE(hand->shut_out_since, hand->lap.shut_out ? jiffies | 1 : 0);
	memset(&hand->lap, 0, sizeof(hand->lap));
}

/* Returns false when more laps are no use. */
static bool end_lap(struct farmem_attachment *att, struct farmem_hand *hand)
{
	lockdep_assert_held(&att->walker->lock);
	WRITE_ONCE(hand->laps, hand->laps + 1);
	if (hand->kind != FARMEM_WALK_SPILL) {
		WRITE_ONCE(att->laps, att->laps + 1);
		farmem_policy_lap_end(att);
	}
	judge_lap(att, hand);
	move_to(hand, 0);
	if (hand->empty_laps ||
	    !time_in_range(jiffies, hand->refreshed, hand->refreshed + REFRESH_INTERVAL)) {
		farmem_spaces_refresh(att);
		hand->refreshed = jiffies;
	}
	if (hand->empty_laps < MAX_EMPTY_LAPS && hand->urgency <= FARMEM_MAX_URGENCY)
		return true;
	hand->empty_laps = 0;
	hand->urgency = 0;
	farmem_walker_new_epoch(att->walker);
	return false;
}

static int open_extent(struct farmem_attachment *att, struct farmem_hand *hand,
		       struct farmem_space *space)
{
	unsigned long address = hand->address;
	int err;

	for (int tries = 1;; tries++) {
		err = farmem_walk_begin(att, &hand->walk, space, &address, TASK_SIZE_MAX);
		if (err != -EBUSY || tries == BUSY_TRIES)
			break;
		usleep_range(BUSY_PAUSE_US, 2 * BUSY_PAUSE_US);
	}
	hand->lap.shut_out |= err == -EBUSY;
	if (address != hand->address)
		forget_victims(hand);
	hand->address = address;
	return err;
}

/* Chooses pages idle for the last 8 scans. Each lap that evicts nothing halves that window. */
static void choose_on_node(struct farmem_hand *hand)
{
	struct farmem_walk *walk = &hand->walk;
	u8 recent = BIT(BITS_PER_BYTE >> min(hand->urgency, FORCING_URGENCY)) - 1;
	unsigned int i;

	farmem_for_each_bit(i, walk->bitmaps.present)
		if (!(walk->view.pages->history[i].looks & recent))
			__set_bit(i, walk->victim_bits);
}

static void choose_near(struct farmem_attachment *att, struct farmem_hand *hand,
			unsigned long wanted)
{
	struct farmem_walk *walk = &hand->walk;
	u32 chooser;

	walk->extent.urgency = hand->urgency;
	walk->extent.wanted = min(wanted, U32_MAX);
	chooser = farmem_policy_evict(att, walk);
	if (chooser != hand->chooser)
		hand->idle_laps = 0;
	hand->chooser = chooser;
}

static void hand_choose(struct farmem_attachment *att, struct farmem_hand *hand,
			unsigned long wanted)
{
	struct farmem_walk *walk = &hand->walk;

	farmem_walk_read(att, walk, hand->kind);
	hand->epoch = att->walker->epoch;
	hand->lap.shared += walk->nr_shared;
	if (!walk->extent.nr_present)
		return;
	if (hand->kind == FARMEM_WALK_SPILL)
		choose_on_node(hand);
	else
		choose_near(att, hand, wanted);
	hand->lap.present = true;
	hand->lap.chosen |= has_victims(hand);
}

/* Saves walking a process whose pages could not be taken. */
static bool is_protected(struct farmem_pipeline *pipeline, struct farmem_space *space)
{
	guard(rcu)();
	return farmem_unprotected(pipeline->att, farmem_charged(pipeline->att, space->mm),
				  pipeline->target) <= farmem_pipeline_pages(pipeline);
}

/* Walks one extent of @space, or moves the hand to the next process. */
static void hand_step(struct farmem_hand *hand, struct farmem_pipeline *pipeline,
		      struct farmem_space *space, unsigned int limit, unsigned long wanted)
{
	struct farmem_attachment *att = pipeline->att;
	unsigned int before = farmem_pipeline_gathered(pipeline);

	lockdep_assert_held(&att->walker->lock);
	if (space->pid != hand->pid)
		move_to(hand, space->pid);
	if (!farmem_space_within(space, pipeline->target) || is_protected(pipeline, space) ||
	    open_extent(att, hand, space))
		return move_to(hand, space->pid + 1);
	if (!has_victims(hand) || hand->epoch != att->walker->epoch)
		hand_choose(att, hand, wanted);
	farmem_victims_take(pipeline, &hand->walk, limit,
			    hand->kind == FARMEM_WALK_SPILL && hand->urgency >= FORCING_URGENCY);
	farmem_walk_end(&hand->walk);
	if (farmem_pipeline_gathered(pipeline) > before)
		hand->lap.present = hand->lap.chosen = hand->lap.taken = true;
	if (!has_victims(hand))
		hand->address += PMD_SIZE;
}

bool farmem_hand_gather(struct farmem_hand *hand, struct farmem_pipeline *pipeline,
			unsigned int limit, unsigned long wanted)
{
	struct farmem_attachment *att = pipeline->att;
	u64 first_lap;

	guard(mutex)(&att->walker->lock);
	farmem_policy_update(att);
	first_lap = hand->laps;
	while (farmem_pipeline_gathered(pipeline) < limit && hand->laps - first_lap < 2) {
		unsigned long pid = hand->pid;
		struct farmem_space *space = farmem_space_get_next(att, &pid);

		if (space) {
			hand_step(hand, pipeline, space, limit, wanted);
			farmem_space_put(space);
		} else if (!end_lap(att, hand)) {
			return false;
		}
		cond_resched();
	}
	return true;
}

void farmem_hand_restrict(struct farmem_hand *hand, unsigned int least_coldness)
{
	hand->walk.least_coldness = least_coldness;
	hand->urgency = 0;
	forget_victims(hand);
}

bool farmem_hand_is_shut_out(struct farmem_hand *hand)
{
	unsigned long since = READ_ONCE(hand->shut_out_since);

	return since && time_after(jiffies, since + LONG_SHUT_OUT);
}

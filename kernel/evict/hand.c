// SPDX-License-Identifier: GPL-2.0
/* The hand goes round a cgroup's extents and asks the policy for victims. */
#include <linux/delay.h>

#include "core/attachment.h"
#include "evict/victims.h"

#define MAX_EMPTY_LAPS 3
#define FORCING_URGENCY 4U
#define BUSY_TRIES 5
#define BUSY_PAUSE_US 200
#define LONG_SHUT_OUT (HZ / 10)
#define REFRESH_INTERVAL (HZ / 50)

static void forget_victims(struct farmem_hand *hand)
{
	bitmap_zero(hand->look.victim_bits, FARMEM_EXTENT_PAGES);
}

static bool has_victims(struct farmem_hand *hand)
{
	return !bitmap_empty(hand->look.victim_bits, FARMEM_EXTENT_PAGES);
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
	if (hand->idle_laps >= FARMEM_MAX_URGENCY && hand->looker != FARMEM_TRIM_HAND) {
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
	WRITE_ONCE(hand->laps, hand->laps + 1);
	if (hand->looker != FARMEM_NODE_HAND)
		farmem_policy_lap_end(att);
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
	/* Next time, give the pages that were stuck another chance. */
	att->look_epoch++;
	return false;
}

static int open_extent(struct farmem_attachment *att, struct farmem_hand *hand,
		       struct farmem_space *space)
{
	unsigned long address = hand->address;
	int err;

	for (int tries = 1;; tries++) {
		err = farmem_look_open(att, &hand->look, space, &address, TASK_SIZE_MAX);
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

/* Those that the last eight scans found idle; with each lap in vain, half as many scans will do. */
static void choose_on_node(struct farmem_hand *hand)
{
	struct farmem_look *look = &hand->look;
	u8 recent = BIT(BITS_PER_BYTE >> min(hand->urgency, FORCING_URGENCY)) - 1;
	unsigned int i;

	farmem_for_each_bit(i, look->bitmaps.present)
		if (!(look->view.pages->history[i].looks & recent))
			__set_bit(i, look->victim_bits);
}

static void choose_near(struct farmem_attachment *att, struct farmem_hand *hand,
			unsigned long wanted)
{
	struct farmem_look *look = &hand->look;
	u32 chooser;

	look->extent.urgency = hand->urgency;
	look->extent.wanted = min(wanted, U32_MAX);
	chooser = farmem_policy_evict(att, look);
	if (chooser != hand->chooser)
		hand->idle_laps = 0;
	hand->chooser = chooser;
}

static void choose(struct farmem_attachment *att, struct farmem_hand *hand, unsigned long wanted)
{
	struct farmem_look *look = &hand->look;

	farmem_look_read(att, look, hand->looker);
	hand->epoch = att->look_epoch;
	hand->lap.shared += look->nr_shared;
	if (!look->extent.nr_present)
		return;
	if (hand->looker == FARMEM_NODE_HAND)
		choose_on_node(hand);
	else
		choose_near(att, hand, wanted);
	hand->lap.present = true;
	hand->lap.chosen |= has_victims(hand);
}

/* One extent of @space, or on to the next process. */
static void step(struct farmem_hand *hand, struct farmem_pipeline *pipeline,
		 struct farmem_space *space, unsigned int limit, unsigned long wanted)
{
	struct farmem_attachment *att = pipeline->att;
	unsigned int before = farmem_pipeline_gathered(pipeline);

	if (space->pid != hand->pid)
		move_to(hand, space->pid);
	if (!farmem_space_within(space, pipeline->target) || open_extent(att, hand, space))
		return move_to(hand, space->pid + 1);
	if (!has_victims(hand) || hand->epoch != att->look_epoch)
		choose(att, hand, wanted);
	farmem_victims_take(pipeline, &hand->look, limit,
			    hand->looker == FARMEM_NODE_HAND && hand->urgency >= FORCING_URGENCY);
	farmem_look_close(&hand->look);
	if (farmem_pipeline_gathered(pipeline) > before)
		hand->lap.present = hand->lap.chosen = hand->lap.taken = true;
	if (!has_victims(hand))
		hand->address += PMD_SIZE;
}

/*
 * Fills the pipeline with up to @limit victims. It may come back with fewer or
 * none, and returns false if there are none to be had.
 */
bool farmem_hand_gather(struct farmem_hand *hand, struct farmem_pipeline *pipeline,
			unsigned int limit, unsigned long wanted)
{
	struct farmem_attachment *att = pipeline->att;
	u64 first_lap;

	guard(mutex)(&att->look_lock);
	farmem_policy_update(att);
	first_lap = hand->laps;
	while (farmem_pipeline_gathered(pipeline) < limit && hand->laps - first_lap < 2) {
		unsigned long pid = hand->pid;
		struct farmem_space *space = farmem_space_get_next(att, &pid);

		if (space) {
			step(hand, pipeline, space, limit, wanted);
			farmem_space_put(space);
		} else if (!end_lap(att, hand)) {
			return false;
		}
		cond_resched();
	}
	return true;
}

/* For a trim's hand, before each service: pages that are less cold are to stay. */
void farmem_hand_restrict(struct farmem_hand *hand, unsigned int least_coldness)
{
	hand->look.least_coldness = least_coldness;
	hand->urgency = 0;
	forget_victims(hand);
}

/* For a while now, every lap has had to pass some process by. Needs no lock. */
bool farmem_hand_is_shut_out(struct farmem_hand *hand)
{
	unsigned long since = READ_ONCE(hand->shut_out_since);

	return since && time_after(jiffies, since + LONG_SHUT_OUT);
}

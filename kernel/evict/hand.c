// SPDX-License-Identifier: GPL-2.0
/*
 * The hand goes round a cgroup's extents and asks the policy for victims. A step is the visit to
 * one extent. Evictors take steps side by side, each at the next extent that no other has claimed,
 * so a lap divides itself among as many as are running.
 */
#include <linux/delay.h>

#include "evict/hand.h"
#include "evict/victims.h"
#include "policy/policy.h"

#define FORCING_URGENCY 4U
#define BUSY_TRIES 5
#define BUSY_PAUSE_US 200
#define LONG_SHUT_OUT (HZ / 10)
#define REFRESH_INTERVAL (HZ / 50)

/* One call of farmem_hand_gather(). */
struct gathering {
	struct farmem_hand *hand;
	struct farmem_pipeline *pipeline;
	unsigned int limit;
	unsigned long wanted;
	u64 first_lap;
};

/* One evictor's visit to an extent. */
struct step {
	struct farmem_hand *hand;
	struct farmem_pipeline *pipeline;
	const struct gathering *gathering;
	struct farmem_position at;
	bool resumed; /* it began with leftovers, so its extent has been claimed already */
	u32 epoch; /* in which the victims were chosen */
	bool asked; /* the policy, or the built-in clock */
	u32 chooser;
	struct farmem_findings found;
	struct farmem_walk walk;
};

void farmem_hand_init(struct farmem_hand *hand, enum farmem_walk_kind kind)
{
	hand->kind = kind;
	init_rwsem(&hand->lap_lock);
	spin_lock_init(&hand->lock);
}

static bool has_victims(struct step *step)
{
	return !bitmap_empty(step->walk.victim_bits, FARMEM_EXTENT_PAGES);
}

static void judge_lap(struct farmem_attachment *att, struct farmem_hand *hand)
{
	farmem_streaks_count(&hand->streaks, &hand->lap.pages);
	/* A policy may refuse a trim, since nobody waits for that. */
	if (hand->kind != FARMEM_WALK_TRIM && farmem_streaks_blame(&hand->streaks))
		farmem_policy_blame(att, hand->chooser);
	WRITE_ONCE(hand->shared, hand->lap.shared);
	if (hand->lap.shut_out != !!hand->shut_out_since)
		WRITE_ONCE(hand->shut_out_since, hand->lap.shut_out ? jiffies | 1 : 0);
	memset(&hand->lap, 0, sizeof(hand->lap));
}

/* Returns false when more laps are no use. */
static bool end_lap(struct farmem_attachment *att, struct farmem_hand *hand)
{
	lockdep_assert_held_write(&hand->lap_lock);
	WRITE_ONCE(hand->laps, hand->laps + 1);
	if (hand->kind != FARMEM_WALK_SPILL) {
		/* A race with a trim's hand may lose a lap, which policies only use as a figure. */
		WRITE_ONCE(att->laps, READ_ONCE(att->laps) + 1);
		farmem_policy_lap_end(att);
	}
	judge_lap(att, hand);
	hand->next = (struct farmem_position){};
	if (hand->streaks.empty ||
	    !time_in_range(jiffies, hand->refreshed, hand->refreshed + REFRESH_INTERVAL)) {
		farmem_spaces_refresh(att);
		hand->refreshed = jiffies;
	}
	if (!farmem_streaks_give_up(&hand->streaks))
		return true;
	farmem_walker_new_epoch(att->walker);
	return false;
}

/* Of the evictors that find lap @lap at its end, the first ends it. Returns as end_lap() does. */
static bool try_to_end_lap(struct farmem_attachment *att, struct farmem_hand *hand, u64 lap)
{
	if (READ_ONCE(hand->laps) != lap)
		return true;
	guard(rwsem_write)(&hand->lap_lock);
	return hand->laps != lap || hand->nr_leftovers || end_lap(att, hand);
}

static void begin_step(struct step *step)
{
	struct farmem_hand *hand = step->hand;
	struct farmem_walk *walk = &step->walk;
	struct farmem_leftovers *leftovers;

	walk->kind = hand->kind;
	walk->least_coldness = hand->least_coldness;

	guard(spinlock)(&hand->lock);
	step->at = hand->next;
	if (!hand->nr_leftovers)
		return;
	leftovers = &hand->leftovers[--hand->nr_leftovers];
	step->resumed = true;
	step->at = leftovers->extent;
	step->epoch = leftovers->epoch;
	bitmap_copy(walk->victim_bits, leftovers->victims, FARMEM_EXTENT_PAGES);
	/* A page on the node is taken only if the walk has seen it there. */
	if (hand->kind == FARMEM_WALK_SPILL)
		memcpy(walk->bitmaps.node, leftovers->victims, sizeof(walk->bitmaps.node));
}

/* Moves the hand on to @to. Returns false if another evictor has moved it past @from. */
static bool claim(struct farmem_hand *hand, struct farmem_position from, struct farmem_position to)
{
	guard(spinlock)(&hand->lock);
	if (hand->next.pid > from.pid ||
	    (hand->next.pid == from.pid && hand->next.address > from.address))
		return false;
	hand->next = to;
	return true;
}

static void skip_process(struct step *step)
{
	struct farmem_position last = { step->at.pid, ULONG_MAX };

	if (!step->resumed)
		claim(step->hand, last, (struct farmem_position){ last.pid + 1 });
}

static void end_step(struct step *step, bool keep_victims)
{
	struct farmem_hand *hand = step->hand;
	struct farmem_leftovers *leftovers;

	guard(spinlock)(&hand->lock);
	hand->lap.pages.present |= step->found.pages.present;
	hand->lap.pages.chosen |= step->found.pages.chosen;
	hand->lap.pages.taken |= step->found.pages.taken;
	hand->lap.shut_out |= step->found.shut_out;
	hand->lap.shared += step->found.shared;
	if (step->asked && step->chooser != hand->chooser) {
		hand->chooser = step->chooser;
		hand->streaks.idle = 0;
	}
	if (!keep_victims || WARN_ON_ONCE(hand->nr_leftovers == FARMEM_MAX_EVICTORS))
		return;
	leftovers = &hand->leftovers[hand->nr_leftovers++];
	leftovers->extent = step->at;
	leftovers->epoch = step->epoch;
	bitmap_copy(leftovers->victims, step->walk.victim_bits, FARMEM_EXTENT_PAGES);
}

static int find_extent(struct step *step, struct farmem_space *space)
{
	unsigned long end = step->resumed ? step->at.address + PMD_SIZE : TASK_SIZE_MAX;
	unsigned long patience = jiffies + LONG_SHUT_OUT;
	int err;

	for (int tries = 1;; tries++) {
		err = farmem_walk_find(step->pipeline->att, &step->walk, space, &step->at.address,
				       end);
		/* A writer that waits for another of our walks shuts us out, but not for long. */
		if (atomic_read(&space->walks) && time_before(jiffies, patience))
			tries = 0;
		if (err != -EBUSY || tries == BUSY_TRIES)
			break;
		usleep_range(BUSY_PAUSE_US, 2 * BUSY_PAUSE_US);
	}
	step->found.shut_out = err == -EBUSY;
	return err;
}

/* Saves walking a process whose pages could not be taken. */
static bool is_protected(struct farmem_pipeline *pipeline, struct farmem_space *space)
{
	guard(rcu)();
	return farmem_unprotected(pipeline->att, farmem_charged(pipeline->att, space->mm),
				  pipeline->target) <= farmem_pipeline_pages(pipeline);
}

/* Begins a walk in @space, or else moves the hand to the next process if this one has no more. */
static bool open_extent(struct step *step, struct farmem_space *space)
{
	struct farmem_pipeline *pipeline = step->pipeline;

	if (!farmem_space_within(space, pipeline->target) || is_protected(pipeline, space) ||
	    find_extent(step, space)) {
		skip_process(step);
		return false;
	}
	if (step->resumed ||
	    claim(step->hand, step->at,
		  (struct farmem_position){ step->at.pid, step->at.address + PMD_SIZE }))
		return !farmem_walk_begin(&step->walk);
	farmem_walk_abandon(&step->walk);
	return false;
}

/* Chooses pages idle for the last 8 scans. Each lap that evicts nothing halves that window. */
static void choose_on_node(struct step *step)
{
	struct farmem_walk *walk = &step->walk;
	u8 recent = BIT(BITS_PER_BYTE >> min(step->hand->streaks.urgency, FORCING_URGENCY)) - 1;
	unsigned int i;

	farmem_for_each_bit(i, walk->bitmaps.present)
		if (!(walk->view.pages->history[i].looks & recent))
			__set_bit(i, walk->victim_bits);
}

static void choose_near(struct step *step)
{
	struct farmem_walk *walk = &step->walk;

	walk->extent.urgency = step->hand->streaks.urgency;
	walk->extent.wanted = min(step->gathering->wanted, U32_MAX);
	step->chooser = farmem_policy_evict(walk->att, walk);
	step->asked = true;
}

static void choose_victims(struct step *step)
{
	struct farmem_walk *walk = &step->walk;

	farmem_walk_read(walk->att, walk, step->hand->kind);
	step->epoch = walk->record->epoch;
	step->found.shared = walk->nr_shared;
	if (!walk->extent.nr_present)
		return;
	if (walk->kind == FARMEM_WALK_SPILL)
		choose_on_node(step);
	else
		choose_near(step);
	step->found.pages.present = true;
	step->found.pages.chosen = has_victims(step);
}

/* Ends the walk, and returns whether it has victims left. */
static bool walk_extent(struct step *step)
{
	struct farmem_pipeline *pipeline = step->pipeline;
	unsigned int before = farmem_pipeline_gathered(pipeline);
	struct farmem_hand *hand = step->hand;

	if (!step->resumed || step->epoch != atomic_read(&pipeline->att->walker->epoch))
		choose_victims(step);
	farmem_victims_take(pipeline, &step->walk, step->gathering->limit,
			    hand->kind == FARMEM_WALK_SPILL &&
				    hand->streaks.urgency >= FORCING_URGENCY);
	farmem_walk_end_and_unlock(pipeline->att, &step->walk);
	if (farmem_pipeline_gathered(pipeline) > before)
		step->found.pages.present = step->found.pages.chosen = step->found.pages.taken =
			true;
	return has_victims(step);
}

static struct farmem_space *get_space(struct step *step)
{
	struct farmem_attachment *att = step->pipeline->att;
	unsigned long pid = step->at.pid;
	struct farmem_space *space;

	if (step->resumed)
		return farmem_space_get(att, pid);
	space = farmem_space_get_next(att, &pid);
	if (pid != step->at.pid)
		step->at = (struct farmem_position){ pid };
	return space;
}

/* Returns false if the hand has passed the last process. */
static bool take_step(const struct gathering *gathering)
{
	struct step step = { gathering->hand, gathering->pipeline, gathering };
	struct farmem_space *space;

	lockdep_assert_held(&step.hand->lap_lock);
	begin_step(&step);
	space = get_space(&step);
	if (!space)
		return step.resumed;
	end_step(&step, open_extent(&step, space) && walk_extent(&step));
	farmem_space_put(space);
	return true;
}

static bool is_done(const struct gathering *gathering)
{
	return farmem_pipeline_gathered(gathering->pipeline) >= gathering->limit ||
	       READ_ONCE(gathering->hand->laps) - gathering->first_lap >= FARMEM_GATHERING_LAPS;
}

/*
 * A policy that is not concurrent is promised the extents in order. Evictors with different targets
 * would each move the hand past the processes that the other needs.
 */
static bool may_share(struct farmem_hand *hand, struct farmem_pipeline *pipeline)
{
	return READ_ONCE(hand->target) == pipeline->target &&
	       (hand->kind == FARMEM_WALK_SPILL || farmem_policy_is_concurrent(pipeline->att));
}

static bool gather_alone(struct gathering *gathering)
{
	struct farmem_hand *hand = gathering->hand;

	guard(rwsem_write)(&hand->lap_lock);
	WRITE_ONCE(hand->target, gathering->pipeline->target);
	gathering->first_lap = hand->laps;
	while (!is_done(gathering)) {
		if (!take_step(gathering) && !end_lap(gathering->pipeline->att, hand))
			return false;
		cond_resched();
	}
	return true;
}

bool farmem_hand_gather(struct farmem_hand *hand, struct farmem_pipeline *pipeline,
			unsigned int limit, unsigned long wanted)
{
	struct gathering gathering = { hand, pipeline, limit, wanted, READ_ONCE(hand->laps) };

	farmem_policy_update(pipeline->att);
	while (!is_done(&gathering)) {
		bool stepped;
		u64 lap;

		if (!may_share(hand, pipeline))
			return gather_alone(&gathering);
		down_read(&hand->lap_lock);
		lap = hand->laps;
		stepped = take_step(&gathering);
		up_read(&hand->lap_lock);
		if (!stepped && !try_to_end_lap(pipeline->att, hand, lap))
			return false;
		cond_resched();
	}
	return true;
}

void farmem_hand_restrict(struct farmem_hand *hand, unsigned int least_coldness)
{
	hand->least_coldness = least_coldness;
	hand->streaks.urgency = 0;
	/* Those victims were chosen for another excess, so their extent comes again. */
	if (hand->nr_leftovers)
		hand->next = hand->leftovers[0].extent;
	hand->nr_leftovers = 0;
}

bool farmem_hand_is_shut_out(struct farmem_hand *hand)
{
	unsigned long since = READ_ONCE(hand->shut_out_since);

	return since && time_after(jiffies, since + LONG_SHUT_OUT);
}

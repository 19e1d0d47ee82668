// SPDX-License-Identifier: GPL-2.0
/* The two that go round the extents: the evictors' hand, and the scanner. */
#include <string.h>
#include <sys/param.h>

#include "loader/simulate/machine.h"

/* To read a page table costs a scan as much as so many pages do. */
#define SCAN_TABLE_PAGES 32
#define PREPARED_AHEAD 2 /* extents */

static bool any(const __u64 pages[FARMEM_EXTENT_WORDS])
{
	__u64 all = 0;

	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++)
		all |= pages[i];
	return all;
}

static __u64 *part_of_batch(struct machine *machine, uint32_t extent)
{
	struct extent_state *state = &machine->extents[extent];
	struct hand *hand = &machine->hand;

	if (!state->part) {
		hand->batch[hand->nr_parts] = (struct batch_part){ .extent = extent };
		state->part = ++hand->nr_parts;
	}
	return hand->batch[state->part - 1].pages;
}

/*
 * Moves up to @most of @victims to the batch, and returns how many. One that has been used since it
 * was chosen stays, as in the module.
 */
static uint64_t take_victims(struct machine *machine, uint32_t extent, __u64 *victims,
			     uint64_t most)
{
	uint16_t part = machine->extents[extent].part;
	uint64_t taken = 0;

	for (uint32_t i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		uint32_t first = extent * FARMEM_EXTENT_PAGES + i * 64;
		const struct word *word = word_of(machine, first);

		victims[i] &= word->local & ~word->accessed &
			      ~(part ? machine->hand.batch[part - 1].pages[i] : 0);
		for (; victims[i] && taken < most; victims[i] &= victims[i] - 1, taken++) {
			part_of_batch(machine, extent)[i] |= victims[i] & -victims[i];
			page_take(machine, first + __builtin_ctzll(victims[i]));
		}
	}
	return taken;
}

static void evict_batch(struct machine *machine)
{
	struct hand *hand = &machine->hand;
	unsigned int bit;

	for (const struct batch_part *part = hand->batch; part < hand->batch + hand->nr_parts;
	     part++) {
		machine->extents[part->extent].part = 0;
		for (uint32_t i = 0; i < FARMEM_EXTENT_WORDS; i++)
			farmem_for_each_page_in(bit, part->pages[i]) page_evict(
				machine, part->extent * FARMEM_EXTENT_PAGES + i * 64 + bit);
	}
	hand->nr_parts = 0;
}

static void choose_victims(struct machine *machine, uint64_t wanted)
{
	struct shown *shown = machine->shown;
	struct hand *hand = &machine->hand;

	if (hand->extent + PREPARED_AHEAD < machine->layout->nr_extents)
		look_prepare(machine, hand->extent + PREPARED_AHEAD);
	look_begin(machine, hand->extent);
	shown->extent.urgency = hand->streaks.urgency;
	shown->extent.wanted = MIN(wanted, UINT32_MAX);
	if (has_hook(machine, HOOK_EVICT))
		hook_call(machine, HOOK_EVICT, (uintptr_t)&shown->extent);
	else
		farmem_builtin_clock(&shown->bitmaps, hand->streaks.urgency, shown->victims);
	look_end(machine, hand->victims);
	hand->lap.present = true;
	hand->lap.chosen |= any(hand->victims);
}

/* Returns false when more laps are no use. */
static bool end_lap(struct machine *machine)
{
	struct hand *hand = &machine->hand;

	hand->laps++;
	hooks_update_group(machine);
	hook_call(machine, HOOK_LAP_END, 0);
	farmem_streaks_count(&hand->streaks, &hand->lap);
	if (farmem_streaks_blame(&hand->streaks))
		hooks_eject(machine, FARMEM_NO_VICTIM_REASON, sizeof(FARMEM_NO_VICTIM_REASON));
	hand->lap = (struct farmem_lap){ 0 };
	hand->next = 0;
	return !farmem_streaks_give_up(&hand->streaks);
}

/* Returns as end_lap() does. */
static bool gather(struct machine *machine, uint64_t pages, uint64_t wanted)
{
	struct hand *hand = &machine->hand;
	uint64_t first_lap = hand->laps;

	hooks_update_group(machine);
	while (pages && hand->laps - first_lap < FARMEM_GATHERING_LAPS) {
		if (any(hand->victims)) {
			uint64_t taken = take_victims(machine, hand->extent, hand->victims, pages);

			hand->lap.taken |= taken;
			pages -= taken;
			continue;
		}
		while (hand->next < machine->layout->nr_extents &&
		       !machine->extents[hand->next].nr_local)
			hand->next++;
		if (hand->next < machine->layout->nr_extents) {
			hand->extent = hand->next++;
			choose_victims(machine, wanted);
		} else if (!end_lap(machine)) {
			return false;
		}
	}
	return true;
}

void hand_make_room(struct machine *machine, uint64_t pages)
{
	for (bool more = true; more && machine->usage + pages > machine->high;) {
		uint64_t batch = farmem_batch_pages(machine->usage, FARMEM_MAX_BATCH_PAGES);

		/* The module allows no budget that is so small that this matters. */
		batch = MIN(batch, machine->budget / 16 ?: 1);
		more = gather(machine, batch, machine->usage + pages - machine->high);
		evict_batch(machine);
	}
}

uint64_t scanner_due_ns(const struct machine *machine)
{
	const struct scanner *scanner = &machine->scanner;

	if (scanner->interval_ms)
		return scanner->finished_ns +
		       MAX(scanner->interval_ms * NS_PER_MS, scanner->cost_ns * FARMEM_POLICY_REST);
	return scanner->finished_ns + MAX(FARMEM_SCAN_MS * NS_PER_MS << scanner->idle_scans,
					  scanner->cost_ns * FARMEM_DEFAULT_REST);
}

/* Returns its pages, local or far. */
static uint64_t scan_extent(struct machine *machine, uint32_t extent)
{
	struct farmem_extent *shown = &machine->shown->extent;
	__u64 victims[FARMEM_EXTENT_WORDS];
	uint64_t pages;

	look_begin(machine, extent);
	pages = shown->nr_present + shown->nr_far;
	if (pages)
		hook_call(machine, HOOK_SCAN, (uintptr_t)shown);
	look_end(machine, victims);
	take_victims(machine, extent, victims, FARMEM_EXTENT_PAGES);
	evict_batch(machine);
	return pages;
}

void scanner_run(struct machine *machine)
{
	struct scanner *scanner = &machine->scanner;
	struct hand *hand = &machine->hand;
	uint64_t pages = 0;

	/* The hand's victims may be stale after this, so it looks at their extent again. */
	if (any(hand->victims))
		hand->next = hand->extent;
	memset(hand->victims, 0, sizeof(hand->victims));
	hooks_update_group(machine);
	for (uint32_t extent = 0; extent < machine->layout->nr_extents; extent++)
		pages += scan_extent(machine, extent) + SCAN_TABLE_PAGES;
	scanner->scans++;
	hooks_update_group(machine);
	hook_call(machine, HOOK_SCAN_END, 0);
	scanner->finished_ns = sandbox_world.now_ns;
	scanner->cost_ns = pages * SCAN_PAGE_NS;
	scanner->idle_scans = scanner->uses != machine->uses ?
				      0 :
				      MIN(scanner->idle_scans + 1, FARMEM_MAX_IDLE_SCANS);
	scanner->uses = machine->uses;
}

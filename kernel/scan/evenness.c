// SPDX-License-Identifier: GPL-2.0
/*
 * One accessed bit cannot tell whether the parts of a huge page differ in use,
 * so the scanner opens it and watches them for a while. While memory is wanted,
 * all that are in use are watched, and the uneven ones stay open for the policy
 * to pick at. Otherwise a sample is, and each is joined again afterwards.
 */
#include <linux/sched/mm.h>

#include "core/attachment.h"
#include "hooks/huge.h"
#include "scan/look.h"

#define EVEN_PARTS (FARMEM_HUGE_PAGES * 7 / 8)
#define WATCH_TICKS (4 * MSEC_PER_SEC / FARMEM_TICK_MS)
#define SCANS_BETWEEN_WATCHES 128
#define SAMPLE_SHARE 16
#define JOIN_TRIES 8
/* In less, the pages that a program needs at once could keep pushing each other out. */
#define MIN_BUDGET (8 * FARMEM_HUGE_PAGES)

/* @record may be NULL. A node takes only small pages. */
bool farmem_goes_whole(const struct farmem_attachment *att, const struct farmem_record *record)
{
	u32 granularity = READ_ONCE(att->granularity);

	if (granularity == FARMEM_GRANULARITY_AUTO ? !record || !record->evenness.even :
						     granularity != FARMEM_GRANULARITY_2M)
		return false;
	return !farmem_has_tier(&att->tier) && farmem_budget(att) >= MIN_BUDGET;
}

static void begin_watch(struct farmem_attachment *att, struct farmem_evenness *evenness)
{
	bitmap_zero(evenness->used, FARMEM_EXTENT_PAGES);
	evenness->watched = READ_ONCE(att->scanner.count) + 1;
	evenness->since = farmem_now();
	evenness->watching = true;
}

static void end_watch(struct farmem_evenness *evenness)
{
	unsigned int used = bitmap_weight(evenness->used, FARMEM_EXTENT_PAGES);

	evenness->watching = false;
	if (!used)
		return;
	evenness->nr_used = used;
	evenness->even = used >= EVEN_PARTS;
}

/* At each look. An open page that is to move whole is shown to the policy as one. */
void farmem_evenness_note(struct farmem_look *look)
{
	struct farmem_evenness *evenness = &look->record->evenness;
	unsigned long *accessed = (unsigned long *)look->bitmaps.accessed;

	if (evenness->watching && look->huge != FARMEM_HUGE_JOINED) {
		bitmap_or(evenness->used, evenness->used, accessed, FARMEM_EXTENT_PAGES);
		if (bitmap_weight(evenness->used, FARMEM_EXTENT_PAGES) >= EVEN_PARTS)
			end_watch(evenness);
	}
	if (look->huge != FARMEM_HUGE_OPEN || !farmem_goes_whole(look->att, look->record))
		return;
	look->extent.huge = true;
	if (!bitmap_empty(accessed, FARMEM_EXTENT_PAGES))
		bitmap_fill(accessed, FARMEM_EXTENT_PAGES);
}

/*
 * The page has come back whole, and is open. By default it must prove even again,
 * so that a program which now uses little of it does not move all of it twice.
 */
void farmem_evenness_restored(struct farmem_attachment *att, struct farmem_record *record)
{
	struct farmem_evenness *evenness = &record->evenness;

	begin_watch(att, evenness);
	evenness->watching = READ_ONCE(att->granularity) != FARMEM_GRANULARITY_2M;
	evenness->opened = evenness->watching;
	evenness->even = false;
}

void farmem_evenness_begin(struct farmem_attachment *att, struct farmem_huge_tally *tally)
{
	const struct farmem_huge_tally *last = &att->scanner.tally;

	tally->wanted = farmem_room(att) < 2 * farmem_headroom(att) ||
			farmem_policy_evicts_early(att) || farmem_is_controlled(att) || att->survey;
	tally->samples = max(last->intact / SAMPLE_SHARE, 1) - last->watching;
}

static bool is_worth_opening(struct farmem_huge_tally *tally, struct farmem_look *look)
{
	const struct farmem_evenness *evenness = &look->record->evenness;
	struct farmem_attachment *att = look->att;
	bool due = !evenness->watched ||
		   att->scanner.count + 1 - evenness->watched >= SCANS_BETWEEN_WATCHES;

	if (!look->extent.nr_present || !look->extent.nr_accessed ||
	    !bitmap_empty(look->victim_bits, FARMEM_EXTENT_PAGES))
		return false;
	/* Near memory gives up huge mappings only for pages that are in use on the node. */
	if (farmem_has_tier(&att->tier) && !(tally->wanted && att->tier.wanted))
		return false;
	if (tally->wanted &&
	    (READ_ONCE(att->granularity) != FARMEM_GRANULARITY_2M || farmem_has_tier(&att->tier)))
		return due || (!evenness->collapsed && !farmem_goes_whole(att, look->record));
	return due && tally->samples-- > 0;
}

static void judge_joined(struct farmem_huge_tally *tally, struct farmem_look *look)
{
	struct farmem_evenness *evenness = &look->record->evenness;
	unsigned long address = look->extent.address;

	evenness->collapsed |= evenness->opened;
	evenness->opened = evenness->watching = false;
	if (!is_worth_opening(tally, look) ||
	    !farmem_huge_open(vma_lookup(look->space->mm, address), look->pmd, address))
		return;
	evenness->opened = true;
	evenness->collapsed = false;
	begin_watch(look->att, evenness);
}

static bool judge_open(struct farmem_huge_tally *tally, struct farmem_look *look)
{
	struct farmem_evenness *evenness = &look->record->evenness;

	if (evenness->watching || !bitmap_empty(look->victim_bits, FARMEM_EXTENT_PAGES))
		return false;
	if (!tally->wanted || farmem_goes_whole(look->att, look->record))
		return evenness->opened ||
		       READ_ONCE(look->att->granularity) == FARMEM_GRANULARITY_2M;
	begin_watch(look->att, evenness);
	return false;
}

/* For the scanner, after the policy. Returns whether to join the page once the look is left. */
bool farmem_evenness_extent(struct farmem_huge_tally *tally, struct farmem_look *look)
{
	struct farmem_evenness *evenness = &look->record->evenness;
	bool join = false;

	if (evenness->watching && (u16)(farmem_now() - evenness->since) >= WATCH_TICKS)
		end_watch(evenness);
	if (look->huge == FARMEM_HUGE_JOINED)
		judge_joined(tally, look);
	else if (look->huge == FARMEM_HUGE_OPEN)
		join = judge_open(tally, look);
	else
		evenness->opened = false;

	tally->intact += look->huge || look->extent.huge;
	tally->watching += evenness->watching;
	tally->measured += !!evenness->nr_used;
	tally->unused += evenness->nr_used ? FARMEM_HUGE_PAGES - evenness->nr_used : 0;
	return join;
}

/* Outside any look. The record stays, since only the scanner removes any. */
bool farmem_evenness_join(struct farmem_space *space, struct farmem_record *record,
			  unsigned long address)
{
	bool joined;

	if (!mmget_not_zero(space->mm))
		return true;
	joined = farmem_huge_join(space->mm, address);
	record->evenness.opened &= !joined;
	mmput_async(space->mm);
	return joined;
}

/* For the scanner, or once that has stopped: joins the pages that it has left open. */
void farmem_evenness_join_all(struct farmem_space *space)
{
	struct farmem_record *record;
	unsigned long index;
	int tries = JOIN_TRIES;

	xa_for_each(&space->records.extents, index, record) {
		/* A join gives up if it finds a lock taken. */
		while (record->evenness.opened &&
		       !farmem_evenness_join(space, record, index << PMD_SHIFT) && tries-- > 0)
			schedule_timeout_idle(1);
		tries = max(tries, record->evenness.opened ? 0 : JOIN_TRIES);
		cond_resched();
	}
}

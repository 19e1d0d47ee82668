// SPDX-License-Identifier: GPL-2.0
/*
 * One accessed bit cannot tell whether the parts of a huge page differ in use, so the scanner
 * PTE-maps the page and measures its utilisation for a while. While memory is wanted, all huge
 * pages in use are measured, and the uneven ones stay PTE-mapped for the policy to choose parts
 * of. Otherwise only a sample is measured, and each is collapsed again afterwards.
 */
#include <linux/sched/mm.h>

#include "extent/walk.h"
#include "mm/thp.h"

#define EVEN_PARTS (FARMEM_THP_PAGES * 7 / 8)
#define MEASURE_TICKS (4 * MSEC_PER_SEC / FARMEM_TICK_MS)
#define SCANS_BETWEEN_MEASUREMENTS 128
#define COLLAPSE_TRIES 8
/* In a smaller budget, the pages that a program needs at once could keep pushing each other out. */
#define MIN_BUDGET (8 * FARMEM_THP_PAGES)

static bool always_whole(const struct farmem_attachment *att)
{
	return READ_ONCE(att->granularity) == FARMEM_GRANULARITY_2M;
}

bool farmem_goes_whole(const struct farmem_attachment *att, const struct farmem_record *record)
{
	bool measured_even = READ_ONCE(att->granularity) == FARMEM_GRANULARITY_AUTO && record &&
			     record->utilisation.even;

	return (measured_even || always_whole(att)) && !farmem_has_node(att) &&
	       farmem_budget(att) >= MIN_BUDGET;
}

static bool is_measuring(const struct farmem_utilisation *use)
{
	return use->state == FARMEM_THP_MEASURING || use->state == FARMEM_THP_MEASURING_FOREIGN;
}

static bool owes_collapse(const struct farmem_utilisation *use)
{
	return use->state == FARMEM_THP_MEASURING || use->state == FARMEM_THP_PTE_MAPPED;
}

bool farmem_utilisation_owes_collapse(const struct farmem_record *record)
{
	return owes_collapse(&record->utilisation);
}

static void begin_measuring(struct farmem_attachment *att, struct farmem_utilisation *use,
			    bool ours)
{
	bitmap_zero(use->used, FARMEM_EXTENT_PAGES);
	use->scan = READ_ONCE(att->walker->scans) + 1;
	use->since = farmem_now();
	use->state = ours ? FARMEM_THP_MEASURING : FARMEM_THP_MEASURING_FOREIGN;
}

static void end_measuring(struct farmem_utilisation *use)
{
	unsigned int used = bitmap_weight(use->used, FARMEM_EXTENT_PAGES);

	use->state = owes_collapse(use) ? FARMEM_THP_PTE_MAPPED : FARMEM_THP_IDLE;
	if (!used)
		return;
	use->nr_used = used;
	use->even = used >= EVEN_PARTS;
}

/* The page has been collapsed or split, or has left. */
static void owe_nothing(struct farmem_utilisation *use)
{
	if (owes_collapse(use))
		use->state = is_measuring(use) ? FARMEM_THP_MEASURING_FOREIGN : FARMEM_THP_IDLE;
}

void farmem_utilisation_note(struct farmem_walk *walk)
{
	struct farmem_utilisation *use = &walk->record->utilisation;
	unsigned long *accessed = (unsigned long *)walk->bitmaps.accessed;

	lockdep_assert_held(walk->lock);
	if (is_measuring(use) && walk->thp != FARMEM_PMD_MAPPED) {
		bitmap_or(use->used, use->used, accessed, FARMEM_EXTENT_PAGES);
		if (bitmap_weight(use->used, FARMEM_EXTENT_PAGES) >= EVEN_PARTS)
			end_measuring(use);
	}
	if (walk->thp != FARMEM_PTE_MAPPED || !farmem_goes_whole(walk->att, walk->record))
		return;
	walk->extent.huge = true;
	if (!bitmap_empty(accessed, FARMEM_EXTENT_PAGES))
		bitmap_fill(accessed, FARMEM_EXTENT_PAGES);
}

void farmem_utilisation_isolated(struct farmem_record *record)
{
	struct farmem_utilisation *use = &record->utilisation;

	use->state = is_measuring(use) ? FARMEM_THP_MEASURING : FARMEM_THP_PTE_MAPPED;
}

void farmem_utilisation_restored(struct farmem_attachment *att, struct farmem_record *record)
{
	lockdep_assert_in_rcu_read_lock();
	begin_measuring(att, &record->utilisation, true);
	if (always_whole(att))
		record->utilisation.state = FARMEM_THP_IDLE;
	record->utilisation.even = false;
}

static bool is_worth_measuring(struct farmem_thp_tally *tally, struct farmem_walk *walk)
{
	const struct farmem_utilisation *use = &walk->record->utilisation;
	struct farmem_attachment *att = walk->att;
	bool due = !use->scan || att->walker->scans + 1 - use->scan >= SCANS_BETWEEN_MEASUREMENTS;

	if (!walk->extent.nr_present || !walk->extent.nr_accessed ||
	    !bitmap_empty(walk->victim_bits, FARMEM_EXTENT_PAGES))
		return false;
	/* With a node, PTE-map local huge pages only to make room for pages in use on the node. */
	if (farmem_has_node(att) && !(tally->wanted && tally->node_in_use))
		return false;
	if (tally->wanted && (!always_whole(att) || farmem_has_node(att)))
		return due || (use->state != FARMEM_THP_RECOLLAPSED &&
			       !farmem_goes_whole(att, walk->record));
	return due && tally->samples-- > 0;
}

static void judge_pmd_mapped(struct farmem_thp_tally *tally, struct farmem_walk *walk)
{
	struct farmem_utilisation *use = &walk->record->utilisation;
	bool may_collapse;

	if (owes_collapse(use))
		use->state = FARMEM_THP_RECOLLAPSED;
	else if (is_measuring(use))
		use->state = FARMEM_THP_IDLE;
	if (!is_worth_measuring(tally, walk))
		return;
	/* A sample must not cost a program its huge page, but a need for memory may. */
	may_collapse = farmem_thp_may_collapse(&walk->table);
	if ((may_collapse || (tally->wanted && !always_whole(walk->att))) &&
	    farmem_thp_map_by_ptes(&walk->table))
		begin_measuring(walk->att, use, may_collapse);
}

static bool judge_pte_mapped(struct farmem_thp_tally *tally, struct farmem_walk *walk)
{
	struct farmem_utilisation *use = &walk->record->utilisation;

	if (is_measuring(use) || !bitmap_empty(walk->victim_bits, FARMEM_EXTENT_PAGES))
		return false;
	if (!tally->wanted || farmem_goes_whole(walk->att, walk->record))
		return owes_collapse(use) || always_whole(walk->att);
	begin_measuring(walk->att, use, owes_collapse(use));
	return false;
}

bool farmem_utilisation_judge(struct farmem_thp_tally *tally, struct farmem_walk *walk)
{
	struct farmem_utilisation *use = &walk->record->utilisation;
	bool collapse = false;

	lockdep_assert_held(walk->lock);
	if (is_measuring(use) && (u16)(farmem_now() - use->since) >= MEASURE_TICKS)
		end_measuring(use);
	if (walk->thp == FARMEM_PMD_MAPPED)
		judge_pmd_mapped(tally, walk);
	else if (walk->thp == FARMEM_PTE_MAPPED)
		collapse = judge_pte_mapped(tally, walk);
	else
		owe_nothing(use);

	tally->intact += walk->thp || walk->extent.huge;
	tally->measuring += is_measuring(use);
	tally->measured += !!use->nr_used;
	tally->unused += use->nr_used ? FARMEM_THP_PAGES - use->nr_used : 0;
	return collapse;
}

bool farmem_utilisation_collapse(struct farmem_space *space, struct farmem_record *record,
				 unsigned long address)
{
	bool collapsed;

	if (!mmget_not_zero(space->mm))
		return true;
	collapsed = farmem_thp_collapse(space->mm, address);
	if (collapsed)
		owe_nothing(&record->utilisation);
	mmput_async(space->mm);
	return collapsed;
}

void farmem_utilisation_collapse_all(struct farmem_space *space)
{
	struct farmem_record *record;
	unsigned long index;
	int tries = COLLAPSE_TRIES;

	xa_for_each(&space->records.extents, index, record) {
		/* A collapse gives up if it finds a lock taken. */
		while (owes_collapse(&record->utilisation) &&
		       !farmem_utilisation_collapse(space, record, index << PMD_SHIFT) &&
		       tries-- > 0)
			schedule_timeout_idle(1);
		tries = max(tries, owes_collapse(&record->utilisation) ? 0 : COLLAPSE_TRIES);
		cond_resched();
	}
}

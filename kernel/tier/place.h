/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Where a page goes when it leaves memory. The evictors and Linux's own reclaim both try, in order:
 *
 *   1. the first swap-like tier that has room, is well, and wants the page's contents;
 *   2. the machine's own swap, if every tier is full or failing, or if the need is pressing;
 *   3. as a last resort, for a cgroup at memory.high or memory.max, a tier that does not want the
 *      contents; and if no tier is well and has room, one whose writes have been failing.
 *
 * So a page that is refused for its contents alone stays local under --local.
 */
#ifndef FARMEM_PLACE_H
#define FARMEM_PLACE_H

#include "mm/swapout.h"

struct farmem_attachment;

struct farmem_placement {
	struct farmem_attachment *att;
	unsigned int first_tier; /* above 0 for pages that are moving down */
	bool at_limit; /* one of Linux's */
	bool pressing; /* that, or somebody other than our workers wants the memory */
	bool last_resort;
	bool none_well; /* in the last resort: no tier that is well has room */
};

/* One tier, as mm/swapout.h is to see it. */
struct farmem_destination {
	struct farmem_swapout out;
	const struct farmem_placement *placement;
	unsigned int unwanted; /* result: folios that the tier has refused for their contents */
};

/* Where the observer's pages would go. */
struct farmem_survey {
	struct farmem_store *store; /* is offered the samples, and keeps none; NULL for a node */
	struct farmem_backend *backend; /* NULL if @store is the survey's own */
};

/* How a large folio can leave. */
enum farmem_passage {
	FARMEM_NOWHERE,
	FARMEM_IN_PARTS,
	FARMEM_WHOLE,
};

/* These never sleep. */
void farmem_place_turn_to_last_resort(struct farmem_placement *placement);
long farmem_place_room(const struct farmem_placement *placement, struct farmem_swapdev *dev);
long farmem_place_all_room(const struct farmem_placement *placement);
bool farmem_place_overflows(const struct farmem_placement *placement);
bool farmem_place_has_only_last_resort(const struct farmem_placement *placement);
bool farmem_place_is_choosy(const struct farmem_placement *placement);
bool farmem_place_shuns(const struct farmem_placement *placement, struct page *page);
long farmem_other_free_slots(void);

/* These may sleep for as long as it takes to compress some pages. */
enum farmem_passage farmem_place_large(const struct farmem_placement *placement,
				       struct folio *folio);
int farmem_place_cost(struct farmem_attachment *att, struct page *page);
u64 farmem_place_time_read(struct farmem_attachment *att, struct page *page);

struct farmem_destination farmem_place_on(const struct farmem_placement *placement,
					  struct farmem_swapdev *dev);

#endif

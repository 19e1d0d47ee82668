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
	bool at_limit; /* the cgroup is at memory.high or memory.max */
	bool pressing; /* @at_limit, or someone other than farmem's workers wants the memory */
	bool last_resort;
	bool none_well; /* in the last resort: no tier that is well has room */
};

/* One tier, in the form that mm/swapout.h takes. */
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

/**
 * farmem_place_turn_to_last_resort() - move a placement on to step 3
 * @placement: the placement
 *
 * Context: Any context but an interrupt.
 */
void farmem_place_turn_to_last_resort(struct farmem_placement *placement);

/**
 * farmem_place_room() - count the new pages that one tier may be given
 * @placement: the placement
 * @dev: the tier's device, which the caller holds
 *
 * Context: Any context.
 * Return: min(free slots, what the write limit allows), or 0 if the tier's health rules it out.
 */
long farmem_place_room(const struct farmem_placement *placement, struct farmem_swapdev *dev);

/**
 * farmem_place_all_room() - count the new pages that a placement's tiers may be given
 * @placement: the placement
 *
 * Context: Any context but an interrupt.
 * Return: The sum of farmem_place_room() over the swap-like tiers from @placement->first_tier on.
 */
long farmem_place_all_room(const struct farmem_placement *placement);

/**
 * farmem_place_overflows() - test whether a page that no tier took goes to the machine's swap
 * @placement: the placement
 *
 * Context: Any context but an interrupt.
 * Return: True if overflow is allowed and possible, and the need is pressing or no tier has room.
 */
bool farmem_place_overflows(const struct farmem_placement *placement);

/**
 * farmem_place_has_only_last_resort() - test whether a refused page has nowhere else to go
 * @placement: the placement
 *
 * Context: Any context but an interrupt.
 * Return: True if the attachment has one swap-like tier and cannot overflow.
 */
bool farmem_place_has_only_last_resort(const struct farmem_placement *placement);

/**
 * farmem_place_is_choosy() - test whether farmem_place_shuns() is worth calling
 * @placement: the placement
 *
 * Context: Any context but an interrupt.
 * Return: True if some tier remembers the pages it refused, and the cgroup is not at a limit.
 */
bool farmem_place_is_choosy(const struct farmem_placement *placement);

/**
 * farmem_place_shuns() - test whether a page is known to be unwanted
 * @placement: the placement
 * @page: a page that the caller holds
 *
 * Context: Any context but an interrupt.
 * Return: True if some tier has room, and all that do have refused the page. This may be stale.
 */
bool farmem_place_shuns(const struct farmem_placement *placement, struct page *page);

/**
 * farmem_other_free_slots() - count the free slots of the machine's own swap
 *
 * Context: Any context.
 * Return: The count, over all swap devices that are not farmem's.
 */
long farmem_other_free_slots(void);

/**
 * farmem_place_large() - decide how a large folio leaves
 * @placement: the placement
 * @folio: the folio, which may still be mapped
 *
 * Context: May sleep, to compress some of its pages.
 * Return: FARMEM_WHOLE, FARMEM_IN_PARTS if it must be split first, or FARMEM_NOWHERE. The first
 * tier that has room and wants any of the folio decides.
 */
enum farmem_passage farmem_place_large(const struct farmem_placement *placement,
				       struct folio *folio);

/**
 * farmem_place_cost() - find how much RAM a page would still take after it had left
 * @att: the attachment or observer
 * @page: a page that the caller holds
 *
 * Context: May sleep, to compress the page.
 * Return: The bytes, which are 0 if no tier has room, or a negative errno, normally -E2BIG, if
 * every tier with room refuses the page.
 */
int farmem_place_cost(struct farmem_attachment *att, struct page *page);

/**
 * farmem_place_time_read() - time a read of a page from the first tier that has room
 * @att: the attachment or observer
 * @page: a page that the caller holds
 *
 * Context: May sleep, to compress and decompress the page.
 * Return: Nanoseconds, or 0 if the time does not depend on the contents or cannot be measured.
 */
u64 farmem_place_time_read(struct farmem_attachment *att, struct page *page);

/**
 * farmem_place_on() - prepare to swap out to one tier
 * @placement: the placement, which must outlive the result
 * @dev: the tier's device, which the caller holds
 *
 * Context: Any context.
 * Return: The destination, whose member out is for the calls of mm/swapout.h.
 */
struct farmem_destination farmem_place_on(const struct farmem_placement *placement,
					  struct farmem_swapdev *dev);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* Moving far pages from one swap-like backend to another, in the course of a scan. */
#ifndef FARMEM_DESCENT_H
#define FARMEM_DESCENT_H

#include "extent/walk.h"

struct farmem_pipeline;

/* Which pages leave a backend, and for which tiers. */
struct farmem_route {
	u16 idle_ticks; /* those that have been idle for so long, or none for U16_MAX */
	bool unwritten; /* and those whose write failed, and that wait in the swap cache */
	u8 first_tier;
};

/* For one scan. */
struct farmem_descent {
	unsigned long types; /* a bit for each swap type that has a route */
	struct farmem_route routes[FARMEM_SWAPDEV_TYPES];
	u16 least_idle; /* of all routes */
	long time_left; /* in jiffies */
	struct farmem_pipeline *pipeline; /* made for the first page */

	/* The pages of one extent that are to move, all by one route. */
	const struct farmem_route *route;
	DECLARE_BITMAP(chosen, FARMEM_EXTENT_PAGES);
	u16 last_used[FARMEM_EXTENT_PAGES];
};

/* The scan may spend @time jiffies on moving pages. */
void farmem_descent_begin(struct farmem_attachment *att, struct farmem_descent *descent, long time);

/* Chooses the pages to move. The walk is open, and has been read. */
void farmem_descent_choose(struct farmem_descent *descent, struct farmem_walk *walk);

/* Moves the chosen pages, after the walk has ended. Begins and ends the walk again itself. */
void farmem_descent_move(struct farmem_descent *descent, struct farmem_walk *walk);

/* Returns whether it had any page to move. */
bool farmem_descent_end(struct farmem_descent *descent);

#endif

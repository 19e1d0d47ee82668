/* SPDX-License-Identifier: GPL-2.0 */
/* Belady's optimum: the fewest reads with which some number of frames can serve a trace. */
#ifndef FARMEMCTL_OPTIMUM_H
#define FARMEMCTL_OPTIMUM_H

#include <stdbool.h>
#include <stdint.h>

/* 64^6 bits cover any 32-bit time. */
#define OPTIMUM_LEVELS 6

struct optimum {
	uint64_t reads; /* a first use is none */
	uint64_t writes; /* of the same schedule; complete after optimum_end() */

	uint32_t now; /* in uses, from 1 */
	uint32_t nr_pages;
	uint32_t *last_used; /* for each page; 0 for never */
	uint64_t *dirty;
	uint64_t unused_frames;
	/* The times from which the other frames are free. Each level marks the last one's words. */
	uint64_t *free_from[OPTIMUM_LEVELS];
};

/* Pages are numbered below @pages, and there will be at most @uses uses. @frames is at least 1. */
void optimum_begin(struct optimum *optimum, uint32_t pages, uint32_t uses, uint64_t frames);
void optimum_use(struct optimum *optimum, uint32_t page, bool writes);

/* The page is given up, so that its next use is a first one. */
void optimum_forget(struct optimum *optimum, uint32_t page);

/* Frees all but the counts. */
void optimum_end(struct optimum *optimum);

#endif

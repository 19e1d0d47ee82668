/* SPDX-License-Identifier: GPL-2.0 */
/* The pages that a trace names. Knowing them first lets each simulation use plain arrays. */
#ifndef FARMEMCTL_LAYOUT_H
#define FARMEMCTL_LAYOUT_H

#include "common/paging/history.h"
#include "loader/trace/extent_table.h"
#include "loader/trace/trace.h"

#define MAX_TRACE_EVENTS 4000000000U

struct extent {
	uint64_t address;
	uint32_t pid;
	uint32_t nr_pages;
	uint32_t first[FARMEM_EXTENT_WORDS]; /* for each word, how many pages come before it */
	uint64_t pages[FARMEM_EXTENT_WORDS];
};

struct layout {
	struct extent *extents; /* by process, and then by address, as the hand goes round */
	struct extent_table table;
	uint32_t nr_extents;
	uint32_t nr_pages;
	uint64_t nr_accesses;
	uint64_t nr_events;
};

/* Reads the whole trace. layout_free() is due even after a failure. */
int layout_build(struct layout *layout, struct trace *trace);
void layout_free(struct layout *layout);

/* The first extent that ends after @address, or is a later process's; or nr_extents. */
uint32_t layout_seek(const struct layout *layout, uint32_t pid, uint64_t address);

/* A page's place is its extent's index times FARMEM_EXTENT_PAGES, plus its own in that. */
#define NO_PLACE UINT32_MAX

static inline uint32_t layout_place(const struct layout *layout, uint32_t pid, uint64_t address)
{
	uint32_t extent = extent_table_find(&layout->table, pid, address);

	return extent == NO_EXTENT ? NO_PLACE : extent * FARMEM_EXTENT_PAGES + page_index(address);
}

/* Finds the places of up to TRACE_BATCH events. Fails if one is new. */
int layout_locate(const struct layout *layout, const struct event *events, int nr,
		  uint32_t *places);

static inline uint64_t bit_of(uint32_t place)
{
	return 1ULL << place % 64;
}

/* A number below nr_pages, for a page that the trace names. */
static inline uint32_t layout_number(const struct layout *layout, uint32_t place)
{
	const struct extent *extent = &layout->extents[place / FARMEM_EXTENT_PAGES];
	unsigned int word = place / 64 % FARMEM_EXTENT_WORDS;

	return extent->first[word] +
	       __builtin_popcountll(extent->pages[word] & (bit_of(place) - 1));
}

#endif

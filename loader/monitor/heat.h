/* SPDX-License-Identifier: GPL-2.0 */
/* A heat map laid out as rows of cells, for the terminal and for SVG alike. */
#ifndef FARMEMCTL_HEAT_H
#define FARMEMCTL_HEAT_H

#include <stdio.h>

#include "loader/monitor/hotness.h"

#define HEAT_COLUMNS 64
#define HEAT_MAX_ROWS 16
#define HEAT_LEVELS 5

struct heat_cell {
	uint64_t local_pages, far_pages;
	uint64_t node_pages; /* of the far ones */
	uint64_t tier_pages[FARMEM_MAX_BACKENDS]; /* likewise */
	uint64_t idle_page_seconds;
};

/* Neighbouring addresses. What lies between two rows holds no pages. */
struct heat_row {
	uint64_t address;
	int nr_cells;
	struct heat_cell cells[HEAT_COLUMNS];
};

struct heat_process {
	unsigned int pid;
	char name[32];
	const struct extent *extents;
	size_t nr_extents;
	struct heat_cell total;
	uint64_t cell_bytes;
	int nr_rows;
	struct heat_row rows[HEAT_MAX_ROWS];
};

struct heat_map {
	const char *cgroup;
	const char *tiers[FARMEM_MAX_BACKENDS]; /* their backends' names */
	size_t nr_tiers;
	struct heat_process *processes;
	size_t nr_processes;
};

struct heat_level {
	unsigned int below_seconds;
	const char *label;
	char glyph;
	int terminal_colour;
	const char *svg_colour;
};

extern const struct heat_level heat_levels[HEAT_LEVELS];

/* Borrows @extents, as hotness_read() sorts them. @map->processes is the caller's to free. */
void heat_lay_out(struct heat_map *map, const struct extent *extents, size_t nr);

uint64_t heat_pages(const struct heat_cell *cell);
uint64_t heat_idle_seconds(const struct heat_cell *cell);
const struct heat_level *heat_level_of(const struct heat_cell *cell);

/* A line about the process, for the caller to escape and free. */
char *heat_title(const struct heat_map *map, const struct heat_process *process);

void heat_draw_svg(FILE *out, const struct heat_map *map);

#endif

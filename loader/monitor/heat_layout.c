// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <limits.h>
#include <string.h>

#include "common/size.h"
#include "loader/base/util.h"
#include "loader/monitor/heat.h"

const struct heat_level heat_levels[HEAT_LEVELS] = {
	{ 2, "under 2 s", '#', 196, "#d7301f" },    { 10, "under 10 s", '*', 208, "#fc8d59" },
	{ 60, "under 1 min", '+', 220, "#fee08b" }, { 600, "under 10 min", '-', 75, "#91bfdb" },
	{ UINT_MAX, "longer", '.', 27, "#4575b4" },
};

uint64_t heat_pages(const struct heat_cell *cell)
{
	return cell->local_pages + cell->far_pages;
}

uint64_t heat_idle_seconds(const struct heat_cell *cell)
{
	return cell->idle_page_seconds / (heat_pages(cell) ?: 1);
}

const struct heat_level *heat_level_of(const struct heat_cell *cell)
{
	int level = 0;

	while (level < HEAT_LEVELS - 1 &&
	       heat_idle_seconds(cell) >= heat_levels[level].below_seconds)
		level++;
	return &heat_levels[level];
}

char *heat_title(const struct heat_map *map, const struct heat_process *process)
{
	char *title = format_text("%u %s: %s local, %s far", process->pid, process->name,
				  size_text(process->total.local_pages * PAGE_BYTES),
				  size_text(process->total.far_pages * PAGE_BYTES));

	for (size_t i = 0; map->nr_tiers > 1 && i < map->nr_tiers; i++)
		text_append(&title, "%s%s on %s%s", i ? ", " : " (",
			    size_text(process->total.tier_pages[i] * PAGE_BYTES), map->tiers[i],
			    i + 1 == map->nr_tiers ? ")" : "");
	if (map->nr_tiers <= 1 && process->total.node_pages)
		text_append(&title, " (%s on the node)",
			    size_text(process->total.node_pages * PAGE_BYTES));
	text_append(&title, "; a cell is %s", size_text(process->cell_bytes));
	return title;
}

static void add_to_cell(struct heat_cell *cell, const struct extent *extent)
{
	const struct farmem_hotness *heat = &extent->heat;

	for (int i = 0; i < FARMEM_MAX_BACKENDS; i++)
		cell->tier_pages[i] += extent->tier_pages[i];
	cell->local_pages += heat->local_pages;
	cell->far_pages += heat->far_pages;
	cell->node_pages += heat->node_pages;
	cell->idle_page_seconds +=
		((uint64_t)heat->local_pages + heat->far_pages) * heat->idle_seconds;
}

/* Returns false if that takes too many rows at the present scale. */
static bool fill_rows(struct heat_process *process)
{
	struct heat_row *row = NULL;

	process->nr_rows = 0;
	for (size_t i = 0; i < process->nr_extents; i++) {
		uint64_t address = process->extents[i].key.address;

		if (!row || (address - row->address) / process->cell_bytes >= HEAT_COLUMNS) {
			if (process->nr_rows == HEAT_MAX_ROWS)
				return false;
			row = &process->rows[process->nr_rows++];
			*row = (struct heat_row){ .address =
							  address - address % process->cell_bytes };
		}
		row->nr_cells = (int)((address - row->address) / process->cell_bytes) + 1;
		add_to_cell(&row->cells[row->nr_cells - 1], &process->extents[i]);
	}
	return true;
}

static void lay_out_process(struct heat_process *process, const struct extent *extents, size_t nr)
{
	char *comm __free = format_text("/proc/%u/comm", extents->key.pid);

	process->pid = extents->key.pid;
	process->extents = extents;
	process->nr_extents = nr;
	if (read_line(AT_FDCWD, comm, process->name, sizeof(process->name)))
		strcpy(process->name, "?");
	for (size_t i = 0; i < nr; i++)
		add_to_cell(&process->total, &extents[i]);
	for (process->cell_bytes = EXTENT_BYTES; !fill_rows(process);)
		process->cell_bytes *= 2;
}

static size_t count_same_process(const struct extent *extents, size_t nr)
{
	size_t count = 1;

	while (count < nr && extents[count].key.pid == extents->key.pid)
		count++;
	return count;
}

void heat_lay_out(struct heat_map *map, const struct extent *extents, size_t nr)
{
	size_t first, count;

	map->nr_processes = 0;
	for (first = 0; first < nr; first += count_same_process(extents + first, nr - first))
		map->nr_processes++;
	map->processes = allocated(calloc(map->nr_processes + 1, sizeof(*map->processes)));

	first = 0;
	for (size_t i = 0; i < map->nr_processes; i++, first += count) {
		count = count_same_process(extents + first, nr - first);
		lay_out_process(&map->processes[i], extents + first, count);
	}
}

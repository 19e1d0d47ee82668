// SPDX-License-Identifier: GPL-2.0
#include "loader/monitor/heat.h"

#include <string.h>

#include "loader/backends/backend.h"
#include "loader/backends/tiers.h"
#include "loader/base/report.h"
#include "loader/base/text.h"
#include "loader/cli/commands.h"
#include "loader/system/cgroup.h"
#include "loader/system/control.h"

static void print_glyph(const struct heat_level *level)
{
	if (isatty(STDOUT_FILENO) && !getenv("NO_COLOR"))
		printf("\033[30;48;5;%dm%c\033[m", level->terminal_colour, level->glyph);
	else
		putchar(level->glyph);
}

/* Tiers are counted from 1, and then from 'a'. */
static char tier_glyph(size_t tier)
{
	return "123456789abcdefg"[tier];
}

static char tier_of(const struct heat_map *map, const struct heat_cell *cell)
{
	if (!heat_pages(cell))
		return ' ';
	if (cell->far_pages * 10 <= heat_pages(cell))
		return 'L';
	if (cell->node_pages * 10 >= heat_pages(cell) * 9)
		return 'N';
	for (size_t i = 0; map->nr_tiers > 1 && i < map->nr_tiers; i++)
		if (cell->tier_pages[i] * 10 >= heat_pages(cell) * 9)
			return tier_glyph(i);
	return (cell->local_pages + cell->node_pages) * 10 <= heat_pages(cell) ? 'F' : 'm';
}

static void print_row(const struct heat_map *map, const struct heat_row *row)
{
	printf("  %012llx ", (unsigned long long)row->address);
	for (int i = 0; i < row->nr_cells; i++) {
		if (heat_pages(&row->cells[i]))
			print_glyph(heat_level_of(&row->cells[i]));
		else
			putchar(' ');
	}
	printf("\n  %12s ", "");
	for (int i = 0; i < row->nr_cells; i++)
		putchar(tier_of(map, &row->cells[i]));
	putchar('\n');
}

static void print_map(const struct heat_map *map)
{
	text_print(stdout, map->cgroup, TEXT_TERMINAL);
	puts(map->nr_processes ? "" : " has no process with memory to show.");
	for (size_t i = 0; i < map->nr_processes; i++) {
		const struct heat_process *process = &map->processes[i];
		char *title __free = heat_title(map, process);

		putchar('\n');
		text_print(stdout, title, TEXT_TERMINAL);
		putchar('\n');
		for (int row = 0; row < process->nr_rows; row++)
			print_row(map, &process->rows[row]);
	}
	fputs("\nIdle for:", stdout);
	for (int i = 0; i < HEAT_LEVELS; i++) {
		fputs("  ", stdout);
		print_glyph(&heat_levels[i]);
		printf(" %s", heat_levels[i].label);
	}
	fputs("\nBelow it:  L local  m mixed  N on a node  F far", stdout);
	for (size_t i = 0; map->nr_tiers > 1 && i < map->nr_tiers; i++)
		printf("  %c on %s", tier_glyph(i), map->tiers[i]);
	putchar('\n');
}

static json_t *describe_extent(const struct heat_map *map, const struct extent *extent)
{
	json_t *object = json_object(), *tiers = json_object();

	set_number(object, "address", extent->key.address);
	set_number(object, "local_pages", extent->heat.local_pages);
	set_number(object, "far_pages", extent->heat.far_pages);
	set_number(object, "node_pages", extent->heat.node_pages);
	for (size_t i = 0; i < map->nr_tiers; i++)
		set_number(tiers, map->tiers[i], extent->tier_pages[i]);
	json_object_set_new(object, "tier_pages", tiers);
	set_number(object, "accessed_pages", extent->heat.accessed_pages);
	set_number(object, "idle_seconds", extent->heat.idle_seconds);
	return object;
}

static json_t *describe_process(const struct heat_map *map, const struct heat_process *process)
{
	json_t *object = json_object(), *extents = json_array(), *tiers = json_object();

	set_number(object, "pid", process->pid);
	set_text(object, "name", process->name);
	set_number(object, "local_bytes", process->total.local_pages * PAGE_BYTES);
	set_number(object, "far_bytes", process->total.far_pages * PAGE_BYTES);
	set_number(object, "node_bytes", process->total.node_pages * PAGE_BYTES);
	for (size_t i = 0; i < map->nr_tiers; i++)
		set_number(tiers, map->tiers[i], process->total.tier_pages[i] * PAGE_BYTES);
	json_object_set_new(object, "tier_bytes", tiers);
	for (size_t i = 0; i < process->nr_extents; i++)
		json_array_append_new(extents, describe_extent(map, &process->extents[i]));
	json_object_set_new(object, "extents", extents);
	return object;
}

static json_t *describe_map(const struct heat_map *map)
{
	json_t *processes = json_array();

	for (size_t i = 0; i < map->nr_processes; i++)
		json_array_append_new(processes, describe_process(map, &map->processes[i]));
	return json_pack("{so,so}", "cgroup", json_text(map->cgroup), "processes", processes);
}

static int write_svg(const char *path, const struct heat_map *map)
{
	FILE *out = fopen(path, "we");
	bool lost;

	if (!out)
		return fail("cannot write %s: %m", path);
	heat_draw_svg(out, map);
	lost = ferror(out);
	return fclose(out) || lost ? fail("cannot write %s: %m", path) : 0;
}

static int show(const struct heat_map *map, const char *svg)
{
	if (svg && !strcmp(svg, "-")) {
		if (json_output)
			return fail_usage(
				"SVG and JSON cannot share the output; give --svg a file");
		heat_draw_svg(stdout, map);
		return 0;
	}
	if (svg && write_svg(svg, map))
		return -1;
	if (json_output)
		return report(describe_map(map), NULL);
	if (!svg)
		print_map(map);
	return 0;
}

/* The hotness map does not tell one swap-like backend from another, so the module is asked. */
static int find_tiers(struct heat_map *map, const struct farmem_status *status, const json_t *tiers,
		      struct extent *extents, size_t nr)
{
	struct farmem_backend_info infos[FARMEM_MAX_BACKENDS];

	for (map->nr_tiers = 0; map->nr_tiers < json_array_size(tiers); map->nr_tiers++) {
		map->tiers[map->nr_tiers] =
			get_text(json_array_get(tiers, map->nr_tiers), "backend");
		if (backend_find(map->tiers[map->nr_tiers], &infos[map->nr_tiers]))
			return -1;
	}
	for (struct extent *extent = extents; map->nr_tiers && extent < extents + nr; extent++) {
		struct farmem_places places = { .cgroup_id = status->cgroup_id,
						.extent = extent->key };
		int err = extent->heat.far_pages > extent->heat.node_pages ?
				  control_call(FARMEM_IOC_PLACES, &places) :
				  0;

		if (err)
			return fail("cannot find the tiers of %s: %s", status->path,
				    strerror(-err));
		for (size_t i = 0; i < map->nr_tiers; i++)
			extent->tier_pages[i] = infos[i].kind == FARMEM_STORE_NODE ?
							extent->heat.node_pages :
							places.pages[infos[i].index];
	}
	return 0;
}

int heat_command(const struct args *args)
{
	struct extent *extents __free = NULL;
	json_auto_t *figures = json_object();
	struct farmem_status status;
	struct heat_map map = { .cgroup = status.path };
	size_t nr;
	int err;

	if (cgroup_status(args->words[0], FARMEM_STATUS_SCAN, &status) ||
	    hotness_read(status.cgroup_id, &extents, &nr))
		return -1;
	tiers_describe(&status, figures);
	if (find_tiers(&map, &status, json_object_get(figures, "tiers"), extents, nr))
		return -1;
	heat_lay_out(&map, extents, nr);
	err = show(&map, args->svg);
	free(map.processes);
	return err;
}

// SPDX-License-Identifier: GPL-2.0
#include "heat.h"

#include <string.h>

#include "cgroup.h"
#include "commands.h"
#include "report.h"
#include "text.h"

static void print_glyph(const struct heat_level *level)
{
	if (isatty(STDOUT_FILENO) && !getenv("NO_COLOR"))
		printf("\033[30;48;5;%dm%c\033[m", level->terminal_colour, level->glyph);
	else
		putchar(level->glyph);
}

static char tier_of(const struct heat_cell *cell)
{
	if (!heat_pages(cell))
		return ' ';
	if (cell->far_pages * 10 <= heat_pages(cell))
		return 'L';
	if (cell->node_pages * 10 >= heat_pages(cell) * 9)
		return 'N';
	return (cell->local_pages + cell->node_pages) * 10 <= heat_pages(cell) ? 'F' : 'm';
}

static void print_row(const struct heat_row *row)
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
		putchar(tier_of(&row->cells[i]));
	putchar('\n');
}

static void print_map(const struct heat_map *map)
{
	text_print(stdout, map->cgroup, TEXT_TERMINAL);
	puts(map->nr_processes ? "" : " has no process with memory to show.");
	for (size_t i = 0; i < map->nr_processes; i++) {
		const struct heat_process *process = &map->processes[i];
		char *title __free = heat_title(process);

		putchar('\n');
		text_print(stdout, title, TEXT_TERMINAL);
		putchar('\n');
		for (int row = 0; row < process->nr_rows; row++)
			print_row(&process->rows[row]);
	}
	fputs("\nIdle for:", stdout);
	for (int i = 0; i < HEAT_LEVELS; i++) {
		fputs("  ", stdout);
		print_glyph(&heat_levels[i]);
		printf(" %s", heat_levels[i].label);
	}
	puts("\nBelow it:  L local  m mixed  N on a node  F far");
}

static json_t *describe_extent(const struct extent *extent)
{
	json_t *object = json_object();

	set_number(object, "address", extent->key.address);
	set_number(object, "local_pages", extent->heat.local_pages);
	set_number(object, "far_pages", extent->heat.far_pages);
	set_number(object, "node_pages", extent->heat.node_pages);
	set_number(object, "accessed_pages", extent->heat.accessed_pages);
	set_number(object, "idle_seconds", extent->heat.idle_seconds);
	return object;
}

static json_t *describe_process(const struct heat_process *process)
{
	json_t *object = json_object(), *extents = json_array();

	set_number(object, "pid", process->pid);
	set_text(object, "name", process->name);
	set_number(object, "local_bytes", process->total.local_pages * PAGE_BYTES);
	set_number(object, "far_bytes", process->total.far_pages * PAGE_BYTES);
	set_number(object, "node_bytes", process->total.node_pages * PAGE_BYTES);
	for (size_t i = 0; i < process->nr_extents; i++)
		json_array_append_new(extents, describe_extent(&process->extents[i]));
	json_object_set_new(object, "extents", extents);
	return object;
}

static json_t *describe_map(const struct heat_map *map)
{
	json_t *processes = json_array();

	for (size_t i = 0; i < map->nr_processes; i++)
		json_array_append_new(processes, describe_process(&map->processes[i]));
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

int heat_command(const struct args *args)
{
	struct extent *extents __free = NULL;
	struct farmem_status status;
	struct heat_map map = { .cgroup = status.path };
	size_t nr;
	int err;

	if (cgroup_status(args->words[0], FARMEM_STATUS_SCAN, &status) ||
	    hotness_read(status.cgroup_id, &extents, &nr))
		return -1;
	heat_lay_out(&map, extents, nr);
	err = show(&map, args->svg);
	free(map.processes);
	return err;
}

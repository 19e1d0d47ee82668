// SPDX-License-Identifier: GPL-2.0
#include "common/size.h"
#include "loader/base/text.h"
#include "loader/base/util.h"
#include "loader/monitor/heat.h"

#define MARGIN 16
#define LINE 24
#define ADDRESS_WIDTH 110
#define CELL_WIDTH 12
#define HEAT_HEIGHT 16
#define TIER_HEIGHT 6
#define ROW_HEIGHT (HEAT_HEIGHT + TIER_HEIGHT + 6)
#define WIDTH (2 * MARGIN + ADDRESS_WIDTH + HEAT_COLUMNS * CELL_WIDTH)
#define KEY_WIDTH 120

#define LOCAL_COLOUR "#d9d9d9"
#define NODE_COLOUR "#41ab5d"
#define FAR_COLOUR "#252525"

static void draw_text(FILE *out, int x, int y, const char *text, bool bold)
{
	fprintf(out, "<text x=\"%d\" y=\"%d\"%s>", x, y + 12, bold ? " font-weight=\"bold\"" : "");
	text_print(out, text, TEXT_XML);
	fputs("</text>\n", out);
}

static void draw_box(FILE *out, int x, int y, double share, int height, const char *colour)
{
	fprintf(out, "<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"%d\" fill=\"%s\"/>", x, y,
		share * (CELL_WIDTH - 1), height, colour);
}

static void draw_cell(FILE *out, int x, int y, uint64_t address, const struct heat_cell *cell)
{
	fprintf(out, "<g><title>%#llx: %s local, %s far, idle %llu s</title>",
		(unsigned long long)address, size_text(cell->local_pages * PAGE_BYTES),
		size_text(cell->far_pages * PAGE_BYTES),
		(unsigned long long)heat_idle_seconds(cell));
	draw_box(out, x, y, 1, HEAT_HEIGHT, heat_level_of(cell)->svg_colour);
	y += HEAT_HEIGHT + 1;
	draw_box(out, x, y, 1, TIER_HEIGHT, LOCAL_COLOUR);
	if (cell->far_pages)
		draw_box(out, x, y, (double)cell->far_pages / (double)heat_pages(cell), TIER_HEIGHT,
			 FAR_COLOUR);
	if (cell->node_pages)
		draw_box(out, x, y, (double)cell->node_pages / (double)heat_pages(cell),
			 TIER_HEIGHT, NODE_COLOUR);
	fputs("</g>\n", out);
}

static int process_height(const struct heat_process *process)
{
	return LINE + process->nr_rows * ROW_HEIGHT + MARGIN / 2;
}

static void draw_process(FILE *out, int y, const struct heat_map *map,
			 const struct heat_process *process)
{
	char *title __free = heat_title(map, process);

	draw_text(out, MARGIN, y, title, false);
	y += LINE;
	for (int i = 0; i < process->nr_rows; i++, y += ROW_HEIGHT) {
		const struct heat_row *row = &process->rows[i];
		char *address __free = format_text("%012llx", (unsigned long long)row->address);

		draw_text(out, MARGIN, y, address, false);
		for (int column = 0; column < row->nr_cells; column++)
			if (heat_pages(&row->cells[column]))
				draw_cell(out, MARGIN + ADDRESS_WIDTH + column * CELL_WIDTH, y,
					  row->address + column * process->cell_bytes,
					  &row->cells[column]);
	}
}

static void draw_key(FILE *out, int place, int y, const char *colour, const char *label)
{
	int x = MARGIN + ADDRESS_WIDTH + place * KEY_WIDTH;

	draw_box(out, x, y, 1, HEAT_HEIGHT, colour);
	draw_text(out, x + CELL_WIDTH + 4, y, label, false);
}

static void draw_legend(FILE *out, int y)
{
	draw_text(out, MARGIN, y, "idle for", false);
	for (int i = 0; i < HEAT_LEVELS; i++)
		draw_key(out, i, y, heat_levels[i].svg_colour, heat_levels[i].label);
	draw_text(out, MARGIN, y + LINE, "strip below", false);
	draw_key(out, 0, y + LINE, LOCAL_COLOUR, "local");
	draw_key(out, 1, y + LINE, FAR_COLOUR, "far");
	draw_key(out, 2, y + LINE, NODE_COLOUR, "on a node");
}

void heat_draw_svg(FILE *out, const struct heat_map *map)
{
	int y = MARGIN + LINE, height = y + 2 * LINE + MARGIN;

	for (size_t i = 0; i < map->nr_processes; i++)
		height += process_height(&map->processes[i]);
	fprintf(out,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
		"viewBox=\"0 0 %d %d\" font-family=\"monospace\" font-size=\"12\">\n"
		"<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n",
		WIDTH, height, WIDTH, height);
	draw_text(out, MARGIN, MARGIN, map->cgroup, true);
	for (size_t i = 0; i < map->nr_processes; i++) {
		draw_process(out, y, map, &map->processes[i]);
		y += process_height(&map->processes[i]);
	}
	draw_legend(out, y);
	fputs("</svg>\n", out);
}

// SPDX-License-Identifier: GPL-2.0
#include "loader/simulate/chart.h"

#include <sys/param.h>

#include "common/size.h"
#include "loader/base/text.h"
#include "loader/base/util.h"

#define MARGIN 16
#define LINE 20
#define LABEL_WIDTH 64
#define PLOT_WIDTH 280
#define PLOT_HEIGHT 240
#define PLOT_TOP (MARGIN + 2 * LINE + 8)
#define PANEL_WIDTH (LABEL_WIDTH + PLOT_WIDTH + 2 * MARGIN)
#define KEY_WIDTH 220
#define KEY_COLUMNS 5
#define TICKS 4

static const struct {
	const char *key;
	const char *title;
} panels[] = {
	{ "faults", "faults" },
	{ "read_pages", "pages read" },
	{ "written_pages", "pages written" },
};

/* Okabe and Ito's, which the colour-blind can tell apart. Dashes tell apart those that repeat. */
static const char *const colours[] = { "#0072b2", "#d55e00", "#009e73", "#cc79a7",
				       "#e69f00", "#56b4e9", "#999999" };
static const char *const dashes[] = { "none", "8 3", "2 3" };

struct plot {
	FILE *out;
	const char *key;
	double left;
	double most_bytes, most_count;
};

static void draw_text(FILE *out, double x, double y, const char *anchor, const char *text)
{
	fprintf(out, "<text x=\"%.1f\" y=\"%.1f\" text-anchor=\"%s\">", x, y, anchor);
	text_print(out, text, TEXT_XML);
	fputs("</text>\n", out);
}

static const char *colour_of(const json_t *results, size_t i)
{
	return i + 1 == json_array_size(results) ? "black" : colours[i % ARRAY_SIZE(colours)];
}

static void begin_line(FILE *out, const json_t *results, size_t i)
{
	fprintf(out,
		"<polyline fill=\"none\" stroke-width=\"2\" stroke=\"%s\" stroke-dasharray=\"%s\" "
		"points=\"",
		colour_of(results, i),
		i + 1 == json_array_size(results) ?
			"4 4" :
			dashes[i / ARRAY_SIZE(colours) % ARRAY_SIZE(dashes)]);
}

static double x_of(const struct plot *plot, double bytes)
{
	return plot->left + bytes / plot->most_bytes * PLOT_WIDTH;
}

static double y_of(const struct plot *plot, double count)
{
	return PLOT_TOP + PLOT_HEIGHT - count / plot->most_count * PLOT_HEIGHT;
}

/* The least of 1, 2, 3 or 5 times a power of ten with which TICKS steps reach @most. */
static uint64_t round_step(uint64_t most)
{
	for (uint64_t power = 1;; power *= 10)
		for (uint64_t digit = 1; digit <= 5; digit += 1 + (digit == 3))
			if (digit * power * TICKS >= most)
				return digit * power;
}

static void choose_scales(struct plot *plot, const json_t *results)
{
	uint64_t bytes = 0, count = 0;
	json_t *result, *point;
	size_t i, j;

	json_array_foreach(results, i, result) {
		json_array_foreach(json_object_get(result, "curve"), j, point) {
			bytes = MAX(bytes, get_number(point, "local_bytes"));
			count = MAX(count, get_number(point, plot->key));
		}
	}
	plot->most_bytes = (double)bytes;
	plot->most_count = (double)(round_step(count) * TICKS);
}

static void draw_axes(const struct plot *plot)
{
	for (int tick = 0; tick <= TICKS; tick++) {
		double count = plot->most_count * tick / TICKS,
		       bytes = plot->most_bytes * tick / TICKS;
		char *label __free = count >= 1e6 ? format_text("%gM", count / 1e6) :
				     count >= 1e3 ? format_text("%gk", count / 1e3) :
						    format_text("%g", count);

		fprintf(plot->out, "<path d=\"M%.1f %.1fh%dM%.1f %dv4\" stroke=\"#d9d9d9\"/>\n",
			plot->left, y_of(plot, count), PLOT_WIDTH, x_of(plot, bytes),
			PLOT_TOP + PLOT_HEIGHT);
		draw_text(plot->out, plot->left - 6, y_of(plot, count) + 4, "end", label);
		draw_text(plot->out, x_of(plot, bytes), PLOT_TOP + PLOT_HEIGHT + LINE, "middle",
			  size_text((uint64_t)bytes));
	}
	draw_text(plot->out, plot->left + PLOT_WIDTH / 2.0, PLOT_TOP + PLOT_HEIGHT + 2 * LINE,
		  "middle", "local memory");
}

static void draw_curve(const struct plot *plot, const json_t *results, size_t i)
{
	const json_t *result = json_array_get(results, i),
		     *curve = json_object_get(result, "curve");
	json_t *point;
	size_t j;

	begin_line(plot->out, results, i);
	json_array_foreach(curve, j, point)
		fprintf(plot->out, "%.1f,%.1f ",
			x_of(plot, (double)get_number(point, "local_bytes")),
			y_of(plot, (double)get_number(point, plot->key)));
	fputs("\"/>\n", plot->out);
	json_array_foreach(curve, j, point) {
		uint64_t bytes = get_number(point, "local_bytes"),
			 count = get_number(point, plot->key);

		fprintf(plot->out, "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"2.5\" fill=\"%s\"><title>",
			x_of(plot, (double)bytes), y_of(plot, (double)count),
			colour_of(results, i));
		text_print(plot->out, get_text(result, "policy"), TEXT_XML);
		fprintf(plot->out, " at %s: %lu</title></circle>\n", size_text(bytes), count);
	}
}

static void draw_key(FILE *out, int top, const json_t *results, size_t i)
{
	int x = MARGIN + (int)(i % KEY_COLUMNS) * KEY_WIDTH,
	    y = top + (int)(i / KEY_COLUMNS) * LINE;

	begin_line(out, results, i);
	fprintf(out, "%d,%d %d,%d\"/>\n", x, y - 4, x + 28, y - 4);
	draw_text(out, x + 34, y, "start", get_text(json_array_get(results, i), "policy"));
}

void chart_draw(FILE *out, const char *title, const json_t *results)
{
	size_t nr = json_array_size(results);
	int key_top = PLOT_TOP + PLOT_HEIGHT + 4 * LINE;
	int width = ARRAY_SIZE(panels) * PANEL_WIDTH + MARGIN;
	int height = key_top + (int)howmany(nr, KEY_COLUMNS) * LINE;

	fprintf(out,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
		"viewBox=\"0 0 %d %d\" font-family=\"sans-serif\" font-size=\"12\">\n"
		"<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n",
		width, height, width, height);
	draw_text(out, MARGIN, MARGIN + 8, "start", title);
	for (size_t panel = 0; panel < ARRAY_SIZE(panels); panel++) {
		struct plot plot = { .out = out,
				     .key = panels[panel].key,
				     .left = LABEL_WIDTH + (double)panel * PANEL_WIDTH };

		choose_scales(&plot, results);
		draw_text(out, plot.left + PLOT_WIDTH / 2.0, PLOT_TOP - 10, "middle",
			  panels[panel].title);
		draw_axes(&plot);
		for (size_t i = 0; i < nr; i++)
			draw_curve(&plot, results, i);
	}
	for (size_t i = 0; i < nr; i++)
		draw_key(out, key_top, results, i);
	fputs("</svg>\n", out);
}

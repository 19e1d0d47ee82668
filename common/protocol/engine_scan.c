// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Runs a plug-in over several arrays side by side, where they lie if the storage allows. */
#include <stdlib.h>
#include <string.h>

#include "engine.h"

#define ALIGNMENT 16U
#define PIECE_BYTES (60U << 10) /* of all columns; the rest of the scratch is for padding */

_Static_assert(PIECE_BYTES + WIRE_MAX_COLUMNS * ALIGNMENT <= sizeof(((struct engine *)0)->scratch),
	       "a piece does not fit");

struct scan {
	struct farmem_scan public;
	struct farmem_column columns[WIRE_MAX_COLUMNS];
	uint64_t addresses[WIRE_MAX_COLUMNS];
	uint64_t row_bytes;
};

static size_t padded(size_t size)
{
	return (size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
}

static enum wire_outcome read_columns(struct engine *engine, const struct operation *op,
				      struct scan *scan)
{
	enum wire_outcome outcome = WIRE_DONE;
	struct wire_column column;

	for (size_t i = 0; i < op->variant; i++) {
		uint32_t width;

		memcpy(&column, op->payload + WIRE_PLUGIN_LEN + i * sizeof(column), sizeof(column));
		if (column.reserved)
			return WIRE_UNKNOWN;
		width = le32toh(column.width);
		scan->addresses[i] = le64toh(column.address);
		scan->columns[i].element_size = width;
		scan->row_bytes += width;
		if (!width || scan->addresses[i] % (1U << __builtin_ctz(width | ALIGNMENT)))
			return WIRE_INVALID;
	}
	if (!scan->row_bytes || scan->row_bytes > WIRE_MAX_ROW || !op->count ||
	    scan->row_bytes * op->count > WIRE_MAX_SCAN)
		return WIRE_INVALID;
	for (size_t i = 0; !outcome && i < op->variant; i++)
		outcome = engine_check(engine, scan->addresses[i],
				       op->count * scan->columns[i].element_size);
	return outcome;
}

static enum wire_outcome scan_piece(struct engine *engine, const struct farmem_plugin *plugin,
				    struct scan *scan)
{
	unsigned char *spare = engine->scratch;

	for (size_t i = 0; i < scan->public.nr_columns; i++) {
		size_t size = scan->public.count * scan->columns[i].element_size;
		enum wire_outcome outcome = engine_view(engine, scan->addresses[i], size, spare,
							&scan->columns[i].elements);

		if (outcome)
			return outcome;
		scan->addresses[i] += size;
		spare += padded(size);
	}
	return plugin->scan(&scan->public) ? WIRE_DECLINED : WIRE_DONE;
}

/* The request and the result are copied, since neither is aligned in its batch. */
static enum wire_outcome scan_rows(struct engine *engine, const struct operation *op,
				   const struct farmem_plugin *plugin, struct scan *scan)
{
	size_t size = scan->public.request_size, piece = PIECE_BYTES / scan->row_bytes;
	unsigned char *copies = calloc(1, padded(size) + op->width + 1);
	enum wire_outcome outcome = WIRE_DONE;

	if (!copies)
		return WIRE_OVER_LIMIT;
	scan->public.request = memcpy(copies, op->payload + op->payload_size - size, size);
	scan->public.result = copies + padded(size);
	for (size_t left = op->count; !outcome && left; left -= scan->public.count) {
		scan->public.count = left < piece ? left : piece;
		outcome = scan_piece(engine, plugin, scan);
	}
	memcpy(op->result, scan->public.result, op->width);
	free(copies);
	return outcome;
}

enum wire_outcome engine_scan(struct engine *engine, const struct operation *op)
{
	size_t head = WIRE_PLUGIN_LEN + op->variant * sizeof(struct wire_column);
	struct scan scan = { .public = {
				     .size = sizeof(scan.public),
				     .columns = scan.columns,
				     .nr_columns = op->variant,
				     .request_size = op->payload_size - head,
				     .result_size = op->width,
			     } };
	const struct farmem_plugin *plugin;

	if (op->variant > WIRE_MAX_COLUMNS || op->payload_size < head || !engine_names_plugin(op))
		return WIRE_INVALID;
	plugin = plugins_find(engine->plugins, (const char *)op->payload);
	if (!plugin || !plugin_has(plugin, scan))
		return WIRE_ABSENT;
	return read_columns(engine, op, &scan) ?: scan_rows(engine, op, plugin, &scan);
}

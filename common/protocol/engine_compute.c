// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Operations that run over many bytes, and answer with few. */
#include <math.h>
#include <string.h>

#include "engine.h"

#define PIECE_BYTES (32U << 10)

union number {
	uint64_t u;
	int64_t i;
	double f;
};

struct totals {
	union number sum, min, max;
};

static size_t least(size_t a, size_t b)
{
	return a < b ? a : b;
}

static uint64_t get_le64(const unsigned char *bytes)
{
	__le64 value;

	memcpy(&value, bytes, sizeof(value));
	return le64toh(value);
}

static uint32_t get_le32(const unsigned char *bytes)
{
	__le32 value;

	memcpy(&value, bytes, sizeof(value));
	return le32toh(value);
}

/* Beforehand, so that a refused operation changes nothing. */
static enum wire_outcome check_span(struct engine *engine, uint64_t address, uint64_t size)
{
	return size && size <= WIRE_MAX_SPAN ? engine_check(engine, address, size) : WIRE_INVALID;
}

enum wire_outcome engine_clear(struct engine *engine, const struct operation *op)
{
	enum wire_outcome outcome = check_span(engine, op->address, op->count);

	if (!outcome)
		memset(engine->scratch, 0, least(op->count, PIECE_BYTES));
	for (size_t at = 0; !outcome && at < op->count; at += PIECE_BYTES)
		outcome = engine_store(engine, op->address + at, engine->scratch,
				       least(op->count - at, PIECE_BYTES));
	return outcome;
}

enum wire_outcome engine_copy(struct engine *engine, const struct operation *op)
{
	enum wire_outcome outcome;
	uint64_t source;

	if (op->payload_size != sizeof(source))
		return WIRE_INVALID;
	source = get_le64(op->payload);
	outcome =
		check_span(engine, op->address, op->count) ?: check_span(engine, source, op->count);
	if (!outcome && source < op->address + op->count && op->address < source + op->count)
		return WIRE_INVALID;
	for (size_t at = 0; !outcome && at < op->count; at += PIECE_BYTES) {
		size_t piece = least(op->count - at, PIECE_BYTES);

		outcome = engine_load(engine, source + at, engine->scratch, piece) ?:
				  engine_store(engine, op->address + at, engine->scratch, piece);
	}
	return outcome;
}

enum wire_outcome engine_gather(struct engine *engine, const struct operation *op)
{
	enum wire_outcome outcome = op->payload_size % sizeof(__le64) ? WIRE_INVALID : WIRE_DONE;

	for (size_t i = 0; !outcome && i < op->payload_size / sizeof(__le64); i++)
		outcome = engine_load(engine, get_le64(op->payload + i * sizeof(__le64)),
				      op->result + i * op->width, op->width);
	return outcome;
}

size_t number_size(unsigned int type)
{
	static const unsigned char sizes[] = {
		[WIRE_I32] = 4, [WIRE_U32] = 4, [WIRE_F32] = 4,
		[WIRE_I64] = 8, [WIRE_U64] = 8, [WIRE_F64] = 8,
	};

	return type < sizeof(sizes) ? sizes[type] : 0;
}

static union number widen(const unsigned char *bytes, unsigned int type)
{
	union {
		uint32_t u;
		int32_t i;
		float f;
	} narrow = { get_le32(bytes) };

	switch (type) {
	case WIRE_I32:
		return (union number){ .i = narrow.i };
	case WIRE_U32:
		return (union number){ .u = narrow.u };
	case WIRE_F32:
		return (union number){ .f = narrow.f };
	default:
		return (union number){ .u = get_le64(bytes) };
	}
}

/* Integer sums wrap. A NaN spoils the sum, but is neither least nor greatest. */
static inline void merge(struct totals *totals, struct totals more, unsigned int type)
{
	bool lower, higher;

	if (type == WIRE_F32 || type == WIRE_F64) {
		totals->sum.f += more.sum.f;
		lower = more.min.f < totals->min.f || isnan(totals->min.f);
		higher = more.max.f > totals->max.f || isnan(totals->max.f);
	} else {
		totals->sum.u += more.sum.u;
		lower = type == WIRE_U64 ? more.min.u < totals->min.u : more.min.i < totals->min.i;
		higher = type == WIRE_U64 ? more.max.u > totals->max.u : more.max.i > totals->max.i;
	}
	if (lower)
		totals->min = more.min;
	if (higher)
		totals->max = more.max;
}

static struct totals from_wire(const struct wire_totals *totals)
{
	return (struct totals){ { le64toh(totals->sum) },
				{ le64toh(totals->min) },
				{ le64toh(totals->max) } };
}

static struct wire_totals to_wire(const struct totals *totals)
{
	return (struct wire_totals){ htole64(totals->sum.u), htole64(totals->min.u),
				     htole64(totals->max.u) };
}

void totals_merge(struct wire_totals *totals, const struct wire_totals *more, unsigned int type)
{
	struct totals merged = from_wire(totals);

	merge(&merged, from_wire(more), type);
	*totals = to_wire(&merged);
}

/* Loads whole elements from number @first on into the scratch, and says how many. */
static enum wire_outcome load_elements(struct engine *engine, const struct operation *op,
				       size_t first, size_t *count)
{
	*count = least(op->count - first, PIECE_BYTES / op->width ?: 1);
	return engine_load(engine, op->address + first * op->width, engine->scratch,
			   *count * op->width);
}

enum wire_outcome engine_aggregate(struct engine *engine, const struct operation *op)
{
	enum wire_outcome outcome;
	struct totals totals = { 0 };
	struct wire_totals result;
	size_t offset;

	if (op->payload_size != sizeof(__le32))
		return WIRE_INVALID;
	offset = get_le32(op->payload);
	if (offset + number_size(op->variant) > op->width)
		return WIRE_INVALID;
	outcome = check_span(engine, op->address, (uint64_t)op->count * op->width);
	for (size_t first = 0, count; !outcome && first < op->count; first += count) {
		outcome = load_elements(engine, op, first, &count);
		for (size_t i = 0; !outcome && i < count; i++) {
			union number n =
				widen(engine->scratch + i * op->width + offset, op->variant);

			if (first + i)
				merge(&totals, (struct totals){ n, n, n }, op->variant);
			else
				totals = (struct totals){ n, n, n };
		}
	}
	result = to_wire(&totals);
	memcpy(op->result, &result, sizeof(result));
	return outcome;
}

enum wire_outcome engine_call(struct engine *engine, const struct operation *op)
{
	_Alignas(16) unsigned char state[WIRE_MAX_STATE];
	const struct farmem_plugin *plugin;
	struct farmem_call call = {
		.size = sizeof(call),
		.elements = engine->scratch,
		.element_size = op->width,
		.state = state,
		.state_size = op->payload_size - WIRE_PLUGIN_LEN,
	};
	enum wire_outcome outcome;
	bool writes;

	if (!engine_names_plugin(op) || call.state_size > sizeof(state))
		return WIRE_INVALID;
	plugin = plugins_find(engine->plugins, (const char *)op->payload);
	if (!plugin || !plugin->run)
		return WIRE_UNKNOWN;
	/* The client must know that its own copies are about to go stale. */
	writes = plugin->flags & FARMEM_PLUGIN_WRITES;
	if (writes && !op->variant)
		return WIRE_INVALID;

	memcpy(state, op->payload + WIRE_PLUGIN_LEN, call.state_size);
	outcome = check_span(engine, op->address, (uint64_t)op->count * op->width);
	for (size_t first = 0; !outcome && first < op->count; first += call.count) {
		outcome = load_elements(engine, op, first, &call.count);
		if (!outcome && plugins_run(engine->plugins, plugin, &call))
			outcome = WIRE_DECLINED;
		if (!outcome && writes)
			outcome = engine_store(engine, op->address + first * op->width,
					       engine->scratch, call.count * op->width);
	}
	memcpy(op->result, state, call.state_size);
	return outcome;
}

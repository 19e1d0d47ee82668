// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Taking a batch apart, and guarding the way to storage. */
#include "engine.h"

#include <string.h>

#define ADDRESS_LIMIT ((uint64_t)WIRE_MAX_REGIONS * WIRE_CHUNK_BYTES)

enum wire_outcome engine_check(struct engine *engine, uint64_t address, uint64_t size)
{
	if (address >= ADDRESS_LIMIT || size > ADDRESS_LIMIT - address)
		return WIRE_NOT_OWNED;
	for (uint64_t at = address; at < address + size; at = (at | (WIRE_CHUNK_BYTES - 1)) + 1)
		if (!engine->ops->owns(engine, at / WIRE_CHUNK_BYTES))
			return WIRE_NOT_OWNED;
	return WIRE_DONE;
}

/* One of @to and @from is NULL. */
static enum wire_outcome transfer(struct engine *engine, uint64_t address, unsigned char *to,
				  const unsigned char *from, size_t size)
{
	enum wire_outcome outcome = engine_check(engine, address, size);

	engine->work += size > WIRE_MIN_WORK ? size : WIRE_MIN_WORK;
	for (size_t done = 0, piece; !outcome && done < size; done += piece) {
		piece = WIRE_CHUNK_BYTES - (address + done) % WIRE_CHUNK_BYTES;
		if (piece > size - done)
			piece = size - done;
		if (to ? !engine->ops->load(engine, address + done, to + done, piece) :
			 !engine->ops->store(engine, address + done, from + done, piece))
			outcome = WIRE_BROKEN;
	}
	return outcome;
}

enum wire_outcome engine_load(struct engine *engine, uint64_t address, void *bytes, size_t size)
{
	return transfer(engine, address, bytes, NULL, size);
}

enum wire_outcome engine_store(struct engine *engine, uint64_t address, const void *bytes,
			       size_t size)
{
	return transfer(engine, address, NULL, bytes, size);
}

enum wire_outcome engine_view(struct engine *engine, uint64_t address, size_t size, void *spare,
			      const void **bytes)
{
	*bytes = spare;
	if (!engine->ops->view || !size || size > WIRE_CHUNK_BYTES - address % WIRE_CHUNK_BYTES ||
	    engine_check(engine, address, size))
		return engine_load(engine, address, spare, size);
	engine->work += size > WIRE_MIN_WORK ? size : WIRE_MIN_WORK;
	*bytes = engine->ops->view(engine, address);
	return WIRE_DONE;
}

bool engine_names_plugin(const struct operation *op)
{
	return op->payload_size >= WIRE_PLUGIN_LEN && memchr(op->payload, 0, WIRE_PLUGIN_LEN);
}

static enum wire_outcome do_nothing(struct engine *engine, const struct operation *op)
{
	(void)engine;
	(void)op;
	return WIRE_DONE;
}

static enum wire_outcome map(struct engine *engine, const struct operation *op)
{
	if (op->address % WIRE_CHUNK_BYTES || op->address >= ADDRESS_LIMIT ||
	    engine->ops->owns(engine, op->address / WIRE_CHUNK_BYTES))
		return WIRE_INVALID;
	return engine->ops->map(engine, op->address / WIRE_CHUNK_BYTES,
				(uint64_t)(op->count ?: 1) * WIRE_CHUNK_BYTES);
}

static enum wire_outcome unmap(struct engine *engine, const struct operation *op)
{
	if (op->address % WIRE_CHUNK_BYTES)
		return WIRE_INVALID;
	if (engine_check(engine, op->address, WIRE_CHUNK_BYTES))
		return WIRE_NOT_OWNED;
	engine->work += WIRE_CHUNK_BYTES;
	return engine->ops->unmap(engine, op->address / WIRE_CHUNK_BYTES);
}

static enum wire_outcome read_bytes(struct engine *engine, const struct operation *op)
{
	return engine_load(engine, op->address, op->result, op->count);
}

static enum wire_outcome write_bytes(struct engine *engine, const struct operation *op)
{
	return engine_store(engine, op->address, op->payload, op->payload_size);
}

static enum wire_outcome (*const handlers[])(struct engine *, const struct operation *) = {
	[WIRE_OP_NOTHING] = do_nothing,
	[WIRE_OP_MAP] = map,
	[WIRE_OP_UNMAP] = unmap,
	[WIRE_OP_READ] = read_bytes,
	[WIRE_OP_WRITE] = write_bytes,
	[WIRE_OP_CLEAR] = engine_clear,
	[WIRE_OP_COPY] = engine_copy,
	[WIRE_OP_GATHER] = engine_gather,
	[WIRE_OP_AGGREGATE] = engine_aggregate,
	[WIRE_OP_CALL] = engine_call,
	[WIRE_OP_GET] = engine_get,
	[WIRE_OP_PUT] = engine_put,
	[WIRE_OP_DELETE] = engine_delete,
	[WIRE_OP_REHASH] = engine_rehash,
	[WIRE_OP_CONSTRUCT] = engine_construct,
	[WIRE_OP_DESTROY] = engine_destroy,
	[WIRE_OP_EXTEND] = engine_extend,
	[WIRE_OP_OPERATE] = engine_operate,
	[WIRE_OP_SCAN] = engine_scan,
	[WIRE_OP_GET_TRIMMED] = engine_get_trimmed,
};

/* A later release may give these a meaning, and its clients must learn that this one did not. */
static bool is_known(const struct wire_op *op)
{
	if (op->code >= sizeof(handlers) / sizeof(handlers[0]) || op->reserved)
		return false;
	switch (op->code) {
	case WIRE_OP_CALL:
		return op->variant <= 1;
	case WIRE_OP_AGGREGATE:
		return number_size(op->variant);
	case WIRE_OP_GET:
	case WIRE_OP_GET_TRIMMED:
	case WIRE_OP_PUT:
	case WIRE_OP_DELETE:
	case WIRE_OP_REHASH:
	case WIRE_OP_OPERATE:
	case WIRE_OP_SCAN:
		return true; /* a key's size, the plug-in's code, or a number of columns */
	default:
		return !op->variant;
	}
}

/* Returns the bytes that it added at @reply. */
static size_t run(struct engine *engine, const struct wire_op *op, const unsigned char *payload,
		  unsigned char *reply)
{
	size_t length = wire_result_bytes(op);
	struct wire_result result;
	struct operation operation = {
		.address = le64toh(op->address),
		.count = le32toh(op->count),
		.width = le16toh(op->width),
		.variant = op->variant,
		.payload = payload,
		.payload_size = le32toh(op->payload),
		.result = reply + sizeof(result),
		.result_size = &length,
	};
	enum wire_outcome outcome;

	if (!is_known(op))
		outcome = WIRE_UNKNOWN;
	else if (engine->work >= WIRE_MAX_WORK)
		outcome = WIRE_TOO_COSTLY;
	else
		outcome = handlers[op->code](engine, &operation);
	if (outcome)
		length = 0;
	result = (struct wire_result){ htole32(outcome), htole32(length) };
	memcpy(reply, &result, sizeof(result));
	return sizeof(result) + length;
}

/* The operations must fill the batch exactly, and their results fit in one reply. */
static bool is_well_framed(const unsigned char *batch, size_t size)
{
	uint64_t at = sizeof(struct wire_header), reply = sizeof(struct wire_header);
	struct wire_op op;

	while (at + sizeof(op) <= size) {
		memcpy(&op, batch + at, sizeof(op));
		at += sizeof(op) + le32toh(op.payload);
		reply += sizeof(struct wire_result) + wire_result_bytes(&op);
	}
	return at == size && reply <= WIRE_MAX_BATCH;
}

static size_t answer_unsupported(const struct wire_header *request, void *reply)
{
	struct wire_error error = {
		.header = wire_batch_header(WIRE_ERROR, sizeof(error), request->sequence),
		.code = htole32(WIRE_UNSUPPORTED),
	};

	memcpy(reply, &error, sizeof(error));
	return sizeof(error);
}

size_t engine_answer(struct engine *engine, const void *request, size_t size, void *reply)
{
	const unsigned char *batch = request;
	struct wire_header header;
	size_t length = sizeof(header);
	struct wire_op op;

	if (size < sizeof(header) || size > WIRE_MAX_BATCH)
		return 0;
	memcpy(&header, batch, sizeof(header));
	if (le32toh(header.magic) != WIRE_MAGIC || le16toh(header.version) != WIRE_VERSION ||
	    le32toh(header.length) != size || le16toh(header.type) % 2 == 0)
		return 0;
	if (le16toh(header.type) != WIRE_BATCH)
		return answer_unsupported(&header, reply);
	if (!is_well_framed(batch, size))
		return 0;

	engine->work = 0;
	engine->structure_work = 0;
	for (size_t at = sizeof(header); at < size; at += sizeof(op) + le32toh(op.payload)) {
		memcpy(&op, batch + at, sizeof(op));
		length +=
			run(engine, &op, batch + at + sizeof(op), (unsigned char *)reply + length);
	}
	header = wire_batch_header(WIRE_RESULTS, length, header.sequence);
	memcpy(reply, &header, sizeof(header));
	return length;
}

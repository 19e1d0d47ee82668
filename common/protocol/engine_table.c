// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Hash tables, with linear probing. A table is only bytes of the client's: each
 * operation says where it is and what shape it has, and brings the key's hash.
 */
#include <string.h>

#include "engine.h"

struct probe {
	uint64_t address; /* of the key's slot, or of the one that it would take */
	unsigned char state; /* WIRE_SLOT_* */
};

static size_t slot_bytes(const struct operation *op)
{
	return WIRE_HASH_BYTES + op->width;
}

/* Of a slot's hash and key. */
static size_t head_bytes(const struct operation *op)
{
	return WIRE_HASH_BYTES + op->variant;
}

static uint32_t hash_of(const unsigned char *slot)
{
	__le32 hash;

	memcpy(&hash, slot, sizeof(hash));
	return le32toh(hash);
}

static bool is_table(const struct operation *op)
{
	return op->count && op->variant && op->variant <= op->width;
}

/* WIRE_FULL means that the key is absent, and there is no place for it. */
static enum wire_outcome find(struct engine *engine, const struct operation *op,
			      const unsigned char *head, struct probe *probe)
{
	uint32_t slot = (uint64_t)hash_of(head) * op->count >> 32;
	unsigned char seen[WIRE_HASH_BYTES + UINT8_MAX];
	enum wire_outcome outcome = WIRE_FULL;

	if (hash_of(head) < WIRE_SLOT_TAKEN)
		return WIRE_INVALID;
	for (uint32_t i = 0; i < WIRE_MAX_PROBES && i < op->count; i++) {
		uint64_t address = op->address + slot * slot_bytes(op);
		enum wire_outcome loaded = engine_load(engine, address, seen, head_bytes(op));

		if (loaded)
			return loaded;
		if (!memcmp(seen, head, head_bytes(op))) {
			*probe = (struct probe){ address, WIRE_SLOT_TAKEN };
			return WIRE_DONE;
		}
		if (hash_of(seen) < WIRE_SLOT_TAKEN && outcome == WIRE_FULL) {
			*probe = (struct probe){ address, hash_of(seen) };
			outcome = WIRE_DONE;
		}
		if (hash_of(seen) == WIRE_SLOT_EMPTY)
			break;
		slot = slot + 1 < op->count ? slot + 1 : 0;
	}
	return outcome;
}

static enum wire_outcome find_present(struct engine *engine, const struct operation *op,
				      struct probe *probe)
{
	enum wire_outcome outcome;

	if (!is_table(op) || op->payload_size != head_bytes(op))
		return WIRE_INVALID;
	outcome = find(engine, op, op->payload, probe);
	if (outcome == WIRE_FULL || (!outcome && probe->state != WIRE_SLOT_TAKEN))
		return WIRE_ABSENT;
	return outcome;
}

enum wire_outcome engine_get(struct engine *engine, const struct operation *op)
{
	struct probe probe = { 0 };

	return find_present(engine, op, &probe) ?:
		       engine_load(engine, probe.address + head_bytes(op), op->result,
				   op->width - op->variant);
}

enum wire_outcome engine_get_trimmed(struct engine *engine, const struct operation *op)
{
	enum wire_outcome outcome = engine_get(engine, op);
	size_t size = outcome ? 0 : *op->result_size;
	const uint64_t zeros = 0;

	while (size >= sizeof(zeros) &&
	       !memcmp(op->result + size - sizeof(zeros), &zeros, sizeof(zeros)))
		size -= sizeof(zeros);
	while (size && !op->result[size - 1])
		size--;
	*op->result_size = size;
	return outcome;
}

enum wire_outcome engine_delete(struct engine *engine, const struct operation *op)
{
	const __le32 deleted = htole32(WIRE_SLOT_DELETED);
	struct probe probe = { 0 };

	return find_present(engine, op, &probe) ?:
		       engine_store(engine, probe.address, &deleted, sizeof(deleted));
}

static enum wire_outcome insert(struct engine *engine, const struct operation *op,
				const unsigned char *slot, struct probe *probe)
{
	return find(engine, op, slot, probe) ?:
		       engine_store(engine, probe->address, slot, slot_bytes(op));
}

enum wire_outcome engine_put(struct engine *engine, const struct operation *op)
{
	struct probe probe = { 0 };
	enum wire_outcome outcome;

	if (!is_table(op) || op->payload_size != slot_bytes(op))
		return WIRE_INVALID;
	outcome = insert(engine, op, op->payload, &probe);
	*op->result = probe.state;
	return outcome;
}

enum wire_outcome engine_rehash(struct engine *engine, const struct operation *op)
{
	enum wire_outcome outcome = WIRE_DONE;
	struct wire_rehash from;
	struct probe probe = { 0 };

	if (!is_table(op) || op->payload_size != sizeof(from))
		return WIRE_INVALID;
	memcpy(&from, op->payload, sizeof(from));
	if (from.reserved)
		return WIRE_UNKNOWN;
	for (uint32_t i = 0; !outcome && i < le32toh(from.slots); i++) {
		if (engine->work >= WIRE_MAX_WORK)
			return WIRE_TOO_COSTLY;
		outcome = engine_load(engine, le64toh(from.source) + i * slot_bytes(op),
				      engine->scratch, slot_bytes(op));
		if (!outcome && hash_of(engine->scratch) >= WIRE_SLOT_TAKEN)
			outcome = insert(engine, op, engine->scratch, &probe);
	}
	return outcome;
}

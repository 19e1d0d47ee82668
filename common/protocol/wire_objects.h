/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * What the protocol adds for libfarmem; docs/protocol.md has the rules. A client
 * has an address space of its own, and sends batches of operations on it.
 * Nothing here may change: it only grows.
 */
#ifndef FARMEM_WIRE_OBJECTS_H
#define FARMEM_WIRE_OBJECTS_H

#include <endian.h>
#include <stdbool.h>

#include "wire.h"

#define WIRE_FEATURE_OBJECTS 1ULL

/* These two are a header and then operations or results, unaligned, to the end. */
#define WIRE_BATCH 17
#define WIRE_RESULTS 18

#define WIRE_MAX_BATCH (68U << 10) /* either way */
#define WIRE_WINDOW 4 /* batches that may await their results */
#define WIRE_MAX_REGIONS (1U << 20) /* of WIRE_CHUNK_BYTES, in an address space */
#define WIRE_MAX_SPAN (1U << 20) /* bytes that one operation may run over */
#define WIRE_MAX_WORK (16U << 20) /* bytes that one batch may make the server touch */
#define WIRE_MIN_WORK 64 /* what the smallest access counts for */
#define WIRE_MAX_PROBES 1024
#define WIRE_MAX_STATE 4096
#define WIRE_PLUGIN_LEN 32
#define WIRE_MAX_STRUCTURES 4096
#define WIRE_MAX_STRUCTURE_WORK (4U << 20) /* in a batch, beside WIRE_MAX_WORK */
#define WIRE_MAX_COLUMNS 32
#define WIRE_MAX_ROW (32U << 10) /* the widths of a scan's columns, together */
#define WIRE_MAX_SCAN (4U << 20) /* bytes of all its columns */

enum wire_opcode {
	WIRE_OP_NOTHING = 0,
	WIRE_OP_MAP = 1,
	WIRE_OP_UNMAP = 2,
	WIRE_OP_READ = 3,
	WIRE_OP_WRITE = 4,
	WIRE_OP_CLEAR = 5,
	WIRE_OP_COPY = 6,
	WIRE_OP_GATHER = 7,
	WIRE_OP_AGGREGATE = 8,
	WIRE_OP_CALL = 9,
	WIRE_OP_GET = 10,
	WIRE_OP_PUT = 11,
	WIRE_OP_DELETE = 12,
	WIRE_OP_REHASH = 13,
	WIRE_OP_CONSTRUCT = 14,
	WIRE_OP_DESTROY = 15,
	WIRE_OP_EXTEND = 16,
	WIRE_OP_OPERATE = 17,
	WIRE_OP_SCAN = 18,
	WIRE_OP_GET_TRIMMED = 19,
};

enum wire_outcome {
	WIRE_DONE = 0,
	WIRE_INVALID = 1,
	WIRE_UNKNOWN = 2, /* operation, variant or plug-in, or a reserved field is set */
	WIRE_NOT_OWNED = 3,
	WIRE_FULL = 4,
	WIRE_ABSENT = 5,
	WIRE_TOO_COSTLY = 6,
	WIRE_DECLINED = 7, /* by the plug-in */
	WIRE_BROKEN = 8, /* the storage failed */
	WIRE_OVER_LIMIT = 9, /* on structures, or on one operation of theirs */
};

struct wire_op {
	__u8 code;
	__u8 variant; /* what it means depends on the code */
	__le16 width; /* of an element, a slot after its hash or a result; a structure's number */
	__le32 payload; /* bytes that follow */
	__le64 address;
	__le32 count; /* bytes, elements, regions, or a table's slots */
	__le32 reserved;
};

struct wire_result {
	__le32 outcome;
	__le32 length; /* bytes that follow; see wire_result_fits() */
};

enum wire_number {
	WIRE_I32 = 0,
	WIRE_U32 = 1,
	WIRE_I64 = 2,
	WIRE_U64 = 3,
	WIRE_F32 = 4,
	WIRE_F64 = 5,
};

/* Widened to 64 bits. */
struct wire_totals {
	__le64 sum;
	__le64 min;
	__le64 max;
};

/* A slot is a hash of 4 bytes, a key and a value. Two hashes are not hashes. */
#define WIRE_HASH_BYTES 4
#define WIRE_SLOT_EMPTY 0
#define WIRE_SLOT_DELETED 1
#define WIRE_SLOT_TAKEN 2 /* any other */

struct wire_rehash {
	__le64 source;
	__le32 slots;
	__le32 reserved;
};

struct wire_column {
	__le64 address;
	__le32 width;
	__le32 reserved;
};

static inline __u64 wire_result_bytes(const struct wire_op *op)
{
	__u64 width = le16toh(op->width), payload = le32toh(op->payload);

	switch (op->code) {
	case WIRE_OP_READ:
	case WIRE_OP_OPERATE:
		return le32toh(op->count);
	case WIRE_OP_GATHER:
		return payload / sizeof(__le64) * width;
	case WIRE_OP_AGGREGATE:
		return sizeof(struct wire_totals);
	case WIRE_OP_CALL:
		return payload > WIRE_PLUGIN_LEN ? payload - WIRE_PLUGIN_LEN : 0;
	case WIRE_OP_GET:
	case WIRE_OP_GET_TRIMMED:
		return width > op->variant ? width - op->variant : 0;
	case WIRE_OP_PUT:
		return 1; /* the WIRE_SLOT_* that it was */
	case WIRE_OP_CONSTRUCT:
		return sizeof(op->width);
	case WIRE_OP_SCAN:
		return width;
	default:
		return 0;
	}
}

/* Only a structure's reply may be shorter than the room for it. */
static inline bool wire_result_fits(const struct wire_op *op, const struct wire_result *result)
{
	__u64 room = result->outcome ? 0 : wire_result_bytes(op), length = le32toh(result->length);

	if (op->code == WIRE_OP_OPERATE || op->code == WIRE_OP_GET_TRIMMED)
		return length <= room;
	return length == room;
}

static inline struct wire_header wire_batch_header(__u16 type, __u32 length, __le32 sequence)
{
	return (struct wire_header){ htole32(WIRE_MAGIC), htole16(WIRE_VERSION), htole16(type),
				     htole32(length), sequence };
}

#endif

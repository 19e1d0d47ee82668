// SPDX-License-Identifier: MIT
#include "batch.h"

#include <string.h>

#include "lib/tasks/scheduler.h"

/* A guess at a batch's work must leave room for being wrong. */
#define PLANNED_WORK (WIRE_MAX_WORK / 2)

static uint64_t work_of(const struct request *request)
{
	uint64_t count = le32toh(request->op.count), width = le16toh(request->op.width);

	switch (request->op.code) {
	case WIRE_OP_UNMAP:
		return WIRE_CHUNK_BYTES;
	case WIRE_OP_CLEAR:
	case WIRE_OP_COPY:
		return 2 * count;
	case WIRE_OP_AGGREGATE:
	case WIRE_OP_CALL:
		return 2 * count * width;
	case WIRE_OP_REHASH:
		return le32toh(((const struct wire_rehash *)request->payload)->slots) *
		       slot_work(width);
	case WIRE_OP_SCAN:
		return WIRE_MAX_SCAN;
	default:
		return 0; /* the batch's length bounds these well enough */
	}
}

struct request *batch_cut(struct request **list)
{
	size_t size = sizeof(struct wire_header), reply = size, work = 0;
	struct request *first = *list, **link = &first, *request;

	for (; (request = *link); link = &request->next) {
		size += sizeof(request->op) + le32toh(request->op.payload);
		reply += sizeof(struct wire_result) + wire_result_bytes(&request->op);
		work += work_of(request);
		if (size > WIRE_MAX_BATCH || reply > WIRE_MAX_BATCH || work > PLANNED_WORK)
			break;
	}
	*link = NULL;
	*list = request;
	return first;
}

size_t batch_encode(const struct request *request, uint32_t sequence, unsigned char *bytes)
{
	struct wire_header header;
	size_t size = sizeof(header);

	for (; request; request = request->next) {
		size_t payload = le32toh(request->op.payload);

		memcpy(bytes + size, &request->op, sizeof(request->op));
		if (payload)
			memcpy(bytes + size + sizeof(request->op), request->payload, payload);
		size += sizeof(request->op) + payload;
	}
	header = wire_batch_header(WIRE_BATCH, size, htole32(sequence));
	memcpy(bytes, &header, sizeof(header));
	return size;
}

int batch_check(const struct request *request, const unsigned char *reply, size_t size,
		uint32_t sequence)
{
	struct wire_header header = wire_batch_header(WIRE_RESULTS, size, htole32(sequence));
	size_t at = sizeof(header);
	struct wire_result result;

	for (; request && at + sizeof(result) <= size; request = request->next) {
		memcpy(&result, reply + at, sizeof(result));
		if (!wire_result_fits(&request->op, &result))
			break;
		if (le32toh(result.outcome) == WIRE_BROKEN)
			return fail(EIO, "reading or writing its storage failed");
		at += sizeof(result) + le32toh(result.length);
	}
	if (request || at != size || memcmp(reply, &header, sizeof(header)))
		return fail(EPROTO, "the server sent a malformed reply");
	return 0;
}

size_t batch_complete(struct request *request, const unsigned char *results)
{
	struct wire_result result = { htole32(OUTCOME_LOST), 0 };
	struct task *waiters, **end = &waiters;
	size_t count = 0;

	for (struct request *next; request; request = next, count++) {
		if (results) {
			memcpy(&result, results, sizeof(result));
			if (result.length)
				memcpy(request->result, results + sizeof(result),
				       le32toh(result.length));
			results += sizeof(result) + le32toh(result.length);
		}
		next = request->next;
		request->outcome = le32toh(result.outcome);
		request->length = le32toh(result.length);
		if (request->waiter) {
			*end = request->waiter;
			end = &request->waiter->next;
		}
		if (request->done)
			request->done(request);
	}
	*end = NULL;
	task_wake_list(waiters);
	return count;
}

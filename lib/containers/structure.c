// SPDX-License-Identifier: MIT
/*
 * The client's side of a plug-in's structure. The store allocates from pieces of
 * the heap's space. When an operation finds them used up it changes nothing, so
 * the client adds a piece and sends the operation again.
 */
#include <libfarmem/structures.h>
#include <libfarmem/tasks.h>
#include <stdlib.h>
#include <string.h>

#include "lib/heap/heap.h"

/* A piece is a power of two of bytes. */
#define MIN_PIECE (64U << 10)
#define MAX_PIECE WIRE_CHUNK_BYTES

struct piece {
	struct piece *next;
	uint64_t address;
	uint32_t size;
};

struct farmem_structure {
	struct farmem_heap *heap;
	__le16 number;
	struct farmem_mutex growing;
	struct piece *pieces;
	uint64_t bytes;
};

static struct piece *piece_new(struct farmem_heap *heap, uint32_t size)
{
	struct piece *piece = allocate(1, sizeof(*piece));

	if (!piece || space_alloc(heap->space, size, false, &piece->address)) {
		free(piece);
		return NULL;
	}
	piece->size = size;
	return piece;
}

static void piece_free(struct farmem_heap *heap, struct piece *piece)
{
	space_free(heap->space, piece->address, piece->size);
	free(piece);
}

/* A batch that has done its share of work on structures refuses the rest, and runs none of it. */
static uint32_t send_request(struct farmem_heap *heap, struct request *request)
{
	do
		store_run(heap->store, request, 1);
	while (request->outcome == WIRE_TOO_COSTLY);
	return request->outcome;
}

static int explain(struct farmem_heap *heap, uint32_t outcome)
{
	switch (outcome) {
	case WIRE_ABSENT:
		return fail(ENOENT, "there is no such key");
	case WIRE_INVALID:
		return fail(EINVAL, "the plug-in does not take that request");
	case WIRE_NOT_OWNED:
		return fail(EFAULT, "the plug-in used an address that it had not allocated");
	case WIRE_OVER_LIMIT:
		return fail(E2BIG, "the plug-in did more in one operation than plugin.h allows");
	default:
		return store_explain(heap->store, outcome);
	}
}

/* Sends a CONSTRUCT or an EXTEND with @piece, which the structure keeps unless that fails. */
static uint32_t hand_over(struct farmem_structure *structure, struct request *request,
			  struct piece *piece)
{
	request->op.address = htole64(piece->address);
	request->op.count = htole32(piece->size);
	if (send_request(structure->heap, request)) {
		piece_free(structure->heap, piece);
		return request->outcome;
	}
	piece->next = structure->pieces;
	structure->pieces = piece;
	store_release(&structure->bytes, structure->bytes + piece->size);
	return WIRE_DONE;
}

/* By an eighth to a quarter, or by less if the store has only less. */
static int grow(struct farmem_structure *structure)
{
	struct request request = make_request(WIRE_OP_EXTEND, 0, 0, NULL, 0, NULL);
	uint32_t size = 2 * MIN_PIECE; /* the least that holds a largest block */
	struct piece *piece;

	while (size < MAX_PIECE && size <= structure->bytes / 8)
		size *= 2;
	while (!(piece = piece_new(structure->heap, size)) && errno == ENOSPC && size > MIN_PIECE)
		size /= 2;
	if (!piece)
		return -errno;
	request.op.width = structure->number;
	return explain(structure->heap, hand_over(structure, &request, piece));
}

/* An operation found @bytes too few. Of all those that did, only the first adds a piece. */
static int make_room(struct farmem_structure *structure, uint64_t bytes)
{
	int err;

	farmem_lock(&structure->growing);
	err = structure->bytes == bytes ? grow(structure) : 0;
	farmem_unlock(&structure->growing);
	return err;
}

static int construct(struct farmem_structure *structure, const char *payload, size_t size)
{
	struct request request =
		make_request(WIRE_OP_CONSTRUCT, 0, 0, payload, size, &structure->number);
	uint32_t outcome = WIRE_FULL;

	for (uint32_t bytes = MIN_PIECE; outcome == WIRE_FULL && bytes <= MAX_PIECE; bytes *= 2) {
		struct piece *piece = piece_new(structure->heap, bytes);

		if (!piece)
			return -errno;
		outcome = hand_over(structure, &request, piece);
	}
	switch (outcome) {
	case WIRE_UNKNOWN:
		return fail(EOPNOTSUPP, "the server is too old for structures; upgrade farmemd");
	case WIRE_ABSENT:
		return fail(EOPNOTSUPP, "the store has no structure '%s'; see farmemd --plugins",
			    payload);
	case WIRE_OVER_LIMIT:
		return fail(E2BIG, "the heap has 4096 structures already, or the plug-in did more "
				   "in one operation than plugin.h allows");
	default:
		return explain(structure->heap, outcome);
	}
}

struct farmem_structure *farmem_structure_new(struct farmem_thread *thread, const char *plugin,
					      const void *request, size_t request_size)
{
	struct farmem_structure *structure;
	int err = -ENOMEM;
	char *payload;

	if (strlen(plugin) >= WIRE_PLUGIN_LEN || request_size > FARMEM_MAX_MESSAGE) {
		set_error(EINVAL, "a plug-in's name has at most 31 bytes, and a request 64 KiB");
		return NULL;
	}
	structure = allocate(1, sizeof(*structure));
	payload = allocate(1, WIRE_PLUGIN_LEN + request_size);
	if (structure && payload) {
		structure->heap = thread_of(thread)->heap;
		memcpy(payload, plugin, strlen(plugin) + 1);
		if (request_size)
			memcpy(payload + WIRE_PLUGIN_LEN, request, request_size);
		err = construct(structure, payload, WIRE_PLUGIN_LEN + request_size);
	}
	free(payload);
	if (!err)
		return structure;
	free(structure);
	return NULL;
}

void farmem_structure_free(struct farmem_thread *thread, struct farmem_structure *structure)
{
	struct request request = make_request(WIRE_OP_DESTROY, 0, 0, NULL, 0, NULL);
	struct farmem_heap *heap = thread_of(thread)->heap;

	if (!structure)
		return;
	request.op.width = structure->number;
	send_request(heap, &request);
	for (struct piece *piece = structure->pieces, *next; piece; piece = next) {
		next = piece->next;
		piece_free(heap, piece);
	}
	free(structure);
	log_unstick(heap);
}

int farmem_structure_call(struct farmem_thread *thread, struct farmem_structure *structure,
			  unsigned int code, const void *request, size_t request_size, void *reply,
			  size_t *reply_size)
{
	size_t room = reply_size ? least(*reply_size, FARMEM_MAX_MESSAGE) : 0;
	struct request call = make_request(WIRE_OP_OPERATE, 0, room, request, request_size, reply);
	struct farmem_heap *heap = thread_of(thread)->heap;
	int err = 0;

	if (heap != structure->heap)
		return fail(EINVAL, "the structure belongs to another heap");
	if (code > UINT8_MAX || request_size > FARMEM_MAX_MESSAGE)
		return fail(EINVAL, "a code is at most 255, and a request has at most 64 KiB");
	call.op.variant = code;
	call.op.width = structure->number;
	while (!err) {
		uint64_t bytes = load_acquire(&structure->bytes);

		if (send_request(heap, &call) != WIRE_FULL)
			break;
		err = make_room(structure, bytes);
	}
	if (reply_size && !call.outcome)
		*reply_size = call.length;
	return err ?: explain(heap, call.outcome);
}

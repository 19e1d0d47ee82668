// SPDX-License-Identifier: MIT
/* Work on arrays that is done at the store. */
#include <string.h>

#include "array.h"
#include "backend/engine.h"

#define GATHER_BYTES (32U << 10) /* of one request, and of its result */
#define IN_FLIGHT 16

_Static_assert((int)FARMEM_I32 == WIRE_I32 && (int)FARMEM_DOUBLE == WIRE_F64, "types differ");

/* How many of @count elements from @index one request can cover. */
static size_t span_of(const struct farmem_array *array, size_t index, size_t count)
{
	const struct extent *extent = extent_of(array, index);

	return least(least(count, extent->first + extent->length - index),
		     WIRE_MAX_SPAN / array->element_size);
}

static struct request span_request(enum wire_opcode code, const struct farmem_array *array,
				   size_t index, size_t count, const void *payload,
				   size_t payload_size, void *result)
{
	struct request request =
		make_request(code, address_of(array, index), count, payload, payload_size, result);

	request.op.width = htole16(array->element_size);
	return request;
}

/* Brings the store's copy of a range up to date. */
static int write_back(struct farmem_thread *thread, struct farmem_array *array, size_t index,
		      size_t count)
{
	int err = array_check_range(array, index, count);

	if (!err && thread->depth)
		return fail(EINVAL, "leave the scope before asking for work at the store");
	for (size_t span; !err && count; index += span, count -= span) {
		struct farmem_ptr *first = block_of(array, index);

		span = span_of(array, index, count);
		err = pointers_write_back(thread_of(thread)->heap, first,
					  block_of(array, index + span - 1) - first + 1);
	}
	return err;
}

/* The store is about to change this range, which is clean. */
static void forget(struct farmem_heap *heap, struct farmem_array *array, size_t first, size_t count)
{
	for (size_t block = first >> array->shift; block <= (first + count - 1) >> array->shift;
	     block++)
		pointer_reset(heap, block_of(array, block << array->shift), word_far(NO_CHECKSUM));
}

/* Sends the @count addresses, and puts each element where @places says. */
static int gather_far(struct farmem_heap *heap, size_t size, const __le64 *addresses,
		      unsigned char *const *places, size_t count, unsigned char *results)
{
	size_t each = GATHER_BYTES / most(size, sizeof(*addresses)), nr_requests = 0;
	struct request requests[WIRE_WINDOW];
	int err;

	for (size_t i = 0; i < count; i += each) {
		requests[nr_requests] = make_request(WIRE_OP_GATHER, 0, 0, addresses + i,
						     least(count - i, each) * sizeof(*addresses),
						     results + i * size);
		requests[nr_requests++].op.width = htole16(size);
	}
	err = store_run(heap->store, requests, nr_requests);
	for (size_t i = 0; !err && i < count; i++)
		memcpy(places[i], results + i * size, size);
	return err;
}

static bool gather_local(struct farmem_thread *thread, struct farmem_array *array, size_t index,
			 void *element)
{
	const unsigned char *block;

	farmem_enter(thread);
	block = object_use(thread_of(thread), &block_of(array, index)->word, FARMEM_READ);
	if (block)
		memcpy(element, block + offset_of(array, index), array->element_size);
	farmem_leave(thread);
	return block;
}

int farmem_array_gather(struct farmem_thread *thread, struct farmem_array *array,
			const size_t *indices, size_t count, void *elements)
{
	size_t size = array->element_size, far = 0;
	size_t room = least(count, WIRE_WINDOW * (GATHER_BYTES / most(size, sizeof(__le64))));
	__le64 *addresses = thread_scratch(thread_of(thread), (room + 1) * (16 + size));
	unsigned char **places, *next = elements;
	int err = 0;

	if (!addresses)
		return -ENOMEM;
	places = (unsigned char **)(addresses + room);
	for (size_t i = 0; !err && i < count; i++, next += size) {
		err = array_check_range(array, indices[i], 1);
		if (!err && !gather_local(thread, array, indices[i], next)) {
			addresses[far] = htole64(address_of(array, indices[i]));
			places[far++] = next;
		}
		if (!err && (far == room || i + 1 == count)) {
			err = gather_far(thread_of(thread)->heap, size, addresses, places, far,
					 (unsigned char *)(places + room));
			far = 0;
		}
	}
	return err;
}

/* A block that was copied whole can still be checked when it is fetched. */
static void carry_checksums(struct farmem_heap *heap, struct farmem_array *to, size_t to_first,
			    struct farmem_array *from, size_t from_first, size_t count)
{
	size_t block = per_block(to);

	if ((to_first - from_first) % block)
		return;
	for (size_t at = -to_first % block; at + block <= count; at += block)
		pointer_reset(heap, block_of(to, to_first + at),
			      pointer_far_word(block_of(from, from_first + at)));
}

static int copy_spans(struct farmem_heap *heap, struct farmem_array *to, size_t to_first,
		      struct farmem_array *from, size_t from_first, size_t count)
{
	struct request requests[IN_FLIGHT];
	__le64 sources[IN_FLIGHT];
	size_t listed = 0;
	int err = 0;

	for (size_t done = 0, span; !err && done < count; done += span) {
		span = span_of(to, to_first + done, span_of(from, from_first + done, count - done));
		sources[listed] = htole64(address_of(from, from_first + done));
		requests[listed] =
			span_request(WIRE_OP_COPY, to, to_first + done, span * to->element_size,
				     &sources[listed], sizeof(*sources), NULL);
		if (++listed == IN_FLIGHT || done + span == count) {
			err = store_run(heap->store, requests, listed);
			listed = 0;
		}
	}
	return err;
}

int farmem_array_copy(struct farmem_thread *thread, struct farmem_array *to, size_t to_first,
		      struct farmem_array *from, size_t from_first, size_t count)
{
	struct farmem_heap *heap = thread_of(thread)->heap;
	int err;

	if (to->element_size != from->element_size)
		return fail(EINVAL, "the arrays' elements differ in size");
	if (to == from && most(to_first, from_first) - least(to_first, from_first) < count)
		return fail(EINVAL, "the ranges overlap; copy by way of another array");
	err = write_back(thread, from, from_first, count) ?:
							    write_back(thread, to, to_first, count);
	if (err || !count)
		return err;
	/* Afterwards, so that no prefetch brings the old bytes back, and a failure keeps them. */
	err = copy_spans(heap, to, to_first, from, from_first, count);
	if (!err) {
		forget(heap, to, to_first, count);
		carry_checksums(heap, to, to_first, from, from_first, count);
	}
	return err;
}

static int aggregate_spans(struct farmem_heap *heap, struct farmem_array *array, size_t first,
			   size_t count, __le32 offset, enum farmem_type type,
			   struct wire_totals *totals)
{
	struct wire_totals parts[IN_FLIGHT];
	struct request requests[IN_FLIGHT];
	size_t merged = 0;

	while (count) {
		size_t listed = 0;
		int err;

		for (size_t span; count && listed < IN_FLIGHT; first += span, count -= span) {
			span = span_of(array, first, count);
			requests[listed] = span_request(WIRE_OP_AGGREGATE, array, first, span,
							&offset, sizeof(offset), &parts[listed]);
			requests[listed++].op.variant = type;
		}
		err = store_run(heap->store, requests, listed);
		if (err)
			return err;
		for (size_t i = 0; i < listed; i++)
			if (merged++)
				totals_merge(totals, &parts[i], type);
			else
				*totals = parts[i];
	}
	return 0;
}

int farmem_array_aggregate(struct farmem_thread *thread, struct farmem_array *array, size_t first,
			   size_t count, size_t offset, enum farmem_type type,
			   struct farmem_totals *totals)
{
	struct wire_totals found = { 0 };
	int err;

	if (!number_size(type) || offset > array->element_size ||
	    number_size(type) > array->element_size - offset)
		return fail(EINVAL, "no number of type %d lies at byte %zu of %zu", type, offset,
			    array->element_size);
	err = write_back(thread, array, first, count) ?:
		      aggregate_spans(thread_of(thread)->heap, array, first, count, htole32(offset),
				      type, &found);
	if (!err)
		*totals = (struct farmem_totals){ { .u = le64toh(found.sum) },
						  { .u = le64toh(found.min) },
						  { .u = le64toh(found.max) } };
	return err;
}

int farmem_array_call(struct farmem_thread *thread, struct farmem_array *array, size_t first,
		      size_t count, const char *plugin, void *state, size_t state_size,
		      unsigned int flags)
{
	struct farmem_heap *heap = thread_of(thread)->heap;
	char payload[WIRE_PLUGIN_LEN + WIRE_MAX_STATE] = { 0 };
	int err;

	if (flags & ~(FARMEM_WRITE | FARMEM_ONCE))
		return fail(EINVAL, "a flag is unknown");
	if (strlen(plugin) >= WIRE_PLUGIN_LEN || state_size > WIRE_MAX_STATE)
		return fail(EINVAL, "a plug-in's name has at most 31 bytes, and its state 4096");
	memcpy(payload, plugin, strlen(plugin) + 1);
	err = write_back(thread, array, first, count);
	/* One span at a time, as each needs the state that the last one left. */
	for (size_t span; !err && count; first += span, count -= span) {
		struct request request;

		span = span_of(array, first, count);
		if (state_size)
			memcpy(payload + WIRE_PLUGIN_LEN, state, state_size);
		request = span_request(WIRE_OP_CALL, array, first, span, payload,
				       WIRE_PLUGIN_LEN + state_size, state);
		request.op.variant = !!(flags & FARMEM_WRITE);
		err = store_run(heap->store, &request, 1);
		if ((flags & FARMEM_WRITE) && (!err || err == -ECANCELED))
			forget(heap, array, first, span);
	}
	return err;
}

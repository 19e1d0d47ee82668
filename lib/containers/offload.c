// SPDX-License-Identifier: MIT
/* Work on arrays that is done at the store. */
#include <stdlib.h>
#include <string.h>

#include "common/protocol/engine.h"
#include "span.h"

#define GATHER_BYTES (32U << 10) /* of one request, and of its result */
#define IN_FLIGHT 16
#define FIRST_SCAN_SIZE (offsetof(struct farmem_scan_options, context) + sizeof(void *))
#define MAX_SCAN_REQUEST (32U << 10)
#define MAX_SCAN_RESULT (60U << 10)
#define SCAN_BUFFER_BYTES (512U << 10) /* for the parts that are in flight */
#define MAX_SCAN_PARTS 64

_Static_assert((int)FARMEM_I32 == WIRE_I32 && (int)FARMEM_DOUBLE == WIRE_F64, "types differ");

static struct request span_request(enum wire_opcode code, const struct farmem_array *array,
				   size_t index, size_t count, const void *payload,
				   size_t payload_size, void *result)
{
	struct request request =
		make_request(code, address_of(array, index), count, payload, payload_size, result);

	request.op.width = htole16(array->element_size);
	return request;
}

static int check_work(const struct farmem_thread *thread, const struct farmem_array *array,
		      size_t first, size_t count)
{
	if (thread->depth)
		return fail(EINVAL, "leave the scope before asking for work at the store");
	return array_check_range(array, first, count);
}

/* Before the store reads a span. @words, unless NULL, gets span_far_words(). */
static int write_back(struct farmem_heap *heap, const struct farmem_array *array, size_t index,
		      size_t count, uint64_t *words)
{
	struct span span;
	int err = span_open(&span, heap, array, index, count);

	if (err)
		return err;
	if (words)
		span_far_words(&span, words);
	span_close(&span);
	return 0;
}

/* Runs a @request that changes a span. @words is for span_refresh(). */
static int change(struct farmem_heap *heap, const struct farmem_array *array, size_t index,
		  size_t count, struct request *request, const uint64_t *words)
{
	struct span span;
	int err = span_open(&span, heap, array, index, count);

	if (err)
		return err;
	err = store_run(heap->store, request, 1);
	/* A plug-in that gives up may have done a part. */
	if (!err || err == -ECANCELED)
		err = span_refresh(&span, err ? NULL : words) ?: err;
	span_close(&span);
	if (err)
		errno = -err;
	return err;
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

static int copy_span(struct farmem_heap *heap, struct farmem_array *to, size_t to_first,
		     struct farmem_array *from, size_t from_first, size_t count)
{
	__le64 source = htole64(address_of(from, from_first));
	struct request request =
		make_request(WIRE_OP_COPY, address_of(to, to_first), count * to->element_size,
			     &source, sizeof(source), NULL);
	/* A block that is copied whole can still be checked when it is fetched. */
	bool aligned = offset_of(to, to_first) == offset_of(from, from_first);
	uint64_t words[MAX_SPAN_BLOCKS];
	int err = write_back(heap, from, from_first, count, words);

	return err ?: change(heap, to, to_first, count, &request, aligned ? words : NULL);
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
	err = check_work(thread, from, from_first, count);
	if (!err)
		err = check_work(thread, to, to_first, count);
	for (size_t done = 0, span; !err && done < count; done += span) {
		span = span_length(from, from_first + done, count - done);
		span = span_length(to, to_first + done, span);
		err = copy_span(heap, to, to_first + done, from, from_first + done, span);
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
			span = span_length(array, first, count);
			err = write_back(heap, array, first, span, NULL);
			if (err)
				return err;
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
	err = check_work(thread, array, first, count) ?:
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

	if (check_flags(flags))
		return -EINVAL;
	if (strlen(plugin) >= WIRE_PLUGIN_LEN || state_size > WIRE_MAX_STATE)
		return fail(EINVAL, "a plug-in's name has at most 31 bytes, and its state 4096");
	memcpy(payload, plugin, strlen(plugin) + 1);
	err = check_work(thread, array, first, count);
	/* One span at a time, as each needs the state that the last one left. */
	for (size_t span; !err && count; first += span, count -= span) {
		struct request request;

		span = span_length(array, first, count);
		if (state_size)
			memcpy(payload + WIRE_PLUGIN_LEN, state, state_size);
		request = span_request(WIRE_OP_CALL, array, first, span, payload,
				       WIRE_PLUGIN_LEN + state_size, state);
		request.op.variant = !!(flags & FARMEM_WRITE);
		if (flags & FARMEM_WRITE)
			err = change(heap, array, first, span, &request, NULL);
		else
			err = write_back(heap, array, first, span, NULL) ?:
				      store_run(heap->store, &request, 1);
	}
	return err;
}

static int check_scan(const struct farmem_thread *thread, const struct farmem_scan_options *scan,
		      size_t first, size_t count, size_t *row_bytes)
{
	int err = 0;

	if (!scan->plugin || !scan->merge)
		return fail(EINVAL, "a scan needs a plug-in's name, and a function to merge with");
	if (strlen(scan->plugin) >= WIRE_PLUGIN_LEN || scan->request_size > MAX_SCAN_REQUEST ||
	    scan->result_size > MAX_SCAN_RESULT)
		return fail(EINVAL, "a plug-in's name has at most 31 bytes, a scan's request "
				    "32 KiB, and its result 60 KiB");
	for (size_t i = 0; !err && i < scan->nr_arrays; i++) {
		*row_bytes += scan->arrays[i]->element_size;
		err = check_work(thread, scan->arrays[i], first, count);
	}
	if (!*row_bytes || *row_bytes > WIRE_MAX_ROW || scan->nr_arrays > WIRE_MAX_COLUMNS)
		return fail(EINVAL, "a scan takes 1 to 32 arrays, whose elements total 32 KiB");
	return err;
}

static size_t scan_payload_bytes(const struct farmem_scan_options *scan)
{
	return WIRE_PLUGIN_LEN + scan->nr_arrays * sizeof(struct wire_column) + scan->request_size;
}

/* Makes the request for up to @count rows. @buffer takes its result, and then its payload. */
static int prepare_part(struct farmem_heap *heap, const struct farmem_scan_options *scan,
			size_t first, size_t count, char *buffer, struct request *request)
{
	char *payload = buffer + scan->result_size, *end = payload + WIRE_PLUGIN_LEN;
	int err = 0;

	for (size_t i = 0; i < scan->nr_arrays; i++)
		count = span_length(scan->arrays[i], first, count);
	memcpy(payload, scan->plugin, strlen(scan->plugin) + 1);
	for (size_t i = 0; !err && i < scan->nr_arrays; i++) {
		struct wire_column column = {
			.address = htole64(address_of(scan->arrays[i], first)),
			.width = htole32(scan->arrays[i]->element_size),
		};

		end = mempcpy(end, &column, sizeof(column));
		err = write_back(heap, scan->arrays[i], first, count, NULL);
	}
	if (scan->request_size)
		memcpy(end, scan->request, scan->request_size);
	*request = make_request(WIRE_OP_SCAN, 0, count, payload, scan_payload_bytes(scan), buffer);
	request->op.variant = scan->nr_arrays;
	request->op.width = htole16(scan->result_size);
	return err;
}

static int run_parts(struct farmem_heap *heap, const struct farmem_scan_options *scan,
		     struct request *requests, size_t count)
{
	int err = store_run(heap->store, requests, count);

	if (err && requests->outcome == WIRE_UNKNOWN)
		return fail(EOPNOTSUPP, "the server is too old to scan arrays; upgrade farmemd");
	if (err && requests->outcome == WIRE_ABSENT)
		return fail(EOPNOTSUPP,
			    "the store has no plug-in '%s' that scans; see farmemd --plugins",
			    scan->plugin);
	for (size_t i = 0; !err && i < count; i++)
		scan->merge(scan->context, requests[i].result);
	return err;
}

/* It has buffers of its own, since @merge may call the library. */
static int scan_range(struct farmem_thread *thread, const struct farmem_scan_options *scan,
		      size_t first, size_t count)
{
	struct farmem_heap *heap = thread_of(thread)->heap;
	size_t row_bytes = 0, stride, room;
	int err = check_scan(thread, scan, first, count, &row_bytes);
	struct request *requests;
	char *buffers;

	if (err)
		return err;
	stride = divide_up(scan->result_size + scan_payload_bytes(scan), 16) * 16;
	room = least(SCAN_BUFFER_BYTES / stride, MAX_SCAN_PARTS);
	buffers = allocate(room, stride + sizeof(*requests));
	if (!buffers)
		return -ENOMEM;
	requests = (struct request *)(buffers + room * stride);
	while (!err && count) {
		size_t listed;

		for (listed = 0; !err && count && listed < room; listed++) {
			err = prepare_part(heap, scan, first,
					   least(count, WIRE_MAX_SCAN / row_bytes),
					   buffers + listed * stride, &requests[listed]);
			first += le32toh(requests[listed].op.count);
			count -= le32toh(requests[listed].op.count);
		}
		err = err ?: run_parts(heap, scan, requests, listed);
	}
	free(buffers);
	return err;
}

int farmem_array_scan(struct farmem_thread *thread, const struct farmem_scan_options *options,
		      size_t first, size_t count)
{
	struct farmem_scan_options scan = { 0 };
	int err =
		copy_options(&scan, sizeof(scan), options, FIRST_SCAN_SIZE, "farmem_scan_options");

	return err ?: scan_range(thread, &scan, first, count);
}

/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Runs batches of object operations: in farmemd on a client's chunks, and in
 * libfarmem on a file. Neither a batch nor what is stored is trusted. The
 * operations reach storage only through engine_load() and engine_store(), which
 * check every byte against the regions that the client has.
 */
#ifndef FARMEM_ENGINE_H
#define FARMEM_ENGINE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "plugins.h"
#include "wire_objects.h"

struct engine;

struct engine_ops {
	bool (*owns)(struct engine *engine, uint32_t region);
	/* A new region holds zeros. It is refused unless there is room for @wanted bytes. */
	enum wire_outcome (*map)(struct engine *engine, uint32_t region, uint64_t wanted);
	enum wire_outcome (*unmap)(struct engine *engine, uint32_t region);
	/* Within one region that is owned. */
	bool (*load)(struct engine *engine, uint64_t address, void *bytes, size_t size);
	bool (*store)(struct engine *engine, uint64_t address, const void *bytes, size_t size);
};

struct engine {
	const struct engine_ops *ops;
	const struct plugins *plugins;
	uint64_t work; /* of this batch so far */
	_Alignas(16) unsigned char scratch[UINT16_MAX + WIRE_HASH_BYTES];
};

/* A wire_op in the host's byte order. */
struct operation {
	uint64_t address;
	uint32_t count, width, variant;
	const unsigned char *payload;
	size_t payload_size;
	unsigned char *result; /* has room for wire_result_bytes() */
};

/*
 * engine.c. Fills @reply, which has WIRE_MAX_BATCH bytes, and returns its
 * length. Returns 0, having done nothing, if @request is malformed.
 */
size_t engine_answer(struct engine *engine, const void *request, size_t size, void *reply);
enum wire_outcome engine_check(struct engine *engine, uint64_t address, uint64_t size);
enum wire_outcome engine_load(struct engine *engine, uint64_t address, void *bytes, size_t size);
enum wire_outcome engine_store(struct engine *engine, uint64_t address, const void *bytes,
			       size_t size);

/* engine_compute.c */
enum wire_outcome engine_clear(struct engine *engine, const struct operation *op);
enum wire_outcome engine_copy(struct engine *engine, const struct operation *op);
enum wire_outcome engine_gather(struct engine *engine, const struct operation *op);
enum wire_outcome engine_aggregate(struct engine *engine, const struct operation *op);
enum wire_outcome engine_call(struct engine *engine, const struct operation *op);
size_t number_size(unsigned int type); /* 0 if there is no such type */
void totals_merge(struct wire_totals *totals, const struct wire_totals *more, unsigned int type);

/* engine_table.c */
enum wire_outcome engine_get(struct engine *engine, const struct operation *op);
enum wire_outcome engine_put(struct engine *engine, const struct operation *op);
enum wire_outcome engine_delete(struct engine *engine, const struct operation *op);
enum wire_outcome engine_rehash(struct engine *engine, const struct operation *op);

#endif

/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Runs batches of object operations: in farmemd on a client's chunks, and in
 * libfarmem on a file. Neither a batch nor what is stored is trusted. The
 * operations reach storage only through engine_load(), engine_view() and
 * engine_store(), which check every byte against the regions that the client has.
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
	/* Where an owned byte is, if regions are in memory. Otherwise this is NULL. */
	const void *(*view)(struct engine *engine, uint64_t address);
};

struct engine {
	const struct engine_ops *ops;
	const struct plugins *plugins;
	uint64_t work, structure_work; /* of this batch so far */
	struct structure **structures; /* by number; NULL before the first */
	_Alignas(16) unsigned char scratch[UINT16_MAX + WIRE_HASH_BYTES];
};

/* A wire_op in the host's byte order. */
struct operation {
	uint64_t address;
	uint32_t count, width, variant;
	const unsigned char *payload;
	size_t payload_size;
	unsigned char *result; /* has room for wire_result_bytes() */
	size_t *result_size; /* that many, unless the operation lowers it */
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
/* Points @bytes at them, where they lie or else in a copy at @spare. */
enum wire_outcome engine_view(struct engine *engine, uint64_t address, size_t size, void *spare,
			      const void **bytes);
/* Whether the payload starts with a well-formed name. */
bool engine_names_plugin(const struct operation *op);

/* engine_compute.c */
enum wire_outcome engine_clear(struct engine *engine, const struct operation *op);
enum wire_outcome engine_copy(struct engine *engine, const struct operation *op);
enum wire_outcome engine_gather(struct engine *engine, const struct operation *op);
enum wire_outcome engine_aggregate(struct engine *engine, const struct operation *op);
enum wire_outcome engine_call(struct engine *engine, const struct operation *op);
size_t number_size(unsigned int type); /* 0 if there is no such type */
void totals_merge(struct wire_totals *totals, const struct wire_totals *more, unsigned int type);

/* engine_scan.c */
enum wire_outcome engine_scan(struct engine *engine, const struct operation *op);

/* engine_structure.c */
enum wire_outcome engine_construct(struct engine *engine, const struct operation *op);
enum wire_outcome engine_destroy(struct engine *engine, const struct operation *op);
enum wire_outcome engine_extend(struct engine *engine, const struct operation *op);
enum wire_outcome engine_operate(struct engine *engine, const struct operation *op);
/* Destroys the structures that are left. It does not touch storage. */
void engine_close(struct engine *engine);

/* engine_table.c */
enum wire_outcome engine_get(struct engine *engine, const struct operation *op);
enum wire_outcome engine_get_trimmed(struct engine *engine, const struct operation *op);
enum wire_outcome engine_put(struct engine *engine, const struct operation *op);
enum wire_outcome engine_delete(struct engine *engine, const struct operation *op);
enum wire_outcome engine_rehash(struct engine *engine, const struct operation *op);

#endif

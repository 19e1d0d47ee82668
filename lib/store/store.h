/* SPDX-License-Identifier: MIT */
/*
 * Requests to a store. Those of all threads join one queue, travel in batches,
 * and take effect in order. Whoever waits for one does the sending and receiving
 * for all. The store's own thread does when nobody waits, or only tasks do.
 *
 * Batches are numbered. After a break in the connection, those without a reply are
 * sent again. The server has kept the replies to any that it had run, so a request
 * takes effect exactly once, and need not be idempotent. If the session cannot be
 * resumed, or the protocol is broken, the store is lost for good.
 */
#ifndef LIBFARMEM_STORE_H
#define LIBFARMEM_STORE_H

#include "transport.h"

#define OUTCOME_LOST 255 /* beside enum wire_outcome */

struct request {
	struct wire_op op;
	const void *payload;
	void *result;
	struct request *next;
	void (*done)(struct request *request); /* for store_post(); it must not wait */
	struct task *waiter; /* to be woken; the store sets it */
	uint32_t outcome;
	uint32_t length; /* of the result */
};

static inline struct request make_request(enum wire_opcode code, uint64_t address, uint32_t count,
					  const void *payload, uint32_t payload_size, void *result)
{
	return (struct request){
		.op = { .code = code,
			.payload = htole32(payload_size),
			.address = htole64(address),
			.count = htole32(count) },
		.payload = payload,
		.result = result,
	};
}

#define PIECE_BYTES (32U << 10) /* two fit in a batch */

/* Fills in the reads or writes of @size bytes, one for each piece, and returns their end. */
static inline struct request *make_transfer(struct request *requests, enum wire_opcode code,
					    uint64_t address, const void *bytes, size_t size)
{
	for (size_t at = 0; at < size; at += PIECE_BYTES) {
		uint32_t piece = least(size - at, PIECE_BYTES);
		char *place = (char *)bytes + at;

		*requests++ = code == WIRE_OP_READ ?
				      make_request(code, address + at, piece, NULL, 0, place) :
				      make_request(code, address + at, 0, place, piece, NULL);
	}
	return requests;
}

struct store;

struct store *store_open(const struct farmem_options *options);
/* Finishes what was posted. */
void store_close(struct store *store);

/*
 * Waits for all, and returns the first one's error. A key's absence is none. No
 * other request comes between them. A task is suspended meanwhile.
 */
int store_run(struct store *store, struct request *requests, size_t count);
/* Likewise, but even a task keeps its thread. */
int store_run_blocking(struct store *store, struct request *requests, size_t count);
/* Takes a list of them, and does not wait. */
void store_post(struct store *store, struct request *first);

/* Turns an outcome into an error. */
int store_explain(struct store *store, uint32_t outcome);
bool store_is_lost(const struct store *store);
void store_count(const struct store *store, struct farmem_stats *stats);

/* What moving one slot of @width to another table counts for, against a batch's limit. */
static inline uint64_t slot_work(uint64_t width)
{
	return 2 * width + 8 * (WIRE_MIN_WORK + least(width, UINT8_MAX));
}

#endif

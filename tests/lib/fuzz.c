// SPDX-License-Identifier: GPL-2.0
/*
 * libFuzzer's way into farmemd's object requests, on a real pool. A neighbour
 * has the chunks on either side of the client's, and those are poisoned, so the
 * sanitizer reports any touch of them.
 */
#include <assert.h>
#include <sanitizer/asan_interface.h>
#include <stdlib.h>
#include <string.h>

#include "backend/server.h"

#define QUOTA_CHUNKS 2
#define POOL_CHUNKS (2 * QUOTA_CHUNKS + 1)
#define RECIPE_BYTES 8

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

static struct server server;
static struct session client, neighbour;
static struct objects *objects;

/* main.c's, which only a new session needs. */
void fill_randomly(void *bytes, size_t size)
{
	arc4random_buf(bytes, size);
}

static void set_up(void)
{
	struct chunk *spared[QUOTA_CHUNKS];

	server.options.size = (uint64_t)POOL_CHUNKS * WIRE_CHUNK_BYTES;
	server.options.quota = (uint64_t)QUOTA_CHUNKS * WIRE_CHUNK_BYTES;
	memory_init(&server);
	server.plugins = (struct plugins){ .count = 1, .plugins = { &farmem_plugin } };
	for (int i = 0; i < POOL_CHUNKS; i++) {
		struct chunk *chunk = chunk_take(&server, &neighbour, 0);

		if (i % 2)
			spared[i / 2] = chunk;
		else
			ASAN_POISON_MEMORY_REGION(chunk_memory(&server, chunk), WIRE_CHUNK_BYTES);
	}
	for (int i = 0; i < QUOTA_CHUNKS; i++)
		chunk_give_back(&server, spared[i]);
	objects = objects_open(&server, &client, 0);
	assert(objects);
}

static void check_reply(const unsigned char *batch, size_t size, const unsigned char *reply,
			size_t length)
{
	size_t at = sizeof(struct wire_header);
	struct wire_result result;
	struct wire_op op;

	for (size_t i = at; i < size; i += sizeof(op) + le32toh(op.payload)) {
		memcpy(&op, batch + i, sizeof(op));
		memcpy(&result, reply + at, sizeof(result));
		assert(le32toh(result.outcome) < WIRE_BROKEN);
		assert(le32toh(result.length) == (result.outcome ? 0 : wire_result_bytes(&op)));
		at += sizeof(result) + le32toh(result.length);
	}
	assert(at == length);
}

/* Both buffers are exactly as long as they may be. */
static void run(const unsigned char *bytes, size_t size)
{
	unsigned char *batch = malloc(size ?: 1), *reply = malloc(WIRE_MAX_BATCH);
	struct wire_header header = { 0 };
	size_t length;

	assert(batch && reply);
	memcpy(batch, bytes, size);
	length = engine_answer(&objects->engine, batch, size, reply);
	if (length)
		memcpy(&header, reply, sizeof(header));
	if (le16toh(header.type) == WIRE_RESULTS)
		check_reply(batch, size, reply, length);
	assert(le32toh(header.length) == length);
	assert(objects->engine.work < WIRE_MAX_WORK + 2ULL * WIRE_CHUNK_BYTES);
	assert(client.bytes <= server.options.quota);
	assert(client.bytes + neighbour.bytes + server.free_bytes == server.options.size);
	free(batch);
	free(reply);
}

/* Near the edges of regions, where a check would be wrong. */
static uint64_t pick_address(uint8_t choice)
{
	static const uint64_t regions[] = { 0, 1, 1, 2, 7, 8, WIRE_MAX_REGIONS, 1ULL << 41 };
	static const int64_t offsets[] = { 0, 0, -1, -8, -64, -4096, 64, 65536 };

	return regions[choice % 8] * WIRE_CHUNK_BYTES + offsets[choice / 8 % 8];
}

static uint32_t pick_number(uint8_t choice)
{
	static const uint32_t large[] = {
		1023, 4096, 32768, 65535, 1 << 17, 1 << 20, 1 << 31, ~0U
	};

	return choice < 224 ? choice % 32 : large[choice % 8];
}

/* Mostly one that the operation takes, or it would seldom run. */
static uint8_t pick_variant(uint8_t code, uint8_t choice)
{
	if (code < WIRE_OP_AGGREGATE)
		return choice == UINT8_MAX;
	return choice % (code == WIRE_OP_CALL ? 3 : 8);
}

/* Makes an operation from RECIPE_BYTES, with the payload that its kind wants. */
static size_t cook(const uint8_t *recipe, unsigned char *to)
{
	uint8_t code = recipe[0] % (WIRE_OP_REHASH + 2);
	struct wire_op op = {
		.code = code,
		.variant = pick_variant(code, recipe[1]),
		.width = htole16(pick_number(recipe[2])),
		.address = htole64(pick_address(recipe[3])),
		.count = htole32(pick_number(recipe[4])),
	};
	uint64_t words[] = { htole64(pick_address(recipe[5])), htole64(pick_number(recipe[6])) };
	const size_t sizes[WIRE_OP_REHASH + 2] = {
		[WIRE_OP_WRITE] = recipe[6],
		[WIRE_OP_COPY] = sizeof(words[0]),
		[WIRE_OP_GATHER] = sizeof(words),
		[WIRE_OP_AGGREGATE] = sizeof(__le32),
		[WIRE_OP_CALL] = WIRE_PLUGIN_LEN + sizeof(words[0]),
		[WIRE_OP_GET] = WIRE_HASH_BYTES + op.variant,
		[WIRE_OP_PUT] = WIRE_HASH_BYTES + le16toh(op.width) % 2048,
		[WIRE_OP_DELETE] = WIRE_HASH_BYTES + op.variant,
		[WIRE_OP_REHASH] = sizeof(words),
	};
	size_t size = sizes[op.code];
	unsigned char *payload = to + sizeof(op);

	op.payload = htole32(size);
	memcpy(to, &op, sizeof(op));
	memset(payload, recipe[7], size);
	if (op.code == WIRE_OP_COPY || op.code == WIRE_OP_GATHER || op.code == WIRE_OP_REHASH)
		memcpy(payload, words, size);
	else if (op.code == WIRE_OP_AGGREGATE)
		memcpy(payload, &words[1], size);
	else if (op.code == WIRE_OP_CALL && recipe[5] % 4)
		memcpy(payload, "add", sizeof("add"));
	return sizeof(op) + size;
}

/* The input serves as a whole message, as the body of a batch, and as recipes for one. */
int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
	static unsigned char batch[WIRE_MAX_BATCH];
	struct wire_header header;
	size_t length = sizeof(header);

	if (!objects)
		set_up();
	if (size > sizeof(batch) - sizeof(header))
		return 0;
	for (uint32_t region = 0; region < QUOTA_CHUNKS; region++)
		if (!objects->regions[region])
			objects->engine.ops->map(&objects->engine, region, WIRE_CHUNK_BYTES);
	run(bytes, size);

	header = wire_batch_header(WIRE_BATCH, sizeof(header) + size, 0);
	memcpy(batch, &header, sizeof(header));
	memcpy(batch + sizeof(header), bytes, size);
	run(batch, sizeof(header) + size);

	for (size_t at = 0; at + RECIPE_BYTES <= size && length < sizeof(batch) / 2;
	     at += RECIPE_BYTES)
		length += cook(bytes + at, batch + length);
	header = wire_batch_header(WIRE_BATCH, length, 0);
	memcpy(batch, &header, sizeof(header));
	run(batch, length);
	return 0;
}

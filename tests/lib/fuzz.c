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
#include "common/protocol/wire_map.h"
#include "plugin.h"

#define QUOTA_CHUNKS 2
#define POOL_CHUNKS (2 * QUOTA_CHUNKS + 1)
#define RECIPE_BYTES 8

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

static struct server server = { .lock = PTHREAD_MUTEX_INITIALIZER };
static struct session client, neighbour;
static struct objects *objects;

static void set_up(void)
{
	struct chunk *spared[QUOTA_CHUNKS];

	server.options.size = (uint64_t)POOL_CHUNKS * WIRE_CHUNK_BYTES;
	server.options.quota = (uint64_t)QUOTA_CHUNKS * WIRE_CHUNK_BYTES;
	memory_init(&server, -1);
	server.plugins = (struct plugins){ .count = 1, .plugins = { &farmem_plugin } };
	server_lock(&server);
	for (int i = 0; i < POOL_CHUNKS; i++) {
		struct chunk *chunk = chunk_take_locked(&server, &neighbour, 0);

		if (i % 2)
			spared[i / 2] = chunk;
		else
			ASAN_POISON_MEMORY_REGION(chunk_memory(&server, chunk), WIRE_CHUNK_BYTES);
	}
	server_unlock(&server);
	for (int i = 0; i < QUOTA_CHUNKS; i++)
		chunk_give_back(&server, spared[i]);
	objects = objects_open(&server, &client);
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
		assert(le32toh(result.outcome) <= WIRE_OVER_LIMIT);
		assert(le32toh(result.outcome) != WIRE_BROKEN);
		assert(wire_result_fits(&op, &result));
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
	assert(objects->engine.structure_work < WIRE_MAX_STRUCTURE_WORK + 2ULL * WIRE_CHUNK_BYTES);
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
	uint8_t choice = recipe[0] % (WIRE_OP_REHASH + 2);
	uint8_t code = choice == WIRE_OP_GET && recipe[7] % 2 ? WIRE_OP_GET_TRIMMED : choice;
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
	size_t size = sizes[choice];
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

static size_t put_op(struct wire_op op, const void *payload, size_t size, unsigned char *to)
{
	op.payload = htole32(size);
	memcpy(mempcpy(to, &op, sizeof(op)), payload, size);
	return sizeof(op) + size;
}

static size_t cook_for_map(const uint8_t *recipe, unsigned char *to)
{
	struct wire_op op = { .code = WIRE_OP_OPERATE,
			      .variant = recipe[1] % 4,
			      .count = htole32(pick_number(recipe[2]) % 8192) };
	__le16 sizes[] = { htole16(recipe[3] % 3 * 15), htole16(recipe[4]), htole16(recipe[5]),
			   htole16(recipe[6] % 5) };
	unsigned char request[sizeof(sizes) + 2 * UINT8_MAX];
	size_t head = op.variant % 2 * (op.variant + 1) * sizeof(*sizes);

	memset(mempcpy(request, sizes, head), recipe[7] % 2, sizeof(request) - head);
	return put_op(op, request, head + le16toh(sizes[0]) + (head ? recipe[4] : 0), to);
}

/* Structure 0 is a map with every key, and 1 a chain, both where the other operations often write. */
static size_t cook_structures(unsigned char *to)
{
	static const char names[][WIRE_PLUGIN_LEN] = { WIRE_MAP_NAME, "add" };
	struct wire_op op = { .code = WIRE_OP_CONSTRUCT, .count = htole32(2048) };
	size_t size = put_op(op, names[0], WIRE_PLUGIN_LEN, to);

	op.address = htole64(WIRE_CHUNK_BYTES - 64);
	size += put_op(op, names[1], WIRE_PLUGIN_LEN, to + size);
	for (uint8_t key = 0; key < 6; key++)
		size += cook_for_map(
			(uint8_t[RECIPE_BYTES]){ [1] = WIRE_MAP_PUT, 1, key, [7] = key },
			to + size);
	return size;
}

/* The first column is sound, and may cross from one region to the next. */
static size_t cook_scan(const uint8_t *recipe, unsigned char *to)
{
	struct wire_op op = { .code = WIRE_OP_SCAN,
			      .variant = 1 + recipe[1] % 2,
			      .width = htole16(recipe[7] % 64),
			      .count = htole32(pick_number(recipe[2])) };
	struct {
		char name[WIRE_PLUGIN_LEN];
		struct wire_column columns[2];
		uint64_t request;
	} payload = { .name = "add", .request = 1 };

	payload.columns[0].address = htole64(WIRE_CHUNK_BYTES - 16 * recipe[3]);
	payload.columns[0].width = htole32(1 + recipe[4]);
	payload.columns[1].address = htole64(pick_address(recipe[5]));
	payload.columns[1].width = htole32(pick_number(recipe[6]));
	return put_op(op, &payload, sizeof(payload), to);
}

static size_t cook_for_plugins(const uint8_t *recipe, unsigned char *to)
{
	struct wire_op op = { .code = WIRE_OP_OPERATE, .width = htole16(1), .count = htole32(8) };
	uint64_t word = recipe[2] % 2 ? pick_address(recipe[3]) : recipe[3] * sizeof(word);

	switch (recipe[0] % 8) {
	case 0:
		return cook_scan(recipe, to);
	case 1:
		op.variant = recipe[1] % NR_CHAIN_CODES;
		break;
	case 2: /* It damages the map's first entries, with half a word or a whole one. */
		op.code = WIRE_OP_WRITE;
		op.address = htole64(recipe[1] % 64 * sizeof(word) / 2);
		return put_op(op, &word, sizeof(word) >> recipe[4] % 2, to);
	case 3:
		op = (struct wire_op){ .code = WIRE_OP_EXTEND,
				       .width = htole16(recipe[1] % 3),
				       .address = htole64(word),
				       .count = htole32(pick_number(recipe[4]) * 8) };
		break;
	default:
		return cook_for_map(recipe, to);
	}
	return put_op(op, &word, sizeof(word), to);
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

	engine_close(&objects->engine);
	length += cook_structures(batch + length);
	for (size_t at = 0; at + RECIPE_BYTES <= size && length < sizeof(batch) / 2;
	     at += RECIPE_BYTES)
		length += (bytes[at] < 128 ? cook : cook_for_plugins)(bytes + at, batch + length);
	header = wire_batch_header(WIRE_BATCH, length, 0);
	memcpy(batch, &header, sizeof(header));
	run(batch, length);
	return 0;
}

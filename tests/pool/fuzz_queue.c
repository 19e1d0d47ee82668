// SPDX-License-Identifier: GPL-2.0
/*
 * libFuzzer's way into a queue of farmemd's over TCP, through a socket and on a real pool. A
 * neighbour has the chunks on either side of the client's, and those are poisoned, so the sanitizer
 * reports any touch of them.
 */
#include <assert.h>
#include <sanitizer/asan_interface.h>
#include <string.h>
#include <unistd.h>

#include "backend/server.h"

#define POOL_CHUNKS 3
#define MAX_STREAM (64 << 10) /* the socket takes this without a reader */

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

static struct server server = { .lock = PTHREAD_MUTEX_INITIALIZER };
static struct session client, neighbour;
static struct link client_link = { .server = &server, .session = &client };

static void set_up(void)
{
	server.options.size = (uint64_t)POOL_CHUNKS * WIRE_CHUNK_BYTES;
	memory_init(&server, -1);
	server_lock(&server);
	for (int i = 0; i < POOL_CHUNKS; i++) {
		struct chunk *chunk = chunk_take_locked(&server, i % 2 ? &client : &neighbour, 0);

		if (chunk->owner == &neighbour)
			ASAN_POISON_MEMORY_REGION(chunk_memory(&server, chunk), WIRE_CHUNK_BYTES);
	}
	server_unlock(&server);
}

/* Replies are whole, and none follows an error. */
static void *check_replies(void *argument)
{
	static unsigned char body[WIRE_MAX_DATA];
	struct wire_header header;
	int fd = *(int *)argument;
	bool refused = false;

	while (recv(fd, &header, sizeof(header), MSG_WAITALL) > 0) {
		size_t size = le32toh(header.length) - sizeof(header);
		unsigned int type = le16toh(header.type);
		ssize_t received;

		assert(!refused && le32toh(header.magic) == WIRE_MAGIC && size <= sizeof(body));
		assert(type == WIRE_DATA ? size : le32toh(header.length) == wire_length(type));
		received = size ? recv(fd, body, size, MSG_WAITALL) : 0;
		assert(received == (ssize_t)size);
		refused = type == WIRE_ERROR;
	}
	return NULL;
}

static void run(const void *stream, size_t size)
{
	struct tcp_queue *queue;
	pthread_t reader;
	int ends[2];
	bool ready = !socketpair(AF_UNIX, SOCK_STREAM, 0, ends) &&
		     write(ends[0], stream, size) == (ssize_t)size && !shutdown(ends[0], SHUT_WR) &&
		     thread_start(&reader, STACK_BYTES, check_replies, ends);

	assert(ready);
	queue = tcp_queue_start(&client_link, ends[1], &(struct wire_header){ 0 });
	assert(queue);
	tcp_queue_close(queue);
	pthread_join(reader, NULL);
	close(ends[0]);
	for (int i = 0; i < POOL_CHUNKS; i++)
		assert(server.chunks[i].users == 1);
}

/* Mostly in the client's chunk, and near its edges, where a check would be wrong. */
static struct wire_run pick_run(uint8_t place, uint8_t length)
{
	static const int64_t offsets[] = { 0,
					   1,
					   4096,
					   WIRE_CHUNK_BYTES - 4096,
					   WIRE_CHUNK_BYTES - 8,
					   WIRE_CHUNK_BYTES,
					   -1,
					   INT64_MAX / 2 };
	static const uint32_t lengths[] = { 0, 9, 4096, 4097, WIRE_MAX_DATA, 1U << 31, ~0U, 20000 };

	return (struct wire_run){
		.address = htole64(WIRE_CHUNK_BYTES + offsets[place % (place < 224 ? 5 : 8)]),
		.rkey = htole32(server.chunks[place < 240 ? 1 : place % POOL_CHUNKS].lease),
		.bytes = htole32(length < 224 ? 1U + length % 8 : lengths[length % 8]),
	};
}

/* Makes a request from a @recipe of 4 bytes, as far as there is @room for it. */
static size_t cook(const uint8_t *recipe, unsigned char *to, size_t room)
{
	uint32_t count = recipe[1] < 192 ? 1 + recipe[1] % 4 : WIRE_MAX_RUNS + 1 - recipe[1] % 8;
	struct wire_run run = pick_run(recipe[2], recipe[3]);
	struct wire_transfer request = { .count = htole32(count) };
	uint64_t size = sizeof(request) + count * sizeof(run);
	bool writing = recipe[0] % 2;

	if (size > room)
		return 0;
	if (writing)
		size += (uint64_t)count * le32toh(run.bytes);
	request.header = wire_batch_header(writing ? WIRE_WRITE : WIRE_READ, size, 0);
	memcpy(to, &request, sizeof(request));
	for (uint32_t i = 0; i < count; i++)
		memcpy(to + sizeof(request) + i * sizeof(run), &run, sizeof(run));
	return lesser(size, room);
}

/* The input serves as the stream itself, and as recipes for one. */
int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
	static unsigned char stream[MAX_STREAM];
	size_t length = 0;

	if (!server.memory)
		set_up();
	run(bytes, lesser(size, MAX_STREAM));
	for (size_t at = 0; at + 4 <= size; at += 4)
		length += cook(bytes + at, stream + length, sizeof(stream) - length);
	run(stream, length);
	return 0;
}

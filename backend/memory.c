// SPDX-License-Identifier: GPL-2.0
/* The pool of chunks. A free chunk holds only zeros, and no device can reach it. */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "common/size.h"
#include "server.h"

#define HUGE_PAGE_SHIFT 21
#define HUGE_PAGE_BYTES (1UL << HUGE_PAGE_SHIFT)

static uint64_t available_memory(void)
{
	static const char key[] = "MemAvailable:";
	FILE *file = fopen("/proc/meminfo", "re");
	uint64_t bytes = UINT64_MAX;
	char line[128];

	if (!file)
		return bytes;
	while (fgets(line, sizeof(line), file))
		if (!strncmp(line, key, strlen(key)))
			bytes = strtoull(line + strlen(key), NULL, 10) << 10;
	fclose(file);
	return bytes;
}

static void *map(uint64_t size, int flags)
{
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags,
			    -1, 0);

	return memory == MAP_FAILED ? NULL : memory;
}

static unsigned char *map_ordinary(uint64_t size)
{
	uint64_t available = available_memory();
	unsigned char *memory;
	size_t skip;

	if (size > available)
		errx(EXIT_FAILURE,
		     "a pool of %s is larger than the %s of RAM that is available; lower --size",
		     size_text(size), size_text(available));
	memory = map(size + HUGE_PAGE_BYTES, 0);
	if (!memory)
		err(EXIT_FAILURE, "cannot map a pool of %s", size_text(size));
	/* What is left over on either side would be locked along with the rest of the server. */
	skip = -(uintptr_t)memory % HUGE_PAGE_BYTES;
	if (skip)
		munmap(memory, skip);
	memory += skip;
	munmap(memory + size, HUGE_PAGE_BYTES - skip);
	/* Where the kernel has none, small pages will do. */
	madvise(memory, size, MADV_HUGEPAGE);
	return memory;
}

/* All of it is taken now: a shortage must not show when a client is counting on us. */
void memory_init(struct server *server)
{
	uint64_t size = server->options.size;

	server->memory = map(size, MAP_HUGETLB | HUGE_PAGE_SHIFT << MAP_HUGE_SHIFT);
	server->page_kind = server->memory ? "hugetlb" : "transparent";
	if (!server->memory)
		server->memory = map_ordinary(size);
	if (madvise(server->memory, size, MADV_DONTDUMP))
		err(EXIT_FAILURE, "cannot keep the pool out of core dumps");

	server->nr_chunks = size / WIRE_CHUNK_BYTES;
	server->chunks = calloc(server->nr_chunks, sizeof(*server->chunks));
	if (!server->chunks)
		err(EXIT_FAILURE, "cannot keep track of a pool of %s", size_text(size));
	for (uint32_t id = server->nr_chunks; id--;)
		LIST_INSERT_HEAD(&server->free_chunks, &server->chunks[id], entry);
	server->free_bytes = size;
	if (!locking_lock_all(server))
		memset(server->memory, 0, size);
}

unsigned char *chunk_memory(const struct server *server, const struct chunk *chunk)
{
	return server->memory + (size_t)(chunk - server->chunks) * WIRE_CHUNK_BYTES;
}

/* There must be a free one. */
struct chunk *chunk_take(struct server *server, struct session *owner, uint32_t tag)
{
	struct chunk *chunk = LIST_FIRST(&server->free_chunks);

	LIST_REMOVE(chunk, entry);
	LIST_INSERT_HEAD(&owner->chunks, chunk, entry);
	chunk->owner = owner;
	chunk->tag = tag;
	owner->bytes += WIRE_CHUNK_BYTES;
	server->free_bytes -= WIRE_CHUNK_BYTES;
	server->changed = true;
	return chunk;
}

bool chunk_unregister(struct chunk *chunk)
{
	int error = chunk->mr ? ibv_dereg_mr(chunk->mr) : 0;

	chunk->mr = NULL;
	if (error)
		warnx("cannot take a chunk from '%s': %s", chunk->owner->name, strerror(error));
	return !error;
}

void chunk_give_back(struct server *server, struct chunk *chunk)
{
	bool sealed = chunk_unregister(chunk);

	LIST_REMOVE(chunk, entry);
	chunk->owner->bytes -= WIRE_CHUNK_BYTES;
	chunk->owner = NULL;
	server->changed = true;

	/* What the old owner can still reach is never lent again. */
	if (!sealed)
		return;
	memset(chunk_memory(server, chunk), 0, WIRE_CHUNK_BYTES);
	LIST_INSERT_HEAD(&server->free_chunks, chunk, entry);
	server->free_bytes += WIRE_CHUNK_BYTES;
}

/* Opens the chunk to its owner's queue pairs, and to no others. */
bool chunk_describe(struct server *server, struct chunk *chunk, struct wire_chunk *description)
{
	unsigned int access =
		IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_READ | IBV_ACCESS_REMOTE_WRITE;
	unsigned char *memory = chunk_memory(server, chunk);

	if (!chunk->mr)
		chunk->mr = ibv_reg_mr(chunk->owner->pd, memory, WIRE_CHUNK_BYTES, access);
	if (!chunk->mr) {
		warn("cannot register memory for '%s'", chunk->owner->name);
		return false;
	}
	*description = (struct wire_chunk){
		.id = htole32(chunk - server->chunks),
		.tag = htole32(chunk->tag),
		.rkey = htole32(chunk->mr->rkey),
		.bytes = htole32(WIRE_CHUNK_BYTES),
		.address = htole64((uintptr_t)memory),
	};
	return true;
}

// SPDX-License-Identifier: GPL-2.0
/* The pool of chunks. No device can reach a free chunk, and it is scrubbed before it is lent. */
#include <err.h>
#include <limits.h>
#include <linux/mempolicy.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/size.h"
#include "server.h"

#define HUGE_PAGE_SHIFT 21
#define HUGE_PAGE_BYTES (1UL << HUGE_PAGE_SHIFT)
#define MAX_NODES 1024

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

/* Other nodes make up for what @node lacks. A policy that the operator has set goes first. */
static void prefer_node(void *memory, uint64_t size, int node)
{
	unsigned long nodes[MAX_NODES / LONG_BIT] = { 0 };
	int policy;

	if (node < 0 || node >= MAX_NODES ||
	    syscall(SYS_get_mempolicy, &policy, NULL, 0UL, NULL, 0UL) || policy != MPOL_DEFAULT)
		return;
	nodes[node / LONG_BIT] = 1UL << node % LONG_BIT;
	if (!syscall(SYS_mbind, memory, size, MPOL_PREFERRED, nodes, MAX_NODES + 1UL, 0U))
		warnx("placing the pool on NUMA node %d, where its RDMA device is", node);
}

/* All of it is taken now: a shortage must not show when a client is counting on us. */
void memory_init(struct server *server, int node)
{
	uint64_t size = server->options.size;

	server->memory = map(size, MAP_HUGETLB | HUGE_PAGE_SHIFT << MAP_HUGE_SHIFT);
	server->page_kind = server->memory ? "hugetlb" : "transparent";
	if (!server->memory)
		server->memory = map_ordinary(size);
	if (madvise(server->memory, size, MADV_DONTDUMP))
		err(EXIT_FAILURE, "cannot keep the pool out of core dumps");
	prefer_node(server->memory, size, node);

	server->nr_chunks = size / WIRE_CHUNK_BYTES;
	server->chunks = calloc(server->nr_chunks, sizeof(*server->chunks));
	if (!server->chunks)
		err(EXIT_FAILURE, "cannot keep track of a pool of %s", size_text(size));
	for (uint32_t id = server->nr_chunks; id--;)
		LIST_INSERT_HEAD(&server->clean, &server->chunks[id], entry);
	server->free_bytes = size;
	if (!locking_lock_all(server))
		memset(server->memory, 0, size);
}

unsigned char *chunk_memory(const struct server *server, const struct chunk *chunk)
{
	return server->memory + (size_t)(chunk - server->chunks) * WIRE_CHUNK_BYTES;
}

/* Takes a dirty chunk off its list and zeroes it, dropping the lock meanwhile. */
static struct chunk *scrub_locked(struct server *server)
{
	struct chunk *chunk = LIST_FIRST(&server->dirty);

	LIST_REMOVE(chunk, entry);
	server_unlock(server);
	memset(chunk_memory(server, chunk), 0, WIRE_CHUNK_BYTES);
	server_lock(server);
	return chunk;
}

/* Makes one dirty chunk clean, and drops the lock meanwhile. False if there is none. */
bool memory_scrub_locked(struct server *server)
{
	struct chunk *chunk;

	if (LIST_EMPTY(&server->dirty))
		return false;
	chunk = scrub_locked(server);
	LIST_INSERT_HEAD(&server->clean, chunk, entry);
	pthread_cond_broadcast(&server->progress);
	return true;
}

/* There must be a free one. This drops the lock if none is clean. */
struct chunk *chunk_take_locked(struct server *server, struct session *owner, uint32_t tag)
{
	struct chunk *chunk;

	owner->bytes += WIRE_CHUNK_BYTES;
	server->free_bytes -= WIRE_CHUNK_BYTES;
	server->changed = true;
	while (LIST_EMPTY(&server->clean) && LIST_EMPTY(&server->dirty))
		pthread_cond_wait(&server->progress, &server->lock);
	chunk = LIST_FIRST(&server->clean);
	if (chunk)
		LIST_REMOVE(chunk, entry);
	else
		chunk = scrub_locked(server);

	LIST_INSERT_HEAD(&owner->chunks, chunk, entry);
	chunk->owner = owner;
	chunk->tag = tag;
	chunk->lease = ++server->last_lease ?: ++server->last_lease;
	chunk->users = 1;
	return chunk;
}

/* Holds the chunk @id, if @owner has it under @lease, so that it is not lent to another. */
struct chunk *chunk_get(struct server *server, const struct session *owner, uint64_t id,
			uint32_t lease)
{
	struct chunk *chunk;
	unsigned int users;

	if (id >= server->nr_chunks || !lease)
		return NULL;
	chunk = &server->chunks[id];
	users = chunk->users;
	do {
		if (!users)
			return NULL;
	} while (!atomic_compare_exchange_weak(&chunk->users, &users, users + 1));
	if (chunk->owner == owner && chunk->lease == lease)
		return chunk;
	chunk_put(server, chunk);
	return NULL;
}

void chunk_put(struct server *server, struct chunk *chunk)
{
	if (--chunk->users)
		return;
	server_lock(server);
	chunk->owner->bytes -= WIRE_CHUNK_BYTES;
	chunk->owner->returning_bytes -= WIRE_CHUNK_BYTES;
	chunk->owner = NULL;
	/* What the old owner can still reach is never lent again. */
	if (!chunk->exposed) {
		LIST_INSERT_HEAD(&server->dirty, chunk, entry);
		server->free_bytes += WIRE_CHUNK_BYTES;
	}
	server->changed = true;
	pthread_cond_signal(&server->chores);
	pthread_cond_broadcast(&server->progress);
	server_unlock(server);
}

/* For the holder of its owner. It does not wait for a request that is using it, or for a scrub. */
void chunk_give_back(struct server *server, struct chunk *chunk)
{
	chunk->exposed = !device_unregister(server, chunk);
	chunk->lease = 0;
	LIST_REMOVE(chunk, entry);
	server_lock(server);
	chunk->owner->returning_bytes += WIRE_CHUNK_BYTES;
	server_unlock(server);
	chunk_put(server, chunk);
}

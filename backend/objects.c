// SPDX-License-Identifier: GPL-2.0
/*
 * An object client's address space. Its table holds only chunks that were taken
 * for this client, so no address can name another's memory.
 */
#include <stdlib.h>
#include <string.h>

#include "server.h"

/* Addresses for each byte of quota, so that gaps between a client's arrays cost it nothing. */
#define SPARSENESS 4

static struct objects *objects_of(struct engine *engine)
{
	return (struct objects *)((char *)engine - offsetof(struct objects, engine));
}

static bool owns(struct engine *engine, uint32_t region)
{
	const struct objects *objects = objects_of(engine);

	return region < objects->nr_regions && objects->regions[region];
}

static enum wire_outcome map(struct engine *engine, uint32_t region, uint64_t wanted)
{
	struct objects *objects = objects_of(engine);

	if (region >= objects->nr_regions)
		return WIRE_FULL;
	objects->regions[region] = session_take(objects->server, objects->session, region, wanted);
	return objects->regions[region] ? WIRE_DONE : WIRE_FULL;
}

static enum wire_outcome unmap(struct engine *engine, uint32_t region)
{
	struct objects *objects = objects_of(engine);

	chunk_give_back(objects->server, objects->regions[region]);
	objects->regions[region] = NULL;
	return WIRE_DONE;
}

static unsigned char *translate(struct engine *engine, uint64_t address)
{
	const struct objects *objects = objects_of(engine);

	return chunk_memory(objects->server, objects->regions[address / WIRE_CHUNK_BYTES]) +
	       address % WIRE_CHUNK_BYTES;
}

static bool load(struct engine *engine, uint64_t address, void *bytes, size_t size)
{
	memcpy(bytes, translate(engine, address), size);
	return true;
}

static bool store(struct engine *engine, uint64_t address, const void *bytes, size_t size)
{
	memcpy(translate(engine, address), bytes, size);
	return true;
}

static const void *view(struct engine *engine, uint64_t address)
{
	return translate(engine, address);
}

static const struct engine_ops pool_ops = { owns, map, unmap, load, store, view };

struct objects *objects_open(struct server *server, struct session *session)
{
	uint64_t nr_regions = server->options.quota / WIRE_CHUNK_BYTES * SPARSENESS;
	struct objects *objects = calloc(1, sizeof(*objects));

	if (!objects)
		return NULL;
	objects->server = server;
	objects->session = session;
	objects->engine.ops = &pool_ops;
	objects->engine.plugins = &server->plugins;
	objects->nr_regions = nr_regions < WIRE_MAX_REGIONS ? nr_regions : WIRE_MAX_REGIONS;
	objects->regions = calloc(objects->nr_regions, sizeof(struct chunk *));
	if (objects->regions)
		return objects;
	free(objects);
	return NULL;
}

/*
 * Returns the reply, or NULL if @batch is malformed. A client that has resumed cannot know which of
 * its unanswered batches have run, so it sends them all again, and those get their old replies.
 */
const void *objects_answer(struct objects *objects, const void *batch, size_t size)
{
	struct wire_header header;
	uint32_t age = 0;
	void *reply;

	if (size < sizeof(header))
		return NULL;
	memcpy(&header, batch, sizeof(header));
	if (session_is_resumable(objects->session))
		age = (uint32_t)objects->batches - le32toh(header.sequence);
	if (age > lesser(objects->batches, WIRE_WINDOW))
		return NULL;
	reply = objects->exchanges[(objects->batches - age) % WIRE_WINDOW].out;
	if (age)
		return reply;
	if (!engine_answer(&objects->engine, batch, size, reply))
		return NULL;
	objects->batches++;
	return reply;
}

/* The chunks go with the session. */
void objects_close(struct objects *objects)
{
	if (!objects)
		return;
	engine_close(&objects->engine);
	free(objects->regions);
	free(objects);
}

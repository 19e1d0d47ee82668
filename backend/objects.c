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

	if (region >= objects->nr_regions ||
	    session_room(objects->server, objects->session) < wanted)
		return WIRE_FULL;
	objects->regions[region] = chunk_take(objects->server, objects->session, region);
	return WIRE_DONE;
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

struct objects *objects_open(struct server *server, struct session *session, unsigned int depth)
{
	uint64_t nr_regions = server->options.quota / WIRE_CHUNK_BYTES * SPARSENESS;
	struct objects *objects = calloc(1, sizeof(*objects) + depth * sizeof(struct exchange));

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

/* The chunks go with the session. */
void objects_close(struct objects *objects)
{
	if (!objects)
		return;
	engine_close(&objects->engine);
	free(objects->regions);
	free(objects);
}

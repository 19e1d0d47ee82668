// SPDX-License-Identifier: GPL-2.0
/*
 * A spare is a chunk that a server has lent us and no region uses. Getting a chunk takes a round
 * trip and a registration, and so does returning one. A worker for each server does both, so
 * neither a write nor the pool's lock has to wait for them.
 *
 * Each chunk that the pool takes raises the number of spares that it wants by one. They all go back
 * when it stops growing.
 */
#include <linux/sched/mm.h>

#include "pool.h"

/* The rest of the array is for chunks on their way back. */
#define MAX_WANTED (FR_MAX_SPARES / 2)
#define GROWTH_TICKS (3 * HZ / FR_TICK)
/* Other clients may need the server's last chunks: it keeps this many for each spare. */
#define ROOM_PER_SPARE 4

/* Fails if the array is full. */
bool fr_spares_add(struct fr_server *server, const struct wire_chunk *chunk)
{
	struct fr_spares *spares = &server->spares;

	guard(spinlock)(&spares->lock);
	if (spares->count == FR_MAX_SPARES)
		return false;
	spares->chunks[spares->count++] = *chunk;
	return true;
}

bool fr_spares_include(struct fr_server *server, const struct wire_chunk *chunk)
{
	struct fr_spares *spares = &server->spares;

	guard(spinlock)(&spares->lock);
	for (unsigned int i = 0; i < spares->count; i++)
		if (spares->chunks[i].id == chunk->id)
			return true;
	return false;
}

/* Their keys are void. The server still lists those that it has kept. */
void fr_spares_forget(struct fr_server *server)
{
	guard(spinlock)(&server->spares.lock);
	server->spares.count = 0;
}

static u64 bytes_locked(struct fr_spares *spares)
{
	return (u64)(spares->count + spares->returning) * WIRE_CHUNK_BYTES;
}

u64 fr_spares_bytes(struct fr_server *server)
{
	guard(spinlock)(&server->spares.lock);
	return bytes_locked(&server->spares);
}

/* The server's room and our spares. A spare that is on its way back counts exactly once. */
u64 fr_spares_room(struct fr_server *server)
{
	guard(spinlock)(&server->spares.lock);
	return READ_ONCE(server->room_bytes) + bytes_locked(&server->spares);
}

/* Under the session's lock, so this is from the reply that ends the return of a spare, if any. */
void fr_spares_set_room(struct fr_server *server, u64 room_bytes)
{
	guard(spinlock)(&server->spares.lock);
	WRITE_ONCE(server->room_bytes, room_bytes);
	server->spares.returning = false;
}

/* The session's lock spans both steps, so any chunk in a WIRE_LIST reply is accounted for. */
static int fetch_spare(struct fr_server *server)
{
	struct wire_chunk chunk;
	int err;

	guard(mutex)(&server->session.lock);
	err = fr_session_alloc(server, &chunk);
	if (!err && !fr_spares_add(server, &chunk))
		return fr_session_free(server, &chunk);
	return err;
}

/* For a server that no region may use yet, so the chunk stays a spare. */
int fr_spares_peek(struct fr_server *server, struct wire_chunk *chunk)
{
	struct fr_spares *spares = &server->spares;
	int err = fr_spares_bytes(server) ? 0 : fetch_spare(server);

	guard(spinlock)(&spares->lock);
	*chunk = spares->chunks[0];
	return err;
}

static bool take_spare(struct fr_server *server, struct wire_chunk *chunk)
{
	struct fr_spares *spares = &server->spares;

	guard(spinlock)(&spares->lock);
	if (!spares->count)
		return false;
	*chunk = spares->chunks[--spares->count];
	return true;
}

static int ask_for_chunk(struct fr_server *server, struct wire_chunk *chunk)
{
	guard(mutex)(&server->session.lock);
	/* The worker may have fetched one while we waited for the lock. */
	if (take_spare(server, chunk))
		return 0;
	return fr_server_up(server) ? fr_session_alloc(server, chunk) : -ENOTCONN;
}

/* Without @may_wait, gives -EAGAIN if there is no spare. */
int fr_chunk_take(struct fr_server *server, struct wire_chunk *chunk, bool may_wait)
{
	struct fr_spares *spares = &server->spares;

	lockdep_assert_held(&server->pool->lock);
	if (!take_spare(server, chunk)) {
		int err = may_wait ? ask_for_chunk(server, chunk) : -EAGAIN;

		if (err)
			return err;
	}
	scoped_guard(spinlock, &spares->lock) {
		spares->wanted = min(spares->wanted + 1, MAX_WANTED);
		spares->taken_tick = fr_pool_ticks(server->pool);
	}
	fr_spares_tend(server);
	return 0;
}

static int free_now(struct fr_server *server, const struct wire_chunk *chunk)
{
	guard(mutex)(&server->session.lock);
	return fr_session_free(server, chunk);
}

/* Waits for the server, unless that is down. If it cannot be told, the chunk becomes a stray. */
void fr_chunk_free(struct fr_server *server, const struct wire_chunk *chunk)
{
	if (!fr_server_up(server) || free_now(server, chunk))
		WRITE_ONCE(server->has_strays, true);
}

/* No transfer uses the chunk any more. */
void fr_chunk_put(struct fr_server *server, const struct wire_chunk *chunk)
{
	lockdep_assert_held(&server->pool->lock);
	if (fr_server_up(server) && fr_spares_add(server, chunk))
		fr_spares_tend(server);
	else
		fr_chunk_free(server, chunk);
}

static unsigned int target_locked(struct fr_server *server)
{
	struct fr_spares *spares = &server->spares;
	u64 room = READ_ONCE(server->room_bytes) / WIRE_CHUNK_BYTES + spares->count;
	u64 unplaced = server->pool->nr_regions - READ_ONCE(server->nr_replicas);

	if (READ_ONCE(server->draining) ||
	    fr_pool_ticks(server->pool) - spares->taken_tick > GROWTH_TICKS)
		spares->wanted = 0;
	return min3((u64)spares->wanted, unplaced, room / (ROOM_PER_SPARE + 1));
}

static bool has_too_few(struct fr_server *server)
{
	guard(spinlock)(&server->spares.lock);
	return server->spares.count < target_locked(server);
}

/* Under the session's lock, so that whoever finds no spare then finds the room instead. */
static bool return_surplus(struct fr_server *server)
{
	struct fr_spares *spares = &server->spares;
	struct wire_chunk chunk;

	guard(mutex)(&server->session.lock);
	scoped_guard(spinlock, &spares->lock) {
		if (server->session.overdue || spares->count <= target_locked(server))
			return false;
		chunk = spares->chunks[--spares->count];
		spares->returning = true;
	}
	fr_session_free(server, &chunk);
	guard(spinlock)(&spares->lock);
	spares->returning = false;
	return true;
}

static void tend_work(struct work_struct *work)
{
	struct fr_server *server = container_of(work, struct fr_server, spares.work);
	unsigned int flags = memalloc_noio_save();

	/* Here, as the probe's chunk must not be returned meanwhile. */
	if (fr_server_up(server) && !READ_ONCE(server->proven))
		fr_probe_late(server);
	while (fr_server_up(server) &&
	       (has_too_few(server) ? !fetch_spare(server) : return_surplus(server)))
		cond_resched();
	memalloc_noio_restore(flags);
}

void fr_spares_tend(struct fr_server *server)
{
	queue_work(server->wq, &server->spares.work);
}

void fr_spares_init(struct fr_server *server)
{
	spin_lock_init(&server->spares.lock);
	INIT_WORK(&server->spares.work, tend_work);
}

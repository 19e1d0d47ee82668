// SPDX-License-Identifier: GPL-2.0
/*
 * The probe writes a page to a server and reads it back, on each class of queue, before any other
 * page goes over a new connection. A path can carry messages and writes, and still fail reads.
 *
 * It needs a place on the server, and takes the first of these that there is:
 *
 * 1. A spare chunk.
 * 2. A slot that one of our replicas does not hold.
 * 3. A slot that one does hold. The probe then only reads the page that was written there
 *    before: a write over a faulty path could destroy it.
 *
 * A server that lends us nothing at all cannot be probed, and has no page to lose. It comes up
 * unproven, and gets no page until it has had room for a probe.
 */
#include <linux/random.h>

#include "pool.h"

/* In place of fr_io_transferred(), for a transfer that has no I/O. */
void fr_probe_transferred(struct fr_server *server, bool succeeded)
{
	/* Pairs with move_page(), and publishes the page. */
	smp_store_release(&server->probe.status, succeeded ? 0 : -EIO);
	wake_up_all(&server->link.wait);
}

/* After an error the page may be in use, until the queues are closed. */
static int move_page(struct fr_server *server, enum fr_queue_class class, struct fr_transfer place,
		     struct page *page)
{
	struct fr_probe *probe = &server->probe;
	struct fr_chain chain = {};
	int err;

	place.page = page;
	WRITE_ONCE(probe->status, -EINPROGRESS);
	err = fr_chain_add(&chain, server->queues.queues[class], &place);
	fr_chain_post(&chain);
	if (err)
		return err;
	/* Pairs with fr_probe_transferred(). */
	err = fr_link_wait(&server->link, smp_load_acquire(&probe->status) != -EINPROGRESS,
			   server->link.timeout);
	return err ?: READ_ONCE(probe->status);
}

/* With @held, the place has one of our pages. Without, it has what the probe has written. */
static int read_and_check(struct fr_server *server, enum fr_queue_class class,
			  struct fr_transfer place, bool held)
{
	struct fr_probe *probe = &server->probe;
	void *found = page_address(probe->found);
	int err;

	get_random_bytes(found, PAGE_SIZE);
	err = move_page(server, class, place, probe->found);
	if (err)
		return err;
	if (held)
		return fr_io_verify(server->pool, probe->found, probe->checksum, &probe->seal) ?
			       0 :
			       -EIO;
	return memcmp(found, page_address(probe->expected), PAGE_SIZE) ? -EIO : 0;
}

static int probe_place(struct fr_server *server, struct fr_transfer place, bool held)
{
	struct page *expected = server->probe.expected;
	int err = 0;

	if (!held) {
		get_random_bytes(page_address(expected), PAGE_SIZE);
		err = move_page(server, FR_QUEUE_WRITE, place, expected);
	}
	if (!err)
		err = read_and_check(server, FR_QUEUE_DEMAND, place, held) ?:
			      read_and_check(server, FR_QUEUE_BULK, place, held);
	return err == -EIO || err == -ETIMEDOUT ? -EREMOTEIO : err;
}

static struct fr_transfer place_in(const struct wire_chunk *chunk, u32 slot)
{
	struct fr_transfer place = {};

	fr_transfer_set_place(&place, chunk, slot);
	return place;
}

static int probe_spare(struct fr_server *server)
{
	struct wire_chunk chunk;

	return fr_spares_peek(server, &chunk) ?: probe_place(server, place_in(&chunk, 0), false);
}

/* Returns whether @replica holds the slot's page, and if so notes what that page must match. */
static bool note_held_page(struct fr_replica *replica, u32 slot)
{
	struct fr_region *region = fr_replica_region(replica);
	struct fr_probe *probe = &replica->server->probe;
	u32 word = atomic_read(fr_slot(region, slot));

	if (!(word & BIT(replica->number)))
		return false;
	probe->checksum = fr_slot_checksum(word);
	if (replica->server->pool->cipher)
		probe->seal = *fr_slot_seal(region, slot);
	return true;
}

/* The slot stays as it is, since nothing else goes to a server that is down, not even WIRE_FREE. */
static int probe_replica(struct fr_server *server)
{
	struct fr_transfer place;
	bool held;

	scoped_guard(mutex, &server->pool->lock) {
		/* At random, so that one corrupt page cannot keep the server down. */
		u32 slot = get_random_u32_below(FR_REGION_SLOTS);
		struct fr_replica *replica =
			fr_replicas_find_gap(server, &slot) ?: fr_replicas_first(server);

		if (!replica)
			return -ENOSPC;
		held = note_held_page(replica, slot);
		place = place_in(&replica->chunk, slot);
	}
	return probe_place(server, place, held);
}

/* The server is not up yet, and its replicas are reconciled. */
int fr_probe_run(struct fr_server *server)
{
	int err = probe_spare(server);

	if (err == -ENOSPC)
		err = probe_replica(server);
	WRITE_ONCE(server->proven, !err);
	return err == -ENOSPC ? 0 : err;
}

/* The server is up, and unproven. */
void fr_probe_late(struct fr_server *server)
{
	int err = READ_ONCE(server->room_bytes) < WIRE_CHUNK_BYTES ? -ENOSPC : probe_spare(server);

	if (!err) {
		WRITE_ONCE(server->proven, true);
		fr_repair_survey(server->pool);
	} else if (err != -ENOSPC && err != -ETIME) {
		fr_server_fail(server, err);
	}
}

/* Even after an error, the caller owes fr_probe_exit(). */
int fr_probe_init(struct fr_probe *probe)
{
	probe->expected = alloc_page(GFP_KERNEL);
	probe->found = alloc_page(GFP_KERNEL);
	return probe->expected && probe->found ? 0 : -ENOMEM;
}

void fr_probe_exit(struct fr_probe *probe)
{
	if (probe->found)
		__free_page(probe->found);
	if (probe->expected)
		__free_page(probe->expected);
}

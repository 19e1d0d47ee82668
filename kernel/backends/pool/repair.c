// SPDX-License-Identifier: GPL-2.0
/*
 * The repair worker decides where regions live. Rebuilding after a loss, catching up
 * after an outage, mending a corrupt page and draining a server are all one
 * review: choose the replicas that a region should have, copy what they lack,
 * and drop the others once nothing depends on them.
 *
 * It runs under the pool's lock. Parked writes come first, as eviction is
 * waiting for them, so it turns to them between all other steps.
 */
#include <linux/sched/mm.h>

#include "pool.h"

/* What the server could give a region now. */
static u64 room_on(struct fr_server *server)
{
	if (!READ_ONCE(server->proven))
		return 0;
	return READ_ONCE(server->session.overdue) ? fr_spares_bytes(server) :
						    fr_spares_room(server);
}

/* The most room wins. Ties go round, which spreads the first replicas and so the reads. */
static struct fr_server *choose_server(struct fr_pool *pool, struct fr_region *region)
{
	struct fr_server *best = NULL;
	u64 best_room = WIRE_CHUNK_BYTES;
	unsigned int ties = 0;

	fr_for_each_server(pool, server) {
		u64 room = room_on(server);

		if (room < best_room || !fr_server_writable(server) ||
		    fr_region_replica_on(region, server))
			continue;
		ties = room == best_room ? ties + 1 : 1;
		if (region->number % ties == 0) {
			best = server;
			best_room = room;
		}
	}
	return best;
}

static void add_replicas(struct fr_pool *pool, struct fr_region *region, bool may_wait)
{
	for (int tries = 0; tries < FARMEM_RDMA_MAX_SERVERS; tries++) {
		struct fr_server *server;

		if (hweight32(fr_region_writable(region)) >= pool->copies ||
		    !fr_region_replica_on(region, NULL))
			return;
		server = choose_server(pool, region);
		if (!server || fr_replica_add(region, server, may_wait) == -EAGAIN)
			return;
	}
}

static int prepare_region(struct fr_pool *pool, u32 number, bool may_wait)
{
	struct fr_region *region =
		fr_region_at(pool, number) ?: fr_region_create(pool, number, may_wait);

	if (!region)
		return -ENOMEM;
	if (hweight32(fr_region_writable(region)) >= fr_pool_copies_due(pool))
		return 0;
	/* Older pages are missing from a new replica, and an unused region must go again. */
	fr_region_flag(pool, region);
	add_replicas(pool, region, may_wait);
	return hweight32(fr_region_writable(region)) >= fr_pool_copies_due(pool) ? 0 : -ENOSPC;
}

static int prepare_write(struct fr_pool *pool, struct farmem_io *io, bool may_wait)
{
	int err = 0;

	for (unsigned int i = 0; i < io->nr && !err; i++)
		err = prepare_region(pool, io->pages[i].slot / FR_REGION_SLOTS, may_wait);
	return err;
}

/* In the writer's own thread: gives a write its regions, if the lock is free and spares suffice. */
bool fr_repair_prepare_nowait(struct fr_pool *pool, struct farmem_io *io)
{
	int err;

	if (!mutex_trylock(&pool->lock))
		return false;
	err = prepare_write(pool, io, false);
	mutex_unlock(&pool->lock);
	return !err;
}

/* No region may be frozen. */
static void serve_writes(struct fr_pool *pool)
{
	struct farmem_io *io;

	while ((io = fr_io_next_parked_write(pool))) {
		int err = prepare_write(pool, io, true);

		if (err || !fr_io_try_write(io))
			farmem_io_done(io, err ?: -EIO);
		cond_resched();
	}
}

static unsigned int pages_in(struct fr_replica *replica)
{
	unsigned int pages = 0;

	for (u32 slot = 0; slot < FR_REGION_SLOTS; slot++)
		pages += !!(fr_slot_holders(fr_replica_region(replica), slot) &
			    BIT(replica->number));
	return pages;
}

/* Where there are replicas to spare, those that are fullest already. */
static u32 choose_targets(struct fr_pool *pool, struct fr_region *region)
{
	u32 targets = fr_region_writable(region);

	while (hweight32(targets) > pool->copies) {
		unsigned int fewest = UINT_MAX, emptiest = 0;

		fr_for_each_replica(region, replica) {
			unsigned int pages = pages_in(replica);

			if ((targets & BIT(replica->number)) && pages <= fewest) {
				fewest = pages;
				emptiest = replica->number;
			}
		}
		targets &= ~BIT(emptiest);
	}
	return targets;
}

static void fill_targets(struct fr_pool *pool, struct fr_region *region, u32 targets)
{
	for (u32 slot = 0;;) {
		targets &= fr_region_writable(region);
		slot = fr_copy_next(region, slot, targets);
		if (slot == FR_REGION_SLOTS)
			return;
		fr_region_freeze(region);
		slot = fr_copy_slots(pool, region, slot, targets);
		fr_region_thaw(region);
		serve_writes(pool);
	}
}

/* Whether every page held by one of @among has all its copies on @targets. */
static bool is_covered(struct fr_pool *pool, struct fr_region *region, u32 among, u32 targets)
{
	for (u32 slot = 0; slot < FR_REGION_SLOTS; slot++) {
		u32 holders = fr_slot_holders(region, slot);

		if ((holders & among) && hweight32(holders & targets) < pool->copies)
			return false;
	}
	return true;
}

static bool can_drop(struct fr_pool *pool, struct fr_replica *replica, u32 targets)
{
	struct fr_region *region = fr_replica_region(replica);

	return is_covered(pool, region, BIT(replica->number), targets & fr_region_writable(region));
}

/* Returns whether only @targets are left. */
static bool drop_others(struct fr_pool *pool, struct fr_region *region, u32 targets)
{
	bool all = true;

	fr_for_each_replica(region, replica) {
		if (!replica->server || (targets & BIT(replica->number)))
			continue;
		/* Again once frozen: a write under way may have reached this replica alone. */
		if (can_drop(pool, replica, targets)) {
			fr_region_freeze(region);
			if (can_drop(pool, replica, targets))
				fr_replica_drop(pool, replica);
			fr_region_thaw(region);
		}
		all = all && !replica->server;
	}
	return all;
}

static bool release_if_unused(struct fr_pool *pool, struct fr_region *region)
{
	if (atomic_read(&region->used))
		return false;
	fr_region_freeze(region);
	if (atomic_read(&region->used)) {
		fr_region_thaw(region);
		return false;
	}
	fr_region_destroy(pool, region);
	return true;
}

static bool has_lost_pages(struct fr_region *region)
{
	for (u32 slot = 0; slot < FR_REGION_SLOTS; slot++)
		if (atomic_read(fr_slot(region, slot)) == FR_SLOT_LOST)
			return true;
	return false;
}

/* Again once frozen: a write under way may have reached only some of @targets so far. */
static bool is_whole(struct fr_pool *pool, struct fr_region *region, u32 targets)
{
	bool whole = is_covered(pool, region, FR_SLOT_HOLDERS, targets);

	if (whole || hweight32(targets) < pool->copies)
		return whole;
	fr_region_freeze(region);
	whole = is_covered(pool, region, FR_SLOT_HOLDERS, targets);
	fr_region_thaw(region);
	return whole;
}

static void review(struct fr_pool *pool, struct fr_region *region)
{
	u32 targets;

	if (release_if_unused(pool, region))
		return;
	add_replicas(pool, region, true);
	targets = choose_targets(pool, region);
	fill_targets(pool, region, targets);
	if (drop_others(pool, region, targets) && !has_lost_pages(region) &&
	    is_whole(pool, region, targets))
		WRITE_ONCE(region->unsettled, false);
}

static void free_if_stray(struct fr_server *server, const struct wire_chunk *chunk)
{
	if (fr_replica_of_chunk(server, chunk) || fr_spares_include(server, chunk))
		return;
	fr_chunk_free(server, chunk);
	serve_writes(server->pool);
}

static void survey(struct fr_pool *pool)
{
	fr_for_each_server(pool, server)
		if (fr_server_up(server) && xchg(&server->has_strays, false) &&
		    fr_for_each_chunk(server, free_if_stray))
			WRITE_ONCE(server->has_strays, true);
	for (u32 number = 0; number < pool->nr_regions; number++) {
		struct fr_region *region = fr_region_at(pool, number);

		if (region && !fr_region_settled(pool, region))
			fr_region_flag(pool, region);
		cond_resched();
	}
}

static void review_flagged(struct fr_pool *pool, u32 number)
{
	struct fr_region *region;

	guard(mutex)(&pool->lock);
	serve_writes(pool);
	region = fr_region_at(pool, number);
	if (region)
		WRITE_ONCE(region->unsettled, true);
	/* A full barrier, for fr_region_flag() and fr_region_settled(). */
	if (test_and_clear_bit(number, pool->to_review) && region)
		review(pool, region);
}

/* Linux's own reclaim drops a clean page without asking whether its far copy is still there. */
static void pass_on_loss(struct fr_pool *pool)
{
	lockdep_assert_not_held(&pool->lock);
	if (atomic_xchg(&pool->loss_noted, 0))
		farmem_store_copies_lost(&pool->store);
}

void fr_repair_work(struct work_struct *work)
{
	struct fr_pool *pool = container_of(work, struct fr_pool, repair);
	unsigned int flags = memalloc_noio_save();
	int asked = atomic_read_acquire(&pool->surveys_asked);
	unsigned long number;

	pass_on_loss(pool);
	scoped_guard(mutex, &pool->lock) {
		serve_writes(pool);
		if (asked != atomic_read(&pool->surveys_done))
			survey(pool);
	}
	WRITE_ONCE(pool->reviewing, true);
	atomic_set_release(&pool->surveys_done, asked);
	for_each_set_bit(number, pool->to_review, pool->nr_regions) {
		review_flagged(pool, number);
		pass_on_loss(pool);
		cond_resched();
	}
	fr_copy_rest(pool);
	/* Pairs with fr_repair_busy(). */
	smp_store_release(&pool->reviewing, false);
	memalloc_noio_restore(flags);
}

/* After a change among the servers: has every region that is not settled reviewed. */
void fr_repair_survey(struct fr_pool *pool)
{
	atomic_inc_return(&pool->surveys_asked);
	queue_work(pool->repair_wq, &pool->repair);
}

/* The same, after a change that may have left pages with no copy that can be read. */
void fr_repair_note_loss(struct fr_pool *pool)
{
	atomic_set_release(&pool->loss_noted, 1);
	fr_repair_survey(pool);
}

/* False once all that the last survey found has been tried. */
bool fr_repair_busy(struct fr_pool *pool)
{
	int done = atomic_read_acquire(&pool->surveys_done);

	/* Pairs with fr_repair_work(). */
	return smp_load_acquire(&pool->reviewing) || done != atomic_read(&pool->surveys_asked);
}

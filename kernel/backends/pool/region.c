// SPDX-License-Identifier: GPL-2.0
/* Regions, their replicas and their slots' words. */
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "pool.h"

#define FROZEN INT_MIN
#define LIST_TIMEOUT (10 * HZ)

/* If there is no memory to be had, the write that wanted the region fails. */
#define REGION_GFP (GFP_NOIO | __GFP_HIGH | __GFP_NORETRY | __GFP_NOWARN)

struct fr_region *fr_region_create(struct fr_pool *pool, u32 number)
{
	struct fr_region *region __free(kfree) = kzalloc(sizeof(*region), REGION_GFP);

	if (!region)
		return NULL;
	region->slots = kcalloc(FR_REGION_SLOTS, sizeof(*region->slots), REGION_GFP);
	if (!region->slots)
		return NULL;
	region->number = number;
	fr_for_each_replica(region, replica)
		replica->number = replica - region->replicas;
	rcu_assign_pointer(pool->regions[number], region);
	return_ptr(region);
}

static void free_region(struct rcu_head *rcu)
{
	struct fr_region *region = container_of(rcu, struct fr_region, rcu);

	kfree(region->slots);
	kfree(region);
}

/* It is frozen, and stays so for whoever has found it already. */
void fr_region_destroy(struct fr_pool *pool, struct fr_region *region)
{
	fr_for_each_replica(region, replica)
		if (replica->server)
			fr_replica_drop(pool, replica);
	RCU_INIT_POINTER(pool->regions[region->number], NULL);
	call_rcu(&region->rcu, free_region);
}

/* Waits for the writes under way, and has new ones parked. Reads and frees go on. */
void fr_region_freeze(struct fr_region *region)
{
	atomic_add(FROZEN, &region->writers);
	wait_var_event(&region->writers, atomic_read_acquire(&region->writers) == FROZEN);
}

void fr_region_thaw(struct fr_region *region)
{
	atomic_set_release(&region->writers, 0);
}

void fr_region_put_writer(struct fr_region *region)
{
	if (atomic_dec_return(&region->writers) == FROZEN)
		wake_up_var(&region->writers);
}

static u32 replicas_where(struct fr_region *region, bool (*test)(const struct fr_server *))
{
	u32 mask = 0;

	fr_for_each_replica(region, replica) {
		struct fr_server *server = READ_ONCE(replica->server);

		if (server && test(server))
			mask |= BIT(replica->number);
	}
	return mask;
}

u32 fr_region_readable(struct fr_region *region)
{
	return replicas_where(region, fr_server_up);
}

u32 fr_region_writable(struct fr_region *region)
{
	return replicas_where(region, fr_server_writable);
}

static bool is_unwritable(const struct fr_server *server)
{
	return !fr_server_writable(server);
}

/* Whether every page has all its copies, as far as can be told without looking at each. */
bool fr_region_settled(struct fr_pool *pool, struct fr_region *region)
{
	/* The repair worker sets the flag before it clears the bit. */
	return !test_bit_acquire(region->number, pool->to_review) &&
	       !READ_ONCE(region->unsettled) && !replicas_where(region, is_unwritable);
}

/* With a NULL @server, finds a vacancy. */
struct fr_replica *fr_region_replica_on(struct fr_region *region, struct fr_server *server)
{
	fr_for_each_replica(region, replica)
		if (READ_ONCE(replica->server) == server)
			return replica;
	return NULL;
}

/* Neither of these touches a slot that was freed or rewritten since @checksum was read. */
void fr_slot_add_holder(struct fr_replica *replica, u32 slot, u32 checksum)
{
	atomic_t *word = fr_slot(fr_replica_region(replica), slot);
	int old = atomic_read(word);

	while (fr_slot_checksum(old) == checksum &&
	       !atomic_try_cmpxchg(word, &old, old | BIT(replica->number)))
		;
}

void fr_slot_drop_holder(struct fr_replica *replica, u32 slot, u32 checksum)
{
	atomic_t *word = fr_slot(fr_replica_region(replica), slot);
	int old = atomic_read(word);

	while (fr_slot_checksum(old) == checksum && (old & BIT(replica->number))) {
		int new = old & ~BIT(replica->number);

		if (atomic_try_cmpxchg(word, &old, (new &FR_SLOT_HOLDERS) ? new : FR_SLOT_LOST))
			break;
	}
}

static void open_replica(struct fr_replica *replica, const struct wire_chunk *chunk)
{
	replica->chunk = le32_to_cpu(chunk->id);
	replica->rkey = le32_to_cpu(chunk->rkey);
	replica->address = le64_to_cpu(chunk->address);
	replica->open = true;
	atomic_set_release(&replica->refs, 1);
}

void fr_replica_put(struct fr_replica *replica)
{
	if (atomic_dec_and_test(&replica->refs))
		wake_up_var(&replica->refs);
}

/* After this, no transfer uses the replica's key. */
static void close_replica(struct fr_replica *replica)
{
	if (!replica->open)
		return;
	WRITE_ONCE(replica->open, false);
	fr_replica_put(replica);
	wait_var_event(&replica->refs, !atomic_read_acquire(&replica->refs));
}

/* The region has a vacancy, and no replica on @server yet. */
int fr_replica_add(struct fr_region *region, struct fr_server *server)
{
	struct fr_replica *replica = fr_region_replica_on(region, NULL);
	struct wire_chunk chunk;
	int err;

	lockdep_assert_held(&server->pool->lock);
	err = fr_session_alloc(server, region->number, &chunk);
	if (err)
		return err;
	if (atomic_read(&region->used))
		WRITE_ONCE(region->unsettled, true);
	WRITE_ONCE(replica->server, server);
	WRITE_ONCE(server->nr_replicas, server->nr_replicas + 1);
	open_replica(replica, &chunk);
	return 0;
}

/* Pages that only this replica holds are lost. */
void fr_replica_drop(struct fr_pool *pool, struct fr_replica *replica)
{
	struct fr_region *region = fr_replica_region(replica);
	struct fr_server *server = replica->server;

	lockdep_assert_held(&pool->lock);
	close_replica(replica);
	WRITE_ONCE(region->unsettled, true);
	for (u32 slot = 0; slot < FR_REGION_SLOTS; slot++)
		fr_slot_drop_holder(replica, slot,
				    fr_slot_checksum(atomic_read(fr_slot(region, slot))));
	WRITE_ONCE(replica->server, NULL);

	/* If the server is away, the chunk turns up as a stray when it is back. */
	fr_session_free(server, replica->chunk, region->number);
	WRITE_ONCE(server->nr_replicas, server->nr_replicas - 1);
}

static noinline struct fr_replica *replica_in(struct fr_server *server, u32 number)
{
	struct fr_region *region;

	if (number >= server->pool->nr_regions)
		return NULL;
	region = fr_region_at(server->pool, number);
	return region ? fr_region_replica_on(region, server) : NULL;
}

struct fr_replica *fr_replica_of_chunk(struct fr_server *server, const struct wire_chunk *chunk)
{
	struct fr_replica *replica = replica_in(server, le32_to_cpu(chunk->tag));

	return replica && replica->chunk == le32_to_cpu(chunk->id) ? replica : NULL;
}

/* For a server that is down. Its replicas keep their pages, but their keys are void. */
void fr_replicas_close(struct fr_server *server)
{
	guard(mutex)(&server->pool->lock);
	for (u32 number = 0; number < server->pool->nr_regions; number++) {
		struct fr_replica *replica = replica_in(server, number);

		if (replica)
			close_replica(replica);
	}
}

static unsigned long drop_closed(struct fr_server *server)
{
	unsigned long dropped = 0;

	for (u32 number = 0; number < server->pool->nr_regions; number++) {
		struct fr_replica *replica = replica_in(server, number);

		if (replica && !replica->open) {
			fr_replica_drop(server->pool, replica);
			dropped++;
		}
		cond_resched();
	}
	return dropped;
}

void fr_replicas_abandon(struct fr_server *server)
{
	fr_replicas_close(server);
	guard(mutex)(&server->pool->lock);
	drop_closed(server);
}

/* Calls @visit for each chunk that the server says it holds for us. Writes wait meanwhile. */
int fr_for_each_chunk(struct fr_server *server,
		      void (*visit)(struct fr_server *server, const struct wire_chunk *chunk))
{
	struct fr_pool *pool = server->pool;
	/* More than could ever have been granted: a list without end is a lie. */
	long budget = (long)pool->nr_regions * FR_MAX_REPLICAS + WIRE_MAX_LISTED;
	unsigned long deadline = jiffies + LIST_TIMEOUT;
	u32 first_id = 0;

	lockdep_assert_held(&pool->lock);
	for (; budget > 0; budget -= WIRE_MAX_LISTED) {
		int count = fr_session_list(server, first_id, pool->listed);

		for (int i = 0; i < count; i++)
			visit(server, &pool->listed[i]);
		if (count < WIRE_MAX_LISTED)
			return min(count, 0);
		if (time_after(jiffies, deadline))
			return -ETIMEDOUT;
		first_id = le32_to_cpu(pool->listed[count - 1].id) + 1;
	}
	fr_server_fail(server, -EPROTO);
	return -EPROTO;
}

static void reopen(struct fr_server *server, const struct wire_chunk *chunk)
{
	struct fr_replica *replica = fr_replica_of_chunk(server, chunk);

	if (!replica)
		WRITE_ONCE(server->has_strays, true);
	else if (!replica->open)
		open_replica(replica, chunk);
}

/* After fr_replicas_close(): reopens the replicas that the server still has, and drops the rest. */
int fr_replicas_reconcile(struct fr_server *server)
{
	int err = fr_for_each_chunk(server, reopen);

	if (err)
		return err;
	if (drop_closed(server)) {
		fr_repair_note_loss(server->pool);
		WRITE_ONCE(server->resets, server->resets + 1);
		pr_notice_ratelimited("%s: %s no longer has the pages that it held\n",
				      server->pool->name, server->address.name);
	}
	return 0;
}

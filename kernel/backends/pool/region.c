// SPDX-License-Identifier: GPL-2.0
/* Regions, their replicas and their slots' words. */
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "pool.h"

#define FROZEN INT_MIN
#define LIST_TIMEOUT (10UL * HZ)

/*
 * A region lets 4 MiB be freed, so its few pages may come from the reserves. Only a machine without
 * one free page fails the write that wanted it.
 */
#define GFP_WAITING (GFP_NOIO | __GFP_MEMALLOC | __GFP_NORETRY | __GFP_NOWARN)
#define GFP_AT_ONCE (GFP_NOWAIT | __GFP_NOMEMALLOC)

static void free_region(struct rcu_head *rcu)
{
	struct fr_region *region = container_of(rcu, struct fr_region, rcu);

	for (int block = 0; block < FR_SEAL_BLOCKS; block++)
		kfree(region->seals[block]);
	kfree(region->slots);
	kfree(region);
}

static size_t seal_block_bytes(int block)
{
	return min(FR_REGION_SLOTS - block * FR_BLOCK_SEALS, FR_BLOCK_SEALS) *
	       sizeof(struct fr_seal);
}

static bool alloc_seals(struct fr_region *region, gfp_t gfp)
{
	for (int block = 0; block < FR_SEAL_BLOCKS; block++) {
		region->seals[block] = kzalloc(seal_block_bytes(block), gfp);
		if (!region->seals[block])
			return false;
	}
	return true;
}

/* The RAM that each region in use takes. */
size_t fr_region_bytes(const struct fr_pool *pool)
{
	size_t bytes =
		kmalloc_size_roundup(sizeof(struct fr_region)) + FR_REGION_SLOTS * sizeof(atomic_t);

	for (int block = 0; pool->cipher && block < FR_SEAL_BLOCKS; block++)
		bytes += kmalloc_size_roundup(seal_block_bytes(block));
	return bytes;
}

struct fr_region *fr_region_create(struct fr_pool *pool, u32 number, bool may_wait)
{
	gfp_t gfp = may_wait ? GFP_WAITING : GFP_AT_ONCE;
	struct fr_region *region = kzalloc(sizeof(*region), gfp);

	if (!region)
		return NULL;
	region->slots = kcalloc(FR_REGION_SLOTS, sizeof(*region->slots), gfp);
	if (!region->slots || (pool->cipher && !alloc_seals(region, gfp))) {
		free_region(&region->rcu);
		return NULL;
	}
	region->number = number;
	fr_for_each_replica(region, replica)
		replica->number = replica - region->replicas;
	rcu_assign_pointer(pool->regions[number], region);
	WRITE_ONCE(pool->regions_in_use, pool->regions_in_use + 1);
	return region;
}

/* It is frozen, and stays so for whoever has found it already. */
void fr_region_destroy(struct fr_pool *pool, struct fr_region *region)
{
	fr_for_each_replica(region, replica)
		if (replica->server)
			fr_replica_drop(pool, replica);
	RCU_INIT_POINTER(pool->regions[region->number], NULL);
	WRITE_ONCE(pool->regions_in_use, pool->regions_in_use - 1);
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
	replica->chunk = *chunk;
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

static struct fr_replica *replica_at(const struct rb_node *node)
{
	return rb_entry_safe(node, struct fr_replica, node);
}

static int compare_chunk(const void *chunk, const struct rb_node *node)
{
	u32 id = le32_to_cpu(((const struct wire_chunk *)chunk)->id);
	u32 other = le32_to_cpu(replica_at(node)->chunk.id);

	return (id > other) - (id < other);
}

static int compare_replicas(struct rb_node *node, const struct rb_node *other)
{
	return compare_chunk(&replica_at(node)->chunk, other);
}

struct fr_replica *fr_replica_of_chunk(struct fr_server *server, const struct wire_chunk *chunk)
{
	struct fr_replica *replica = replica_at(rb_find(chunk, &server->replicas, compare_chunk));

	return replica && replica->chunk.tag == chunk->tag ? replica : NULL;
}

struct fr_replica *fr_replicas_first(struct fr_server *server)
{
	lockdep_assert_held(&server->pool->lock);
	return replica_at(rb_first(&server->replicas));
}

static struct fr_replica *next_replica(struct fr_replica *replica)
{
	return replica ? replica_at(rb_next(&replica->node)) : NULL;
}

/* The body may drop @replica. */
#define for_each_replica_on(server, replica)                         \
	for (struct fr_replica *replica = fr_replicas_first(server), \
			       *next_ = next_replica(replica);       \
	     replica; replica = next_, next_ = next_replica(replica))

/* The region has a vacancy, and no replica on @server yet. See fr_chunk_take() for @may_wait. */
int fr_replica_add(struct fr_region *region, struct fr_server *server, bool may_wait)
{
	struct fr_replica *replica = fr_region_replica_on(region, NULL);
	struct wire_chunk chunk;
	int err;

	err = fr_chunk_take(server, &chunk, may_wait);
	if (err)
		return err;
	replica->chunk = chunk;
	if (rb_find_add(&replica->node, &server->replicas, compare_replicas)) {
		fr_server_fail(server, -EPROTO);
		return -EPROTO;
	}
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
	bool was_open = replica->open;

	lockdep_assert_held(&pool->lock);
	close_replica(replica);
	WRITE_ONCE(region->unsettled, true);
	for (u32 slot = 0; slot < FR_REGION_SLOTS; slot++)
		fr_slot_drop_holder(replica, slot,
				    fr_slot_checksum(atomic_read(fr_slot(region, slot))));
	WRITE_ONCE(replica->server, NULL);
	rb_erase(&replica->node, &server->replicas);
	WRITE_ONCE(server->nr_replicas, server->nr_replicas - 1);

	/* A closed replica's chunk turns up in the server's next list, if it still exists. */
	if (was_open)
		fr_chunk_put(server, &replica->chunk);
}

/* A replica on @server with a free slot, which goes in @slot. Returns NULL if all are full. */
struct fr_replica *fr_replicas_find_gap(struct fr_server *server, u32 *slot)
{
	for_each_replica_on(server, replica) {
		struct fr_region *region = fr_replica_region(replica);

		if (atomic_read(&region->used) >= FR_REGION_SLOTS)
			continue;
		for (u32 i = 0; i < FR_REGION_SLOTS; i++) {
			if (!(fr_slot_holders(region, i) & BIT(replica->number))) {
				*slot = i;
				return replica;
			}
		}
	}
	return NULL;
}

/* For a server that is down. Its replicas keep their pages, but all keys are void. */
void fr_replicas_close(struct fr_server *server)
{
	guard(mutex)(&server->pool->lock);
	for_each_replica_on(server, replica)
		close_replica(replica);
	fr_spares_forget(server);
}

static unsigned long drop_closed(struct fr_server *server)
{
	unsigned long dropped = 0;

	for_each_replica_on(server, replica) {
		if (!replica->open) {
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
	long budget = (long)pool->nr_regions * FR_MAX_REPLICAS + FR_MAX_SPARES + WIRE_MAX_LISTED;
	unsigned long deadline = jiffies + max(LIST_TIMEOUT, 3 * fr_session_patience(server));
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

	if (replica && !replica->open)
		open_replica(replica, chunk);
	else if (!replica && !fr_spares_add(server, chunk))
		WRITE_ONCE(server->has_strays, true);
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

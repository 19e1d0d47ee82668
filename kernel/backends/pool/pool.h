/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The pool: a store that keeps pages on servers, over any transport.
 *
 * Slots are grouped into regions. A region in use has replicas, each a chunk on
 * a different server, and a word for each slot: the page's checksum, and a bit
 * for each replica that holds that very page. A write clears the bits and each
 * completed transfer sets one, so a server that missed a write is never asked
 * for the page. The repair worker makes replicas, fills in missing bits by copying,
 * and drops replicas that are no longer needed.
 *
 * Reads and writes find regions under RCU and take no lock of the pool's.
 */
#ifndef FARMEM_POOL_H
#define FARMEM_POOL_H

#include <crypto/hash.h>
#include <linux/ratelimit.h>

#include "cipher.h"
#include "server.h"

#define FR_REGION_SLOTS (WIRE_CHUNK_BYTES / PAGE_SIZE)
#define FR_COPY_PAGES 128

/* A region's seals are in blocks of at most a page, which can be had when memory is short. */
#define FR_BLOCK_SEALS (PAGE_SIZE / sizeof(struct fr_seal))
#define FR_SEAL_BLOCKS DIV_ROUND_UP(FR_REGION_SLOTS, FR_BLOCK_SEALS)

/* One more than the copies, for a region that is moving. */
#define FR_MAX_REPLICAS (FARMEM_RDMA_MAX_COPIES + 1)

/* A slot's word is one of the first two, or a checksum above them with holders' bits below. */
#define FR_SLOT_FREE 0U
#define FR_SLOT_LOST (1U << FR_MAX_REPLICAS)
#define FR_SLOT_HOLDERS (FR_SLOT_LOST - 1)

struct fr_replica {
	struct fr_server *server; /* NULL if there is no such replica */
	atomic_t refs; /* one while it is open, and one for each transfer */
	u8 number; /* in its region */
	bool open;
	struct wire_chunk chunk;
	struct rb_node node; /* in its server's tree */
};

struct fr_region {
	atomic_t *slots;
	u32 number;
	atomic_t used; /* slots that are not free */
	atomic_t writers; /* negative while the repair worker keeps them out */
	bool unsettled; /* the repair worker has not finished with it */
	struct fr_replica replicas[FR_MAX_REPLICAS];
	struct fr_seal *seals[FR_SEAL_BLOCKS]; /* only in a pool with a cipher */
	struct rcu_head rcu;
};

/* A batch of pages that the repair worker copies. */
struct fr_copy {
	struct farmem_io io;
	struct completion done;
	struct farmem_io_page pages[FR_COPY_PAGES];
};

struct fr_pool {
	struct farmem_store store;
	struct fr_region __rcu **regions;
	u32 nr_regions, regions_in_use;
	const struct fr_transport *transport;
	u32 flags, tos; /* as in the configuration */
	unsigned int copies;
	unsigned long timeout_ticks;
	u64 seed; /* of the checksums; no server learns it */
	struct fr_cipher *cipher; /* NULL if pages go as they are */
	struct fr_server *servers[FARMEM_RDMA_MAX_SERVERS]; /* only ever added to */

	char name[FARMEM_NAME_LEN];
	struct crypto_shash *hmac;

	/* Each has a rescuer of its own, as each waits for the first and for the servers'. */
	struct workqueue_struct *io_wq, *tick_wq, *retry_wq, *repair_wq;
	struct delayed_work tick;
	unsigned long ticks;

	struct mutex members_lock; /* outermost; serializes adding and removing servers */
	struct mutex lock; /* regions and replicas come and go under it */
	struct wire_chunk listed[WIRE_MAX_LISTED]; /* scratch, under @lock */

	spinlock_t parked_lock;
	struct list_head parked_reads, parked_writes;
	struct work_struct retry;
	struct ratelimit_state failed_reads, failed_prefetches; /* for the log */

	struct work_struct repair;
	unsigned long *to_review; /* a bit for each region */
	atomic_t surveys_asked, surveys_done;
	atomic_t loss_noted; /* and not yet passed on */
	bool reviewing;
	struct fr_copy *batches;
	u64 rebuilt_pages;
};

#define fr_for_each_server(pool, server)                                \
	for (struct fr_server **at_ = (pool)->servers, *server;         \
	     at_ < (pool)->servers + FARMEM_RDMA_MAX_SERVERS &&         \
	     (server = smp_load_acquire(at_)); /* see find_vacancy() */ \
	     at_++)

#define fr_for_each_replica(region, replica)                  \
	for (struct fr_replica *replica = (region)->replicas; \
	     replica < (region)->replicas + FR_MAX_REPLICAS; replica++)

/* The clock for giving up. Unlike jiffies, it stands still while this machine is paused. */
static inline unsigned long fr_pool_ticks(struct fr_pool *pool)
{
	return READ_ONCE(pool->ticks);
}

/* Whether the timeout has passed since @tick, which may have been all but over. */
static inline bool fr_pool_timed_out(struct fr_pool *pool, unsigned long tick)
{
	return fr_pool_ticks(pool) - tick > pool->timeout_ticks;
}

static inline struct fr_region *fr_region_at(struct fr_pool *pool, u32 number)
{
	return rcu_dereference_check(pool->regions[number], lockdep_is_held(&pool->lock));
}

static inline atomic_t *fr_slot(struct fr_region *region, u32 slot)
{
	return &region->slots[slot % FR_REGION_SLOTS];
}

static inline struct fr_seal *fr_slot_seal(struct fr_region *region, u32 slot)
{
	slot %= FR_REGION_SLOTS;
	return &region->seals[slot / FR_BLOCK_SEALS][slot % FR_BLOCK_SEALS];
}

static inline u32 fr_slot_checksum(u32 word)
{
	return word & ~FR_SLOT_HOLDERS;
}

static inline u32 fr_slot_holders(struct fr_region *region, u32 slot)
{
	return atomic_read(fr_slot(region, slot)) & FR_SLOT_HOLDERS;
}

static inline void fr_transfer_set_place(struct fr_transfer *transfer,
					 const struct wire_chunk *chunk, u32 slot)
{
	transfer->chunk = le32_to_cpu(chunk->id);
	transfer->rkey = le32_to_cpu(chunk->rkey);
	transfer->offset = slot % FR_REGION_SLOTS * PAGE_SIZE;
	transfer->address = le64_to_cpu(chunk->address) + transfer->offset;
}

static inline struct fr_region *fr_replica_region(struct fr_replica *replica)
{
	return container_of(replica - replica->number, struct fr_region, replicas[0]);
}

/* Has the repair worker look at a region, by the next tick. */
static inline void fr_region_flag(struct fr_pool *pool, struct fr_region *region)
{
	/* The repair worker must see what the caller changed if it finds the bit set. */
	smp_mb();
	if (!test_bit(region->number, pool->to_review))
		set_bit(region->number, pool->to_review);
}

/* region.c */
struct fr_region *fr_region_create(struct fr_pool *pool, u32 number, bool may_wait);
void fr_region_destroy(struct fr_pool *pool, struct fr_region *region);
size_t fr_region_bytes(const struct fr_pool *pool);
void fr_region_freeze(struct fr_region *region);
void fr_region_thaw(struct fr_region *region);
void fr_region_put_writer(struct fr_region *region);
u32 fr_region_readable(struct fr_region *region);
u32 fr_region_writable(struct fr_region *region);
bool fr_region_settled(struct fr_pool *pool, struct fr_region *region);
struct fr_replica *fr_region_replica_on(struct fr_region *region, struct fr_server *server);
int fr_replica_add(struct fr_region *region, struct fr_server *server, bool may_wait);
void fr_replica_drop(struct fr_pool *pool, struct fr_replica *replica);
void fr_replica_put(struct fr_replica *replica);
void fr_slot_add_holder(struct fr_replica *replica, u32 slot, u32 checksum);
void fr_slot_drop_holder(struct fr_replica *replica, u32 slot, u32 checksum);
struct fr_replica *fr_replicas_first(struct fr_server *server);
struct fr_replica *fr_replicas_find_gap(struct fr_server *server, u32 *slot);
void fr_replicas_close(struct fr_server *server);
int fr_replicas_reconcile(struct fr_server *server);
void fr_replicas_abandon(struct fr_server *server);
struct fr_replica *fr_replica_of_chunk(struct fr_server *server, const struct wire_chunk *chunk);
int fr_for_each_chunk(struct fr_server *server,
		      void (*visit)(struct fr_server *server, const struct wire_chunk *chunk));

/* io.c */
void fr_io_submit(struct farmem_store *store, struct farmem_io *io);
void fr_io_poll(struct farmem_store *store, struct farmem_io *io);
void fr_io_retry(struct work_struct *work);
bool fr_io_verify(struct fr_pool *pool, struct page *page, u32 sum, struct fr_seal *seal);
void fr_io_transferred(const struct fr_transfer *transfer, bool succeeded);
struct farmem_io *fr_io_next_parked_write(struct fr_pool *pool);
bool fr_io_try_write(struct farmem_io *io);
void fr_io_copy_read(struct fr_pool *pool, struct fr_copy *batch, unsigned int nr);
void fr_io_copy_write(struct fr_copy *batch, u32 targets);

/* explain.c */
void fr_explain_init(struct fr_pool *pool);
void fr_explain_failed_read(struct fr_pool *pool, const struct farmem_io *io,
			    const unsigned long *arrived, u32 passes);

/* copy.c */
int fr_copy_init(struct fr_pool *pool);
void fr_copy_exit(struct fr_pool *pool);
u32 fr_copy_next(struct fr_region *region, u32 slot, u32 targets);
u32 fr_copy_slots(struct fr_pool *pool, struct fr_region *region, u32 slot, u32 targets);
void fr_copy_rest(struct fr_pool *pool);

/* repair.c */
void fr_repair_work(struct work_struct *work);
bool fr_repair_prepare_nowait(struct fr_pool *pool, struct farmem_io *io);
void fr_repair_survey(struct fr_pool *pool);
void fr_repair_note_loss(struct fr_pool *pool);
bool fr_repair_busy(struct fr_pool *pool);

/* pool.c */
unsigned int fr_pool_copies_due(struct fr_pool *pool);

#endif

// SPDX-License-Identifier: GPL-2.0
/*
 * Reads and writes. A pass posts a transfer for each page that needs one, and
 * the last of them to end decides what comes next. A read makes as many passes
 * as it takes; a write makes one, and succeeds if each page reached a server.
 */
#include <linux/delay.h>
#include <linux/sched/clock.h>
#include <linux/sched/stat.h>
#include <linux/unaligned.h>
#include <linux/xxhash.h>

#include "mm/compat/preempt.h"
#include "pool.h"

/* Long enough for RDMA in software, where a read takes over 100 us and sleeping doubles that. */
#define SPIN_NS NSEC_PER_MSEC
/* Each poll takes a lock that the completion needs, so they thin out as the wait goes on. */
#define POLL_THINNING 32

/* A read that has failed this often, and for the whole timeout, is hopeless. */
#define MAX_PASSES 16

struct request_state {
	struct list_head parked;
	struct fr_pool *pool;
	union {
		struct fr_queue *polled; /* where the submitter looks for a demand read */
		struct page **ciphertext; /* what a write sends, if not its own pages */
	};
	struct completion *copier; /* set for the repair worker's own I/O */
	unsigned long first_tick;
	atomic_t pending; /* transfers, and one for the pass that is posting them */
	u32 passes;
	bool finished;
	DECLARE_BITMAP(arrived, FARMEM_IO_MAX_PAGES);
	DECLARE_BITMAP(suspect, FARMEM_IO_MAX_PAGES); /* came corrupt from their only source */
};

static_assert(sizeof(struct request_state) <= sizeof_field(struct farmem_io, private));

static struct request_state *state_of(struct farmem_io *io)
{
	return (struct request_state *)io->private;
}

static struct farmem_io *io_of(struct request_state *state)
{
	return container_of((void *)state, struct farmem_io, private);
}

static void init_state(struct fr_pool *pool, struct farmem_io *io, struct completion *copier)
{
	*state_of(io) = (struct request_state){ .pool = pool,
						.copier = copier,
						.first_tick = fr_pool_ticks(pool) };
}

/* The checksum for a slot's word, from any 32 bits. */
static u32 as_checksum(u32 bits)
{
	u32 sum = fr_slot_checksum(bits);

	return sum > FR_SLOT_LOST ? sum : sum + 2 * FR_SLOT_LOST;
}

static u32 checksum(struct fr_pool *pool, struct page *page)
{
	return as_checksum(xxh64(page_address(page), PAGE_SIZE, pool->seed));
}

static void finish(struct farmem_io *io, int error)
{
	WRITE_ONCE(state_of(io)->finished, true);
	farmem_io_done(io, error);
}

static void fail_read(struct farmem_io *io, int error)
{
	struct request_state *state = state_of(io);

	fr_explain_failed_read(state->pool, io, state->arrived, state->passes);
	finish(io, error);
}

/* With @work, the request is looked at soon; without, by the next tick. */
static void park(struct farmem_io *io, struct list_head *list, struct workqueue_struct *wq,
		 struct work_struct *work)
{
	struct fr_pool *pool = state_of(io)->pool;

	/* Once the lock is dropped the request may end, and the pool with it. */
	guard(spinlock)(&pool->parked_lock);
	list_add_tail(&state_of(io)->parked, list);
	if (work)
		queue_work(wq, work);
}

/* The region of a page that is being written, which the write itself keeps alive. */
static struct fr_region *held_region(struct farmem_io *io, unsigned int index)
{
	return rcu_dereference_raw(
		state_of(io)->pool->regions[io->pages[index].slot / FR_REGION_SLOTS]);
}

static void end_write(struct farmem_io *io)
{
	struct fr_pool *pool = state_of(io)->pool;
	int error = 0;

	for (unsigned int i = 0; i < io->nr; i++) {
		struct fr_region *region = held_region(io, i);
		u32 holders = atomic_read(fr_slot(region, io->pages[i].slot)) & FR_SLOT_HOLDERS;

		if (!holders)
			error = -EIO;
		else if (hweight32(holders & fr_region_writable(region)) < pool->copies)
			fr_region_flag(pool, region);
		fr_region_put_writer(region);
	}
	if (pool->cipher)
		fr_cipher_put_pages(pool->cipher, state_of(io)->ciphertext, io->nr);
	finish(io, error);
}

static void end_pass(struct farmem_io *io)
{
	struct request_state *state = state_of(io);

	if (!atomic_dec_and_test(&state->pending))
		return;
	if (state->copier)
		complete(state->copier);
	else if (io->kind == FARMEM_IO_WRITE)
		end_write(io);
	else if (bitmap_full(state->arrived, io->nr))
		finish(io, 0);
	else if (io->kind == FARMEM_IO_PREFETCH && !bitmap_empty(state->suspect, io->nr))
		fail_read(io, -EIO);
	else
		park(io, &state->pool->parked_reads, state->pool->retry_wq, &state->pool->retry);
}

static bool is_only_source(struct fr_replica *replica, u32 slot)
{
	struct fr_region *region = fr_replica_region(replica);

	return !(atomic_read(fr_slot(region, slot)) & fr_region_readable(region) &
		 ~BIT(replica->number));
}

/* Whether @page is the one that was written: by @seal if the pool has a cipher, or else by @sum. */
bool fr_io_verify(struct fr_pool *pool, struct page *page, u32 sum, struct fr_seal *seal)
{
	return pool->cipher ? fr_cipher_verify(pool->cipher, seal, page) :
			      checksum(pool, page) == sum;
}

/* Whether a page that has come is the slot's. If so it is decrypted, unless it is to be sent on. */
static bool accept_page(const struct fr_transfer *transfer, u32 slot)
{
	struct request_state *state = state_of(transfer->io);
	struct fr_cipher *cipher = state->pool->cipher;
	struct fr_seal *seal =
		cipher ? fr_slot_seal(fr_replica_region(transfer->replica), slot) : NULL;

	if (cipher && !state->copier)
		return fr_cipher_decrypt(cipher, seal, transfer->page);
	return fr_io_verify(state->pool, transfer->page, transfer->checksum, seal);
}

static void check_page(const struct fr_transfer *transfer)
{
	struct farmem_io_page *page = &transfer->io->pages[transfer->index];
	struct request_state *state = state_of(transfer->io);
	struct fr_replica *replica = transfer->replica;

	if (accept_page(transfer, page->slot)) {
		set_bit(transfer->index, state->arrived);
		return;
	}
	atomic64_inc(&replica->server->checksum_errors);
	pr_notice_ratelimited("%s: %s returned a corrupt page\n", state->pool->name,
			      replica->server->address.name);
	/* The damage may have been done on the way, so the last copy gets a second reading. */
	if (is_only_source(replica, page->slot) &&
	    !test_and_set_bit(transfer->index, state->suspect))
		return;
	fr_slot_drop_holder(replica, page->slot, transfer->checksum);
	fr_region_flag(state->pool, fr_replica_region(replica));
}

void fr_io_transferred(const struct fr_transfer *transfer, bool succeeded)
{
	struct farmem_io *io = transfer->io;

	if (succeeded && io->kind == FARMEM_IO_WRITE)
		fr_slot_add_holder(transfer->replica, io->pages[transfer->index].slot,
				   transfer->checksum);
	else if (succeeded)
		check_page(transfer);
	fr_replica_put(transfer->replica);
	end_pass(io);
}

/* Until the reference is held, the replica may be dropped and made again elsewhere. */
static bool get_replica(struct fr_replica *replica)
{
	if (!READ_ONCE(replica->open) || !atomic_inc_not_zero(&replica->refs))
		return false;
	if (fr_server_up(replica->server))
		return true;
	fr_replica_put(replica);
	return false;
}

/* Says where the transfer goes, and takes over the reference on its replica. */
static bool post(struct fr_chain *chain, struct fr_queue *queue, struct fr_transfer *transfer)
{
	struct farmem_io_page *page = &transfer->io->pages[transfer->index];
	struct request_state *state = state_of(transfer->io);
	struct fr_replica *replica = transfer->replica;

	if (transfer->io->kind == FARMEM_IO_WRITE && state->ciphertext)
		transfer->page = state->ciphertext[transfer->index];
	else
		transfer->page = page->page;
	fr_transfer_set_place(transfer, &replica->chunk, page->slot);

	atomic_inc(&state->pending);
	if (!fr_chain_add(chain, queue, transfer))
		return true;
	atomic_dec(&state->pending);
	fr_replica_put(replica);
	return false;
}

static bool worth_waiting_for(struct fr_pool *pool, struct fr_replica *replica)
{
	struct fr_server *server = READ_ONCE(replica->server);

	return server &&
	       (fr_server_up(server) || !fr_pool_timed_out(pool, READ_ONCE(server->down_tick)));
}

/* Fills in where to read from. -EAGAIN: nowhere just now. -EIO: nowhere, and no use waiting. */
static int choose_source(struct fr_pool *pool, u32 slot, struct fr_transfer *transfer)
{
	struct fr_region *region;
	bool hope = false;
	u32 word;

	guard(rcu)();
	region = fr_region_at(pool, slot / FR_REGION_SLOTS);
	if (!region)
		return -EIO;
	word = atomic_read(fr_slot(region, slot));
	fr_for_each_replica(region, replica) {
		if (!(word & BIT(replica->number)))
			continue;
		if (get_replica(replica)) {
			u32 now = atomic_read(fr_slot(region, slot));

			if (now & BIT(replica->number)) {
				transfer->replica = replica;
				transfer->checksum = fr_slot_checksum(now);
				return 0;
			}
			fr_replica_put(replica);
		}
		hope = hope || worth_waiting_for(pool, replica);
	}
	/* The page may have just moved to a replica that did not have it before. */
	smp_rmb();
	return hope || atomic_read(fr_slot(region, slot)) != word ? -EAGAIN : -EIO;
}

/* Returns whether anything was posted. If not, @error is the worst reason why. */
static bool post_reads(struct farmem_io *io, bool polled, int *error)
{
	/* A long read would fill the demand ring, and hold up the faults behind it. */
	enum fr_queue_class class =
		io->kind == FARMEM_IO_PREFETCH || io->nr > 1 ? FR_QUEUE_BULK : FR_QUEUE_DEMAND;
	struct request_state *state = state_of(io);
	struct fr_chain chain = { .polled = polled };
	struct fr_queue *queue = NULL;
	bool posted = false;
	unsigned int i;

	*error = -EAGAIN;
	atomic_set(&state->pending, 1);
	for_each_clear_bit(i, state->arrived, io->nr) {
		struct fr_transfer transfer = { .io = io, .index = i };
		int err = choose_source(state->pool, io->pages[i].slot, &transfer);

		if (err == -EIO)
			*error = err;
		if (err)
			continue;
		queue = fr_server_queue(transfer.replica->server, class);
		posted |= post(&chain, queue, &transfer);
	}
	fr_chain_post(&chain);
	if (polled && posted)
		state->polled = queue;
	return posted;
}

static void read_pass(struct farmem_io *io, bool polled)
{
	struct request_state *state = state_of(io);
	int error;

	if (state->passes >= MAX_PASSES && fr_pool_timed_out(state->pool, state->first_tick)) {
		fail_read(io, -ETIMEDOUT);
	} else if (post_reads(io, polled, &error)) {
		state->passes++;
		end_pass(io);
	} else if (error == -EIO || io->kind == FARMEM_IO_PREFETCH) {
		fail_read(io, -EIO);
	} else {
		park(io, &state->pool->parked_reads, NULL, NULL);
	}
}

void fr_io_retry(struct work_struct *work)
{
	struct fr_pool *pool = container_of(work, struct fr_pool, retry);
	struct request_state *state, *next;
	LIST_HEAD(reads);

	scoped_guard(spinlock, &pool->parked_lock)
		list_splice_init(&pool->parked_reads, &reads);
	list_for_each_entry_safe(state, next, &reads, parked) {
		read_pass(io_of(state), false);
		cond_resched();
	}
}

static void post_write(struct fr_chain *chain, struct farmem_io *io, unsigned int index,
		       struct fr_server *server, u32 targets)
{
	struct fr_region *region = held_region(io, index);
	struct fr_replica *replica = fr_region_replica_on(region, server);
	u32 word = atomic_read(fr_slot(region, io->pages[index].slot));
	struct fr_transfer transfer = {
		.io = io, .replica = replica, .checksum = fr_slot_checksum(word), .index = index
	};

	if (replica && word > FR_SLOT_LOST && (targets & ~word & BIT(replica->number)) &&
	    get_replica(replica))
		post(chain, fr_server_queue(replica->server, FR_QUEUE_WRITE), &transfer);
}

/* Sends each page to those of @targets that lack it, in one chain for each server. */
static void write_pass(struct farmem_io *io, u32 targets)
{
	struct fr_chain chain = {};

	atomic_set(&state_of(io)->pending, 1);
	fr_for_each_server(state_of(io)->pool, server) {
		if (!fr_server_writable(server))
			continue;
		for (unsigned int i = 0; i < io->nr; i++)
			post_write(&chain, io, i, server, targets);
		fr_chain_post(&chain);
	}
	end_pass(io);
}

/* Holds each page's region, or none if one is frozen or short of replicas. */
static bool hold_regions(struct farmem_io *io)
{
	struct fr_pool *pool = state_of(io)->pool;
	unsigned int due = fr_pool_copies_due(pool), i;

	guard(rcu)();
	for (i = 0; i < io->nr; i++) {
		struct fr_region *region = fr_region_at(pool, io->pages[i].slot / FR_REGION_SLOTS);

		if (!region || hweight32(fr_region_writable(region)) < due ||
		    !atomic_inc_unless_negative(&region->writers))
			break;
	}
	if (i == io->nr)
		return true;
	while (i--)
		fr_region_put_writer(held_region(io, i));
	return false;
}

/* Makes a page ready to be sent. Returns its slot's new word, which has no holders yet. */
static u32 prepare_page(struct farmem_io *io, unsigned int index)
{
	struct request_state *state = state_of(io);
	struct farmem_io_page *page = &io->pages[index];
	struct fr_seal *seal;

	if (!state->pool->cipher)
		return checksum(state->pool, page->page);
	seal = fr_slot_seal(held_region(io, index), page->slot);
	cond_resched();
	/* Nothing is sent for this word, so the write fails. */
	if (fr_cipher_encrypt(state->pool->cipher, seal, page->page, state->ciphertext[index]))
		return FR_SLOT_LOST;
	/* The seal is what is checked. The word only tells one write of the slot from the next. */
	return as_checksum(get_unaligned_le32(seal->tag));
}

bool fr_io_try_write(struct farmem_io *io)
{
	struct fr_cipher *cipher = state_of(io)->pool->cipher;

	if (!hold_regions(io))
		return false;
	/* Only now, so that every write that has such pages ends without the repair worker. */
	if (cipher)
		state_of(io)->ciphertext = fr_cipher_get_pages(cipher, io->nr);
	for (unsigned int i = 0; i < io->nr; i++) {
		struct fr_region *region = held_region(io, i);
		u32 word = prepare_page(io, i);

		if (atomic_xchg(fr_slot(region, io->pages[i].slot), word) == FR_SLOT_FREE)
			atomic_inc(&region->used);
	}
	write_pass(io, FR_SLOT_HOLDERS);
	return true;
}

struct farmem_io *fr_io_next_parked_write(struct fr_pool *pool)
{
	struct request_state *state;

	guard(spinlock)(&pool->parked_lock);
	state = list_first_entry_or_null(&pool->parked_writes, struct request_state, parked);
	if (!state)
		return NULL;
	list_del(&state->parked);
	return io_of(state);
}

void fr_io_submit(struct farmem_store *store, struct farmem_io *io)
{
	struct fr_pool *pool = container_of(store, struct fr_pool, store);

	init_state(pool, io, NULL);
	if (io->kind != FARMEM_IO_WRITE)
		read_pass(io, io->kind == FARMEM_IO_DEMAND);
	else if (!fr_io_try_write(io) &&
		 !(fr_repair_prepare_nowait(pool, io) && fr_io_try_write(io)))
		park(io, &pool->parked_writes, pool->repair_wq, &pool->repair);
}

/*
 * Lets other work have the CPU, but keeps the read: a worker would cost one more context switch.
 * Returns false if another thread has received the transfers before @end, and so will retire them.
 */
static bool sleep_on(struct fr_queue *queue, u32 end)
{
	u32 completed = data_race(queue->completed);

	if ((s32)(completed - end) >= 0)
		return false;
	queue->link->transport->wait(queue, completed);
	return true;
}

void fr_io_poll(struct farmem_store *store, struct farmem_io *io)
{
	struct request_state *state = state_of(io);
	struct fr_queue *queue = state->polled;
	u64 start = local_clock();
	u32 end;

	if (!queue)
		return;
	end = READ_ONCE(queue->head);
	for (fr_queue_reap(queue); !READ_ONCE(state->finished); fr_queue_reap(queue)) {
		u64 waited = local_clock() - start;

		if (waited > SPIN_NS)
			return fr_queue_arm(queue);
		if (queue->link->transport->wait && !single_task_running()) {
			if (!sleep_on(queue, end))
				return;
			continue;
		}
		/* A driver in software may need this CPU, and we may not get it back soon. */
		if (farmem_need_resched()) {
			fr_queue_arm(queue);
			farmem_cond_resched();
		}
		ndelay(waited / POLL_THINNING);
	}
}

static void start_copy_pass(struct farmem_io *io)
{
	int error;

	post_reads(io, false, &error);
	end_pass(io);
}

/* Starts reading the slots that the batch's first @nr pages name. */
void fr_io_copy_read(struct fr_pool *pool, struct fr_copy *batch, unsigned int nr)
{
	batch->io =
		(struct farmem_io){ .kind = FARMEM_IO_PREFETCH, .nr = nr, .pages = batch->pages };
	init_completion(&batch->done);
	init_state(pool, &batch->io, &batch->done);
	start_copy_pass(&batch->io);
}

/* Waits for the reads, and starts writing the pages that came. The batch's completion follows. */
void fr_io_copy_write(struct fr_copy *batch, u32 targets)
{
	struct farmem_io *io = &batch->io;
	unsigned long *arrived = state_of(io)->arrived;
	unsigned int nr = io->nr, i;

	wait_for_completion(&batch->done);
	/* Another pass reads from another replica what the last found corrupt. */
	for (int pass = 1; pass < FR_MAX_REPLICAS && !bitmap_full(arrived, nr); pass++) {
		start_copy_pass(io);
		wait_for_completion(&batch->done);
	}

	io->kind = FARMEM_IO_WRITE;
	io->nr = 0;
	for_each_set_bit(i, arrived, nr) {
		swap(batch->pages[io->nr], batch->pages[i]);
		io->nr++;
	}
	write_pass(io, targets);
}

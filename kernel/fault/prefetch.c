// SPDX-License-Identifier: GPL-2.0
/*
 * Prefetch, in two steps for each chunk: start its read, and map its pages once that has ended. No
 * lock is held in between, so one worker keeps many reads in flight. A thread that catches up with
 * a chunk takes the next step itself, so a stream costs at most one fault a chunk, and the worker
 * cannot be the limit for many streams.
 */
#include "core/meter.h"
#include "evict/room.h"
#include "fault/chunks.h"
#include "mm/compat/preempt.h"
#include "mm/process.h"

/* The worker may be blocked on a lock that the waiting thread holds up. */
#define WAIT_TIMEOUT (HZ / 10)
/* Nobody waits for a read that has taken longer. Its pages are still mapped if it ends. */
#define READ_PATIENCE HZ
/* Until the worker tries again to lock a VMA that was being changed. */
#define RETRY_DELAY (HZ / 50)

/* The other chunks stay queued, where they collect short requests. */
#define MAX_READS (FARMEM_MAX_CHUNKS / 2)
/* A fault's read may have to wait behind all of these in the device. */
#define MAX_READ_PAGES 1024
/* A device that serves one page at a time must get through them before it is taken to be hung. */
#define MAX_READ_NS (2 * NSEC_PER_SEC)
/* No evictor can take a frame until it is mapped, so such frames get only a share of the limit. */
#define LIMIT_SHARE 8

/* The chunks that have been started, and not yet mapped. */
struct load {
	unsigned int reads;
	unsigned int pages;
	u64 ns; /* to read the pages one by one */
	bool moving; /* some read is not overdue */
};

static void kick_worker(struct farmem_prefetcher *prefetcher)
{
	queue_work(farmem_wq, &prefetcher->work);
}

/* For a chunk that has been started. */
static bool is_recent(const struct farmem_chunk *chunk)
{
	return time_before(jiffies, READ_ONCE(chunk->started) + READ_PATIENCE);
}

static bool is_overdue(const struct farmem_chunk *chunk, long ticket)
{
	return (ticket & FARMEM_CHUNK_STARTED) && !(ticket & FARMEM_CHUNK_ENDED) &&
	       !is_recent(chunk);
}

static struct load measure_load(struct farmem_prefetcher *prefetcher)
{
	struct farmem_chunk *chunk;
	struct load load = {};
	long ticket;

	farmem_for_each_chunk(chunk, ticket, prefetcher) {
		if (!(ticket & FARMEM_CHUNK_STARTED))
			continue;
		load.reads++;
		load.pages += READ_ONCE(chunk->frames);
		load.ns += READ_ONCE(chunk->read_ns);
		load.moving |= is_recent(chunk);
	}
	return load;
}

static bool may_start_another(struct farmem_attachment *att, struct mm_struct *mm)
{
	struct load load = measure_load(att->prefetcher);
	long limit;

	if (load.reads >= MAX_READS || load.pages >= MAX_READ_PAGES || load.ns >= MAX_READ_NS)
		return false;
	if (!load.reads)
		return true;
	guard(rcu)();
	limit = farmem_memcg_usage(farmem_charged(att, mm)) + farmem_check_room(att, mm);
	return load.pages < limit / LIMIT_SHARE;
}

/* Asks for twice @pages, so that demand faults still find room afterwards. */
static void make_room(struct farmem_attachment *att, struct mm_struct *mm, unsigned int pages)
{
	farmem_wait_for_room(att, mm, 2 * pages, FARMEM_ROOM_PREFETCH);
}

/* Adds the pages in @vma to @async. Without one, waits for them and maps them. */
static int fetch_in_vma(struct farmem_attachment *att, struct vm_area_struct *vma,
			struct farmem_fetch *fetch, struct farmem_async_fetch *async)
{
	int ret = async ? farmem_async_fetch_add(async, vma, fetch) : farmem_fetch(att, vma, fetch);

	farmem_check_room(att, vma->vm_mm);
	return min(ret, 0);
}

static int fetch_in_space(struct farmem_attachment *att, struct farmem_space *space,
			  struct farmem_fetch *fetch, struct farmem_async_fetch *async)
{
	int err = 0;

	if (!farmem_space_belongs(att, space) || !mmget_not_zero(space->mm))
		return -ESRCH;
	while (fetch->pages && !err && !farmem_mm_is_unstable(space->mm)) {
		struct vm_area_struct *vma = farmem_vma_trylock(space->mm, fetch->address);

		if (IS_ERR(vma)) {
			err = PTR_ERR(vma);
			break;
		}
		if (vma && farmem_vma_may_be_far(vma))
			err = fetch_in_vma(att, vma, fetch, async);
		else
			farmem_fetch_skip(fetch);
		if (vma)
			vma_end_read(vma);
	}
	mmput_async(space->mm);
	return err;
}

int farmem_prefetch_now(struct farmem_attachment *att, struct farmem_space *space,
			struct farmem_fetch *fetch)
{
	make_room(att, space->mm, fetch->pages);
	return fetch_in_space(att, space, fetch, NULL);
}

/*
 * Starts the read of a claimed chunk, if it needs one. A fault passes the @vma that it has locked,
 * and what lies outside that is dropped. Returns as farmem_prefetch_now() does; some pages may be
 * on their way after any error but -EBUSY.
 */
static int start_chunk(struct farmem_attachment *att, struct farmem_chunk *chunk,
		       struct vm_area_struct *vma)
{
	struct farmem_fetch fetch = farmem_chunk_pages(chunk);
	struct farmem_async_fetch *async;
	unsigned int frames;
	int err;

	while (vma && fetch.pages && !farmem_vma_contains(vma, fetch.address))
		farmem_fetch_skip(&fetch);
	make_room(att, chunk->space->mm, fetch.pages);
	async = farmem_async_fetch_alloc(att);
	if (!async)
		return -ENOMEM;
	err = vma ? fetch_in_vma(att, vma, &fetch, async) :
		    fetch_in_space(att, chunk->space, &fetch, async);
	frames = err == -EBUSY ? 0 : farmem_async_fetch_submit(async, &chunk->watcher);
	if (!frames) {
		farmem_async_fetch_free(async);
		return err;
	}
	chunk->async = async;
	WRITE_ONCE(chunk->frames, frames);
	atomic_long_add(frames, &att->prefetching);
	WRITE_ONCE(chunk->read_ns, frames * farmem_async_fetch_page_ns(async));
	WRITE_ONCE(chunk->started, jiffies);
	atomic_long_fetch_or(FARMEM_CHUNK_STARTED, &chunk->ticket);
	return err;
}

static void count_if_dropped(struct farmem_attachment *att, int err)
{
	if (err && err != -ESRCH && err != -EAGAIN)
		farmem_count(att, prefetch_dropped, 1);
}

/* Whether the backend has refused a turn, but one of our own will end. */
static bool must_await_turn(struct farmem_attachment *att, int err)
{
	return err == -EBUSY && measure_load(att->prefetcher).reads;
}

/* Starts a chunk that nobody needs yet. Returns false if it must stay queued until a read ends. */
static bool start_in_turn(struct farmem_attachment *att, struct farmem_chunk *chunk,
			  struct vm_area_struct *vma)
{
	int err;

	if (farmem_is_closing(att) || !farmem_space_belongs(att, chunk->space))
		return true;
	if (!may_start_another(att, chunk->space->mm))
		return false;
	err = start_chunk(att, chunk, vma);
	if (must_await_turn(att, err))
		return false;
	count_if_dropped(att, err);
	return true;
}

/* Finishes a claimed chunk unless it has pages to map. Returns whether the worker has work now. */
static bool put_chunk(struct farmem_chunk *chunk)
{
	struct farmem_prefetcher *prefetcher = chunk->prefetcher;
	bool was_started = chunk->async;

	if (was_started && farmem_async_fetch_next(chunk->async))
		return farmem_chunk_release(chunk);
	farmem_chunk_finish(chunk);
	/* Queued chunks may have been waiting for this one. */
	return was_started && READ_ONCE(prefetcher->used);
}

/* For any thread but the worker. */
static void hand_over(struct farmem_prefetcher *prefetcher, struct farmem_chunk *chunk)
{
	if (put_chunk(chunk))
		kick_worker(prefetcher);
}

/* Returns false if the process is changing its mappings, so that pages are left for later. */
static bool map_chunk(struct farmem_attachment *att, struct farmem_chunk *chunk)
{
	struct mm_struct *mm = chunk->space->mm;
	const unsigned long *address;
	bool busy = false;

	if (!farmem_space_belongs(att, chunk->space) || !mmget_not_zero(mm))
		return true;
	while (!busy && !farmem_mm_is_unstable(mm) &&
	       (address = farmem_async_fetch_next(chunk->async))) {
		struct vm_area_struct *vma = farmem_vma_trylock(mm, *address);

		busy = IS_ERR(vma);
		if (!vma) {
			farmem_async_fetch_skip(chunk->async);
		} else if (!busy) {
			farmem_async_fetch_map(chunk->async, vma);
			vma_end_read(vma);
		}
	}
	mmput_async(mm);
	return !busy;
}

/* Even for a payer that is over its cpu.max: the frames have been charged to it already. */
static void map_ended_chunks(struct farmem_meter *meter)
{
	struct farmem_prefetcher *prefetcher = meter->att->prefetcher;
	struct farmem_chunk *chunk;
	long ticket;

	farmem_for_each_chunk(chunk, ticket, prefetcher) {
		if (!farmem_ticket_awaits_mapping(ticket) || !farmem_chunk_claim(chunk, ticket))
			continue;
		farmem_work_for_mm(meter, chunk->space->mm);
		if (map_chunk(meter->att, chunk)) {
			farmem_chunk_finish(chunk);
		} else {
			farmem_chunk_release(chunk);
			timer_reduce(&prefetcher->retry, jiffies + RETRY_DELAY);
		}
		farmem_cond_resched();
	}
}

static unsigned long chunks_of(struct farmem_prefetcher *prefetcher, struct farmem_space *space)
{
	struct farmem_chunk *chunk;
	unsigned long chunks = 0;
	long ticket;

	farmem_for_each_chunk(chunk, ticket, prefetcher)
		if (READ_ONCE(chunk->space) == space)
			chunks |= BIT(chunk->index);
	return chunks;
}

/* A process that must wait for its reads keeps the order of its chunks, and lets others pass. */
static void prefetch_work(struct work_struct *work)
{
	struct farmem_prefetcher *prefetcher = container_of(work, struct farmem_prefetcher, work);
	struct farmem_attachment *att = prefetcher->att;
	CLASS(farmem_meter, meter)(att);
	unsigned long waiting = 0;

	for (;;) {
		struct farmem_chunk *chunk;

		map_ended_chunks(&meter);
		chunk = farmem_chunk_claim_oldest(prefetcher, NULL, waiting);
		if (!chunk)
			return;
		if (!farmem_work_for_mm(&meter, chunk->space->mm)) {
			farmem_count(att, prefetch_dropped, 1);
			farmem_chunk_finish(chunk);
		} else if (start_in_turn(att, chunk, NULL)) {
			put_chunk(chunk);
		} else {
			waiting |= chunks_of(prefetcher, chunk->space);
			farmem_chunk_release(chunk);
		}
		farmem_cond_resched();
	}
}

/* Returns -EBUSY if the fetch must wait for a chunk or a turn. */
static int try_to_start(struct farmem_attachment *att, struct farmem_space *space,
			const struct farmem_fetch *fetch)
{
	struct farmem_chunk *chunk = may_start_another(att, space->mm) ?
					     farmem_chunk_create(att->prefetcher, space, fetch) :
					     NULL;
	int err;

	if (!chunk)
		return -EBUSY;
	err = start_chunk(att, chunk, NULL);
	hand_over(att->prefetcher, chunk);
	return err;
}

int farmem_prefetch_start(struct farmem_attachment *att, struct farmem_space *space,
			  const struct farmem_fetch *fetch)
{
	struct farmem_prefetcher *prefetcher = att->prefetcher;
	long left = WAIT_TIMEOUT;

	for (;;) {
		unsigned long used = READ_ONCE(prefetcher->used);
		int err = try_to_start(att, space, fetch);

		if (err != -EBUSY) {
			count_if_dropped(att, err);
			return err;
		}
		if (READ_ONCE(prefetcher->used) == used && !measure_load(prefetcher).moving)
			return -EAGAIN;
		left = wait_event_timeout(prefetcher->changed, READ_ONCE(prefetcher->used) != used,
					  left);
		if (left <= 1)
			return -EAGAIN;
	}
}

static bool is_reading_in(struct farmem_prefetcher *prefetcher, struct farmem_space *space,
			  unsigned long start, unsigned long end)
{
	struct farmem_chunk *chunk;
	long ticket;

	farmem_for_each_chunk(chunk, ticket, prefetcher)
		if ((ticket & FARMEM_CHUNK_STARTED) && is_recent(chunk) &&
		    READ_ONCE(chunk->space) == space && READ_ONCE(chunk->lowest) < end &&
		    READ_ONCE(chunk->highest) >= start)
			return true;
	return false;
}

void farmem_prefetch_flush(struct farmem_attachment *att, struct farmem_space *space,
			   unsigned long start, unsigned long end)
{
	wait_event_timeout(att->prefetcher->changed,
			   farmem_is_closing(att) ||
				   !is_reading_in(att->prefetcher, space, start, end),
			   READ_PATIENCE);
}

/* While another thread is at work on the chunk that a fault needs, the fault starts a later one. */
static void start_another(struct farmem_attachment *att, struct vm_area_struct *vma)
{
	struct farmem_chunk *chunk = farmem_chunk_claim_oldest(att->prefetcher, vma, 0);

	if (!chunk)
		return;
	if (start_in_turn(att, chunk, vma))
		return hand_over(att->prefetcher, chunk);
	farmem_chunk_release(chunk);
	kick_worker(att->prefetcher);
}

/*
 * Takes the next step for a chunk that a fault in @vma needs, unless that is to wait. Returns
 * whether the fault is done with the chunk.
 */
static bool advance_chunk(struct farmem_attachment *att, struct vm_area_struct *vma,
			  struct farmem_chunk *chunk, long ticket)
{
	if (farmem_ticket_is_queued(ticket)) {
		/* Only the worker can lock all the VMAs of a list. */
		if (farmem_is_closing(att) ||
		    (READ_ONCE(chunk->list) && !farmem_chunk_lies_in(chunk, vma)))
			return true;
		if (farmem_chunk_claim(chunk, ticket)) {
			count_if_dropped(att, start_chunk(att, chunk, vma));
			hand_over(att->prefetcher, chunk);
		}
	} else if (farmem_ticket_awaits_mapping(ticket) && farmem_chunk_claim(chunk, ticket)) {
		farmem_async_fetch_map(chunk->async, vma);
		hand_over(att->prefetcher, chunk);
		return true;
	}
	return is_overdue(chunk, ticket);
}

void farmem_prefetch_wait(struct farmem_attachment *att, struct vm_fault *vmf,
			  const struct farmem_pending *pending)
{
	struct farmem_chunk *chunk = pending->chunk;
	long left = WAIT_TIMEOUT;

	if (pending->ticket & FARMEM_CHUNK_CLAIMED)
		start_another(att, vmf->vma);
	while (left > 1) {
		long ticket = atomic_long_read_acquire(&chunk->ticket);

		if (((ticket ^ pending->ticket) & ~FARMEM_CHUNK_STATE) ||
		    advance_chunk(att, vmf->vma, chunk, ticket))
			return;
		/* A chunk that is neither claimed nor being read waits for no event. */
		if ((ticket & FARMEM_CHUNK_CLAIMED) ||
		    (ticket & FARMEM_CHUNK_STATE) == FARMEM_CHUNK_STARTED)
			left = wait_event_killable_timeout(
				att->prefetcher->changed,
				atomic_long_read(&chunk->ticket) != ticket, left);
	}
}

static void retry_mapping(struct timer_list *timer)
{
	kick_worker(container_of(timer, struct farmem_prefetcher, retry));
}

void farmem_prefetcher_init(struct farmem_attachment *att)
{
	att->prefetcher->att = att;
	init_waitqueue_head(&att->prefetcher->changed);
	INIT_WORK(&att->prefetcher->work, prefetch_work);
	timer_setup(&att->prefetcher->retry, retry_mapping, 0);
}

bool farmem_prefetcher_is_reading(struct farmem_attachment *att)
{
	return measure_load(att->prefetcher).moving;
}

void farmem_prefetcher_stop(struct farmem_attachment *att)
{
	struct farmem_chunk *chunk;
	long ticket;

	disable_work_sync(&att->prefetcher->work);
	timer_shutdown_sync(&att->prefetcher->retry);
	farmem_for_each_chunk(chunk, ticket, att->prefetcher)
		farmem_chunk_finish(chunk);
}

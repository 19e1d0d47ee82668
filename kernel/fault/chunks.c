// SPDX-License-Identifier: GPL-2.0
/* The queue of pages to prefetch, in chunks of one process each. It takes no lock. */
#include "fault/chunks.h"
#include "mm/process.h"

void farmem_range_cut(struct farmem_range *range, struct farmem_fetch *fetch)
{
	*fetch = (struct farmem_fetch){
		.address = range->address,
		.pages = min(range->pages, FARMEM_FETCH_PAGES),
		.stride = range->stride,
		.tid = range->tid,
	};
	range->address += (long)fetch->pages * fetch->stride * PAGE_SIZE;
	range->pages -= fetch->pages;
}

static void wake_waiters(struct farmem_prefetcher *prefetcher)
{
	if (wq_has_sleeper(&prefetcher->changed))
		wake_up_all(&prefetcher->changed);
}

/* Any context. The thread that has claimed the chunk sees the flag as it releases it. */
static int note_read_ended(wait_queue_entry_t *watcher, unsigned int mode, int flags, void *key)
{
	struct farmem_chunk *chunk = container_of(watcher, struct farmem_chunk, watcher);

	if (!(atomic_long_fetch_or(FARMEM_CHUNK_ENDED, &chunk->ticket) & FARMEM_CHUNK_CLAIMED)) {
		wake_waiters(chunk->prefetcher);
		queue_work(farmem_wq, &chunk->prefetcher->work);
	}
	return 0;
}

/* For an @index whose bit the caller has set. It is cleared again on failure. */
static struct farmem_chunk *alloc_chunk(struct farmem_prefetcher *prefetcher, unsigned int index)
{
	struct farmem_chunk *chunk = kzalloc(sizeof(*chunk), GFP_NOWAIT | __GFP_NOMEMALLOC);

	if (!chunk) {
		clear_bit_unlock(index, &prefetcher->used);
		return NULL;
	}
	chunk->prefetcher = prefetcher;
	chunk->index = index;
	/* Pairs with farmem_for_each_chunk(). */
	smp_store_release(&prefetcher->chunks[index], chunk);
	return chunk;
}

static struct farmem_chunk *get_free_chunk(struct farmem_prefetcher *prefetcher)
{
	for (;;) {
		unsigned long used = READ_ONCE(prefetcher->used);

		if (used == ULONG_MAX)
			return NULL;
		if (!test_and_set_bit_lock(ffz(used), &prefetcher->used))
			return prefetcher->chunks[ffz(used)] ?: alloc_chunk(prefetcher, ffz(used));
	}
}

struct farmem_chunk *farmem_chunk_create(struct farmem_prefetcher *prefetcher,
					 struct farmem_space *space,
					 const struct farmem_fetch *fetch)
{
	unsigned long last = fetch->address + (fetch->pages - 1L) * fetch->stride * PAGE_SIZE;
	struct farmem_chunk *chunk = get_free_chunk(prefetcher);
	long place;

	if (!chunk)
		return NULL;
	chunk->fetch = *fetch;
	WRITE_ONCE(chunk->lowest, min(fetch->address, last));
	WRITE_ONCE(chunk->highest, max(fetch->address, last));
	init_waitqueue_func_entry(&chunk->watcher, note_read_ended);
	refcount_inc(&space->refs);
	WRITE_ONCE(chunk->space, space);
	place = atomic_long_add_return(FARMEM_CHUNK_STATE + 1, &prefetcher->tickets);
	/* Pairs with farmem_for_each_chunk(). */
	atomic_long_set_release(&chunk->ticket, place | FARMEM_CHUNK_CLAIMED);
	return chunk;
}

bool farmem_chunk_release(struct farmem_chunk *chunk)
{
	struct farmem_prefetcher *prefetcher = chunk->prefetcher;
	long ticket = atomic_long_fetch_andnot(FARMEM_CHUNK_CLAIMED, &chunk->ticket);

	wake_waiters(prefetcher);
	return !(ticket & FARMEM_CHUNK_STARTED) || (ticket & FARMEM_CHUNK_ENDED);
}

void farmem_chunk_finish(struct farmem_chunk *chunk)
{
	struct farmem_prefetcher *prefetcher = chunk->prefetcher;
	struct farmem_page_list *list = chunk->list;

	/* First, since the read's end changes the ticket. */
	if (chunk->async) {
		farmem_async_fetch_free(chunk->async);
		atomic_long_sub(chunk->frames, &prefetcher->att->prefetching);
	}
	chunk->async = NULL;
	WRITE_ONCE(chunk->list, NULL);
	if (list)
		kfree_rcu(list, rcu);
	/* In this order: a ticket tells a reader under RCU that the space is alive. */
	atomic_long_set(&chunk->ticket, 0);
	farmem_space_put(chunk->space);
	clear_bit_unlock(chunk->index, &prefetcher->used);
	wake_waiters(prefetcher);
}

void farmem_prefetcher_destroy(struct farmem_attachment *att)
{
	for (int i = 0; i < FARMEM_MAX_CHUNKS; i++)
		kfree(att->prefetcher->chunks[i]);
}

size_t farmem_prefetcher_bytes(struct farmem_attachment *att)
{
	size_t bytes = 0;

	for (int i = 0; i < FARMEM_MAX_CHUNKS; i++)
		if (READ_ONCE(att->prefetcher->chunks[i]))
			bytes += kmalloc_size_roundup(sizeof(struct farmem_chunk));
	return bytes;
}

struct farmem_fetch farmem_chunk_pages(const struct farmem_chunk *chunk)
{
	struct farmem_fetch fetch = chunk->fetch;

	if (chunk->list) {
		fetch.address = chunk->list->addresses[0];
		fetch.pages = chunk->list->nr;
		fetch.rest = chunk->list->addresses + 1;
	}
	return fetch;
}

bool farmem_chunk_lies_in(const struct farmem_chunk *chunk, const struct vm_area_struct *vma)
{
	guard(rcu)();
	return atomic_long_read_acquire(&chunk->ticket) &&
	       READ_ONCE(chunk->space)->mm == vma->vm_mm &&
	       farmem_vma_contains(vma, READ_ONCE(chunk->lowest)) &&
	       farmem_vma_contains(vma, READ_ONCE(chunk->highest));
}

struct farmem_chunk *farmem_chunk_claim_oldest(struct farmem_prefetcher *prefetcher,
					       struct vm_area_struct *vma, unsigned long except)
{
	struct farmem_pending oldest;

	do {
		struct farmem_chunk *chunk;
		long ticket;

		oldest = (struct farmem_pending){ NULL, LONG_MAX };
		farmem_for_each_chunk(chunk, ticket, prefetcher)
			if (farmem_ticket_is_queued(ticket) && ticket < oldest.ticket &&
			    !(except & BIT(chunk->index)) &&
			    (!vma || farmem_chunk_lies_in(chunk, vma)))
				oldest = (struct farmem_pending){ chunk, ticket };
	} while (oldest.chunk && !farmem_chunk_claim(oldest.chunk, oldest.ticket));
	return oldest.chunk;
}

static bool has_room_for(struct farmem_chunk *chunk, struct farmem_space *space, pid_t tid)
{
	const struct farmem_page_list *list;

	guard(rcu)();
	list = READ_ONCE(chunk->list);
	return list && READ_ONCE(list->nr) < FARMEM_FETCH_PAGES &&
	       READ_ONCE(chunk->space) == space && data_race(chunk->fetch.tid) == tid;
}

/* Claims a queued list that has room for @address, or else begins an empty one. */
static struct farmem_chunk *claim_list(struct farmem_prefetcher *prefetcher,
				       struct farmem_space *space, pid_t tid, unsigned long address)
{
	const struct farmem_fetch fetch = { .address = address, .pages = 1, .tid = tid };
	struct farmem_page_list *list;
	struct farmem_chunk *chunk;
	long ticket;

	farmem_for_each_chunk(chunk, ticket, prefetcher)
		if (farmem_ticket_is_queued(ticket) && has_room_for(chunk, space, tid) &&
		    farmem_chunk_claim(chunk, ticket))
			return chunk;
	list = kzalloc(sizeof(*list), GFP_NOWAIT | __GFP_NOMEMALLOC);
	chunk = list ? farmem_chunk_create(prefetcher, space, &fetch) : NULL;
	if (chunk)
		/* Pairs with the READ_ONCE() of those who look at the chunk without a claim. */
		smp_store_release(&chunk->list, list);
	else
		kfree(list);
	return chunk;
}

/* A fault that searches the list meanwhile may miss its page, and then reads it itself. */
static void insert_address(struct farmem_page_list *list, unsigned long address)
{
	unsigned int at = list->nr;

	while (at && list->addresses[at - 1] > address)
		at--;
	if (at && list->addresses[at - 1] == address)
		return;
	for (unsigned int i = list->nr; i > at; i--)
		WRITE_ONCE(list->addresses[i], list->addresses[i - 1]);
	WRITE_ONCE(list->addresses[at], address);
	WRITE_ONCE(list->nr, list->nr + 1);
}

int farmem_prefetch_list(struct farmem_attachment *att, struct farmem_space *space, pid_t tid,
			 const u64 *addresses, unsigned int nr)
{
	struct farmem_chunk *chunk;

	if (!nr)
		return 0;
	while (nr && (chunk = claim_list(att->prefetcher, space, tid, *addresses & PAGE_MASK))) {
		struct farmem_page_list *list = chunk->list;

		for (; nr && list->nr < FARMEM_FETCH_PAGES; nr--)
			insert_address(list, READ_ONCE(*addresses++) & PAGE_MASK);
		WRITE_ONCE(chunk->lowest, list->addresses[0]);
		WRITE_ONCE(chunk->highest, list->addresses[list->nr - 1]);
		farmem_chunk_release(chunk);
	}
	queue_work(farmem_wq, &att->prefetcher->work);
	return nr ? -EBUSY : 0;
}

static int queue_as_list(struct farmem_attachment *att, const struct farmem_range *range)
{
	u64 addresses[FARMEM_SHORT_RANGE_PAGES];

	for (long i = 0; i < range->pages; i++)
		addresses[i] = range->address + i * range->stride * PAGE_SIZE;
	return farmem_prefetch_list(att, range->space, range->tid, addresses, range->pages);
}

int farmem_prefetch_soon(struct farmem_attachment *att, struct farmem_range *range)
{
	struct farmem_prefetcher *prefetcher = att->prefetcher;
	struct farmem_chunk *chunk;

	if (range->pages <= FARMEM_SHORT_RANGE_PAGES &&
	    hweight_long(READ_ONCE(prefetcher->used)) >= FARMEM_MAX_CHUNKS / 2)
		return queue_as_list(att, range);
	do {
		struct farmem_fetch fetch;

		farmem_range_cut(range, &fetch);
		chunk = farmem_chunk_create(prefetcher, range->space, &fetch);
		if (chunk)
			farmem_chunk_release(chunk);
	} while (chunk && range->pages);
	queue_work(farmem_wq, &prefetcher->work);
	return chunk ? 0 : -EBUSY;
}

static bool chunk_covers(struct farmem_chunk *chunk, unsigned long address)
{
	const struct farmem_page_list *list = READ_ONCE(chunk->list);
	long stride = READ_ONCE(chunk->fetch.stride);
	unsigned long lowest = READ_ONCE(chunk->lowest);

	lockdep_assert_in_rcu_read_lock();
	if (address < lowest || address > READ_ONCE(chunk->highest))
		return false;
	for (unsigned int i = 0; list && i < READ_ONCE(list->nr); i++)
		if (READ_ONCE(list->addresses[i]) == address)
			return true;
	return stride && ((address - lowest) >> PAGE_SHIFT) % abs(stride) == 0;
}

bool farmem_prefetch_find(struct farmem_attachment *att, struct vm_fault *vmf,
			  struct farmem_pending *pending)
{
	struct farmem_chunk *chunk;
	long ticket;

	if (likely(!READ_ONCE(att->prefetcher->used)))
		return false;
	guard(rcu)();
	farmem_for_each_chunk(chunk, ticket, att->prefetcher) {
		if (chunk_covers(chunk, vmf->address) &&
		    READ_ONCE(chunk->space)->mm == vmf->vma->vm_mm) {
			*pending = (struct farmem_pending){ chunk, ticket };
			return true;
		}
	}
	return false;
}

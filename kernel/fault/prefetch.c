// SPDX-License-Identifier: GPL-2.0
/*
 * Prefetch for a process that is faulting now. Requests are cut into chunks for
 * a worker. A thread that catches up with them does the chunk that it needs
 * itself, so a stream costs at most one fault a chunk, and no worker can be the
 * limit for many streams. The queue takes no lock.
 */
#include "core/meter.h"
#include "evict/room.h"
#include "fault/prefetch.h"
#include "mm/process.h"

#define CLAIMED 1UL
/* The worker may be blocked on a lock that the waiting thread holds up. */
#define WAIT_TIMEOUT (HZ / 10)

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

/* Asks for twice @pages, so that demand faults still find room afterwards. */
static void make_room(struct farmem_attachment *att, struct mm_struct *mm, unsigned int pages)
{
	farmem_wait_for_room(att, mm, 2 * pages, FARMEM_ROOM_PREFETCH);
}

static int fetch_in_vma(struct farmem_attachment *att, struct vm_area_struct *vma,
			struct farmem_fetch *fetch)
{
	int ret = farmem_fetch(att, vma, fetch);

	farmem_check_room(att, vma->vm_mm);
	if (ret >= 0)
		return 0;
	if (!fetch->moving)
		farmem_count(att, prefetch_dropped, 1);
	return ret;
}

int farmem_prefetch_now(struct farmem_attachment *att, struct farmem_space *space,
			struct farmem_fetch *fetch)
{
	int err = 0;

	make_room(att, space->mm, fetch->pages);
	if (!farmem_space_belongs(att, space) || !mmget_not_zero(space->mm))
		return -ESRCH;
	while (fetch->pages && !err && !farmem_mm_is_unstable(space->mm)) {
		struct vm_area_struct *vma = farmem_vma_trylock(space->mm, fetch->address);

		if (IS_ERR(vma)) {
			err = PTR_ERR(vma);
			break;
		}
		if (vma && farmem_vma_may_be_far(vma))
			err = fetch_in_vma(att, vma, fetch);
		else
			farmem_fetch_skip(fetch);
		if (vma)
			vma_end_read(vma);
	}
	mmput_async(space->mm);
	return err;
}

static bool claim_chunk(struct farmem_chunk *chunk, unsigned long ticket)
{
	return !(ticket & CLAIMED) && try_cmpxchg(&chunk->ticket, &ticket, ticket | CLAIMED);
}

static void finish_chunk(struct farmem_prefetcher *prefetcher, struct farmem_chunk *chunk)
{
	struct farmem_page_list *list = chunk->list;

	WRITE_ONCE(chunk->list, NULL);
	if (list)
		kfree_rcu(list, rcu);
	/* In this order: a ticket tells farmem_prefetch_find() that the space is alive. */
	WRITE_ONCE(chunk->ticket, 0);
	farmem_space_put(chunk->space);
	clear_bit_unlock(chunk - prefetcher->chunks, &prefetcher->used);
	if (wq_has_sleeper(&prefetcher->finished))
		wake_up_all(&prefetcher->finished);
}

/* Under RCU, for a chunk whose ticket was read with acquire. */
static bool starts_in(struct farmem_chunk *chunk, struct vm_area_struct *vma)
{
	lockdep_assert_in_rcu_read_lock();
	return READ_ONCE(chunk->space)->mm == vma->vm_mm &&
	       farmem_vma_contains(vma, data_race(chunk->fetch.address));
}

/* Claims the oldest unclaimed chunk that starts in @vma, or in any VMA if @vma is NULL. */
static struct farmem_chunk *claim_oldest(struct farmem_prefetcher *prefetcher,
					 struct vm_area_struct *vma)
{
	struct farmem_pending oldest;

	guard(rcu)();
	do {
		unsigned long used = READ_ONCE(prefetcher->used);
		unsigned int i;

		oldest = (struct farmem_pending){ NULL, ULONG_MAX };
		for_each_set_bit(i, &used, FARMEM_MAX_CHUNKS) {
			struct farmem_chunk *chunk = &prefetcher->chunks[i];
			/* Pairs with publish_chunk(). */
			unsigned long ticket = smp_load_acquire(&chunk->ticket);

			if (ticket && !(ticket & CLAIMED) && ticket < oldest.ticket &&
			    (!vma || starts_in(chunk, vma)))
				oldest = (struct farmem_pending){ chunk, ticket };
		}
	} while (oldest.chunk && !claim_chunk(oldest.chunk, oldest.ticket));
	return oldest.chunk;
}

static void prefetch_work(struct work_struct *work)
{
	struct farmem_attachment *att = container_of(work, struct farmem_prefetcher, work)->att;
	CLASS(farmem_meter, meter)(att);
	struct farmem_chunk *chunk;

	while ((chunk = claim_oldest(att->prefetcher, NULL))) {
		struct farmem_fetch fetch = chunk->fetch;

		if (!farmem_work_for_mm(&meter, chunk->space->mm))
			farmem_count(att, prefetch_dropped, 1);
		else if (!farmem_is_closing(att))
			farmem_prefetch_now(att, chunk->space, &fetch);
		finish_chunk(att->prefetcher, chunk);
		cond_resched();
	}
}

static struct farmem_chunk *get_chunk(struct farmem_prefetcher *prefetcher)
{
	for (;;) {
		unsigned long used = READ_ONCE(prefetcher->used);

		if (used == ULONG_MAX)
			return NULL;
		if (!test_and_set_bit_lock(ffz(used), &prefetcher->used))
			return &prefetcher->chunks[ffz(used)];
	}
}

static void publish_chunk(struct farmem_prefetcher *prefetcher, struct farmem_chunk *chunk,
			  struct farmem_space *space)
{
	refcount_inc(&space->refs);
	WRITE_ONCE(chunk->space, space);
	/* Pairs with the acquires in farmem_prefetch_find() and claim_oldest(). */
	smp_store_release(&chunk->ticket, atomic_long_inc_return(&prefetcher->tickets) * 2);
}

int farmem_prefetch_soon(struct farmem_attachment *att, struct farmem_range *range)
{
	struct farmem_prefetcher *prefetcher = att->prefetcher;
	struct farmem_chunk *chunk;

	while (range->pages && (chunk = get_chunk(prefetcher))) {
		farmem_range_cut(range, &chunk->fetch);
		publish_chunk(prefetcher, chunk, range->space);
	}
	queue_work(farmem_wq, &prefetcher->work);
	return range->pages ? -EBUSY : 0;
}

int farmem_prefetch_list(struct farmem_attachment *att, struct farmem_space *space,
			 struct farmem_page_list *list)
{
	struct farmem_chunk *chunk = list->nr ? get_chunk(att->prefetcher) : NULL;
	int err = list->nr && !chunk ? -EBUSY : 0;

	if (!chunk) {
		kfree(list);
		return err;
	}
	chunk->fetch = (struct farmem_fetch){ .address = list->addresses[0],
					      .pages = list->nr,
					      .tid = task_pid_nr(current),
					      .rest = list->addresses + 1 };
	/* For a reader who still holds the chunk's last ticket. */
	smp_store_release(&chunk->list, list);
	publish_chunk(att->prefetcher, chunk, space);
	queue_work(farmem_wq, &att->prefetcher->work);
	return 0;
}

static bool chunk_covers(struct farmem_chunk *chunk, unsigned long address)
{
	const struct farmem_page_list *list = READ_ONCE(chunk->list);
	struct farmem_fetch fetch = data_race(chunk->fetch);
	long distance = (long)(address - fetch.address) >> PAGE_SHIFT;

	lockdep_assert_in_rcu_read_lock();
	for (unsigned int i = 0; list && i < list->nr; i++)
		if (list->addresses[i] == address)
			return true;
	return fetch.stride && distance % fetch.stride == 0 &&
	       (unsigned long)(distance / fetch.stride) < fetch.pages;
}

/* A chunk may be reused while we read it; its ticket then fails the claim and ends the wait. */
bool farmem_prefetch_find(struct farmem_attachment *att, struct vm_fault *vmf,
			  struct farmem_pending *pending)
{
	unsigned long used = READ_ONCE(att->prefetcher->used);
	unsigned int i;

	if (likely(!used))
		return false;
	guard(rcu)();
	for_each_set_bit(i, &used, FARMEM_MAX_CHUNKS) {
		struct farmem_chunk *chunk = &att->prefetcher->chunks[i];
		/* Pairs with publish_chunk(). */
		unsigned long ticket = smp_load_acquire(&chunk->ticket);

		if (ticket && chunk_covers(chunk, vmf->address) &&
		    READ_ONCE(chunk->space)->mm == vmf->vma->vm_mm) {
			*pending = (struct farmem_pending){ chunk, ticket };
			return true;
		}
	}
	return false;
}

/* The fault's lock covers one VMA, so what lies outside it is dropped. */
static void do_chunk(struct farmem_attachment *att, struct vm_area_struct *vma,
		     struct farmem_chunk *chunk)
{
	struct farmem_fetch fetch = chunk->fetch;

	while (fetch.pages && !farmem_vma_contains(vma, fetch.address))
		farmem_fetch_skip(&fetch);
	make_room(att, vma->vm_mm, fetch.pages);
	fetch_in_vma(att, vma, &fetch);
	finish_chunk(att->prefetcher, chunk);
}

void farmem_prefetch_wait(struct farmem_attachment *att, struct vm_fault *vmf,
			  const struct farmem_pending *pending)
{
	struct farmem_chunk *chunk = pending->chunk, *other;
	unsigned long claimed = pending->ticket | CLAIMED;

	if (claim_chunk(chunk, pending->ticket))
		return do_chunk(att, vmf->vma, chunk);
	/* Another thread has the chunk. Fetching a later one takes no longer than waiting. */
	other = READ_ONCE(chunk->ticket) == claimed ? claim_oldest(att->prefetcher, vmf->vma) :
						      NULL;
	if (other)
		do_chunk(att, vmf->vma, other);
	wait_event_killable_timeout(att->prefetcher->finished, READ_ONCE(chunk->ticket) != claimed,
				    WAIT_TIMEOUT);
}

void farmem_prefetcher_init(struct farmem_attachment *att)
{
	att->prefetcher->att = att;
	init_waitqueue_head(&att->prefetcher->finished);
	INIT_WORK(&att->prefetcher->work, prefetch_work);
}

void farmem_prefetcher_stop(struct farmem_attachment *att)
{
	flush_work(&att->prefetcher->work);
}

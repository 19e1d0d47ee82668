// SPDX-License-Identifier: GPL-2.0
/*
 * A frame stays locked in the swap cache until its read has ended. So whoever began the read can
 * stop waiting at any time, and a fault can then wait as Linux does: killably, and without the
 * mmap lock.
 */
#include <linux/highmem.h>
#include <linux/pagemap.h>
#include <linux/sched/clock.h>

#include "core/attachment.h"
#include "fault/fault.h"
#include "fault/read.h"
#include "mm/compat/preempt.h"

#define GFP_MODEST (GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN)
/* The VMA is locked meanwhile. Pages that come later wait in the swap cache. */
#define READ_TIMEOUT HZ
/* A fault spins for a device whose reads take this long or less. To sleep would cost about as much. */
#define QUICK_READ_NS (30 * NSEC_PER_USEC)

/* Having a constructor, its objects are not zeroed at each allocation, as kmalloc()'s may be. */
static struct kmem_cache *demand_reads;

static bool is_demand(const struct farmem_read *read)
{
	return read->io.kind == FARMEM_IO_DEMAND;
}

static bool is_for_fault(const struct farmem_read *read)
{
	return read->purpose <= FARMEM_READ_THP;
}

static void end_turn(struct farmem_read *read)
{
	if (read->turn)
		farmem_turn_end(read->turn);
	read->turn = NULL;
}

void farmem_read_put(struct farmem_read *read)
{
	if (!refcount_dec_and_test(&read->users))
		return;
	end_turn(read);
	if (read->holds_off_swapoff)
		farmem_disk_allow_swapoff(read->backend);
	if (is_demand(read))
		kmem_cache_free(demand_reads, read);
	else
		kfree(read);
}

static void read_end(struct farmem_read *read)
{
	if (!is_for_fault(read)) {
		end_turn(read);
		complete(&read->ended);
		wake_up(&read->watchers);
	}
	farmem_read_put(read);
}

/*
 * Removes the frames of a failed read from the swap cache. Left there, they would fail later faults
 * whose own reads might succeed, and Linux would give a shared page up for good.
 */
static void read_undo(struct work_struct *work)
{
	struct farmem_read *read = container_of(work, struct farmem_read, failure);
	unsigned int next = 0;
	struct folio *folio;

	while ((folio = farmem_io_next_folio(&read->io, &next)))
		farmem_swapin_abort(folio);
	read_end(read);
}

static void read_done(struct farmem_io *io, int error)
{
	struct farmem_read *read = container_of(io, struct farmem_read, io);
	unsigned int next = 0;
	struct folio *folio;

	WRITE_ONCE(read->error, error);
	/* A private page's fault gets its SIGBUS from Linux, which must find the frame for that. */
	if (unlikely(error || READ_ONCE(read->abandoned)) && read->purpose != FARMEM_READ_PRIVATE) {
		INIT_WORK(&read->failure, read_undo);
		queue_work(farmem_io_wq, &read->failure);
		return;
	}
	/* Linux never maps a page that is not up to date, but the frame held another's data. */
	if (unlikely(error))
		clear_highpage(read->pages->page);
	while ((folio = farmem_io_next_folio(io, &next)))
		folio_end_read(folio, !error);
	read_end(read);
}

static void read_construct(void *object)
{
	struct farmem_read *read = object;

	read->io.pages = read->pages;
	read->io.done = read_done;
}

struct farmem_read *farmem_read_alloc(struct farmem_attachment *att,
				      enum farmem_read_purpose purpose, unsigned int pages)
{
	bool demand = purpose < FARMEM_READ_THP;
	struct farmem_read *read =
		demand ? kmem_cache_alloc(demand_reads, GFP_KERNEL | __GFP_NOWARN) :
			 kmalloc(struct_size(read, pages, pages), GFP_MODEST);

	if (!read)
		return NULL;
	if (!demand)
		read_construct(read);
	read->io.kind = demand				? FARMEM_IO_DEMAND :
			purpose == FARMEM_READ_PREFETCH ? FARMEM_IO_PREFETCH :
							  FARMEM_IO_READ;
	read->io.nr = 0;
	read->att = att;
	read->purpose = purpose;
	refcount_set(&read->users, 1);
	read->holds_off_swapoff = read->abandoned = read->stalled = false;
	read->backend = NULL;
	read->turn = NULL;
	read->error = 0;
	if (!is_for_fault(read)) {
		init_completion(&read->ended);
		init_waitqueue_head(&read->watchers);
	}
	return read;
}

static gfp_t frame_gfp(const struct farmem_read *read, bool thp)
{
	if (is_demand(read))
		return GFP_USER;
	if (read->purpose == FARMEM_READ_PREFETCH)
		return GFP_NOWAIT | __GFP_NOMEMALLOC;
	/* A detach reclaims page cache if need be, but never kills. */
	return thp ? GFP_MODEST : GFP_KERNEL | __GFP_RETRY_MAYFAIL | __GFP_NOWARN;
}

/* Only a store with a queue can be hogged. */
static bool take_turn(struct farmem_read *read, struct farmem_turns *turns, struct mm_struct *mm)
{
	unsigned short reader;

	scoped_guard(rcu)
		reader = farmem_memcg_short_id(farmem_charged(read->att, mm));
	farmem_turns_note_reader(turns, reader);
	if (read->purpose != FARMEM_READ_PREFETCH)
		return true;
	read->turn = farmem_turn_begin(turns, reader);
	return read->turn;
}

static int open_read(struct farmem_read *read, struct farmem_backend *backend,
		     const struct farmem_far_page *first)
{
	if (!is_demand(read) && !farmem_disk_hold_off_swapoff(backend))
		return -ETIMEDOUT;
	read->holds_off_swapoff = !is_demand(read);
	read->backend = backend;
	if (backend->store->in_memory || !first->vma)
		return 0;
	return take_turn(read, &backend->turns, first->vma->vm_mm) ? 0 : -EBUSY;
}

struct folio *farmem_read_add(struct farmem_read *read, struct farmem_swapdev *dev,
			      const struct farmem_far_page *page, bool thp)
{
	int err = read->backend ? 0 : open_read(read, farmem_backend_of(dev), page);
	struct folio *folio;

	if (err)
		return ERR_PTR(err);
	folio = farmem_swapin_begin(page, thp, frame_gfp(read, thp));
	if (IS_ERR(folio))
		return folio;
	/* Report the wait to PSI, or a controller would not see it and would go on evicting. */
	read->stalled = is_demand(read) || thp;
	if (read->stalled)
		farmem_swapin_stall_begin(&read->stall, folio, farmem_is_controlled(read->att));
	read->io.nr += farmem_swapin_fill(dev, folio, read->pages + read->io.nr);
	return folio;
}

void farmem_read_submit(struct farmem_read *read)
{
	if (!read->io.nr)
		return;
	refcount_set(&read->users, 2);
	farmem_count(read->att, read_pages, read->io.nr);
	count_vm_events(PSWPIN, read->io.nr);
	farmem_io_submit(read->backend, &read->io);
}

/* For a store whose reads end in an interrupt. Under a plug, the request has not even been sent. */
static void spin_if_quick(struct farmem_read *read, struct farmem_store *store)
{
	u64 mean = READ_ONCE(store->read_ns), deadline;

	if (refcount_read(&read->users) == 1 || !mean || mean > QUICK_READ_NS || current->plug)
		return;
	deadline = local_clock() + 2 * QUICK_READ_NS;
	while (refcount_read(&read->users) > 1 && !farmem_need_resched() &&
	       local_clock() < deadline)
		cpu_relax();
}

bool farmem_read_wait(struct farmem_read *read)
{
	struct farmem_store *store = read->io.nr ? read->backend->store : NULL;
	bool late = false;

	if (store && is_demand(read) && store->ops->poll)
		store->ops->poll(store, &read->io);
	else if (store && is_demand(read))
		spin_if_quick(read, store);
	if (store && !is_for_fault(read)) {
		late = wait_for_completion_killable_timeout(&read->ended, READ_TIMEOUT) <= 0;
		if (!late && read->error)
			farmem_count(read->att, read_errors, read->io.nr);
	}
	if (read->stalled)
		farmem_swapin_stall_end(&read->stall);
	return !late;
}

int farmem_reads_init(void)
{
	demand_reads = kmem_cache_create("farmem_read", struct_size_t(struct farmem_read, pages, 1),
					 0, SLAB_HWCACHE_ALIGN, read_construct);
	return demand_reads ? 0 : -ENOMEM;
}

void farmem_reads_exit(void)
{
	kmem_cache_destroy(demand_reads);
}

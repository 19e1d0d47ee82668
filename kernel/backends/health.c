// SPDX-License-Identifier: GPL-2.0
/*
 * A backend's health. Requests report their errors as they end. A tick notices a request that hangs
 * and a backend that fills up, and logs each change. After an error a probe tries the device until
 * it works again, since there may be no further request to show that it has recovered.
 */
#include "backends/backend.h"
#include "core/attachment.h"
#include "mm/bills.h"
#include "mm/compat/workqueue.h"

/* Longer than the evictors pause between tries. */
#define FAILURE_MEMORY (2 * HZ)
#define LONGEST_OUTAGE (60 * HZ)
/* Counted in ticks, so that a virtual machine's pause does not pass for a hang. */
#define HANG_TICKS 5
/* A bad sector can cost a disk seconds, so lost pages are tried seldom, and few at a time. */
#define RETRY_TICKS 16
#define RETRY_FAILURES 16
/* A backend becomes full below 1/64 of its slots free, and stays full until 1/16 are free. */
#define FULL_SHARE 64
#define ROOMY_SHARE 16
#define KEPT_SAMPLES 1024
/* Linux keeps the first slot for the swap header, which never reaches the store. */
#define PROBE_SLOT 0

#define TROUBLE_TEXT(name, health, text) text,
#define TROUBLE_HEALTH(name, health, text) FARMEM_HEALTH_##health,

static const char *const trouble_texts[] = { FARMEM_TROUBLES(TROUBLE_TEXT) };
static const enum farmem_health trouble_healths[] = { FARMEM_TROUBLES(TROUBLE_HEALTH) };

static bool is_recent(unsigned long failure)
{
	return failure && time_before(jiffies, failure + FAILURE_MEMORY);
}

/* The last write failed, a moment ago. */
static bool is_failing(struct farmem_backend *backend)
{
	return is_recent(READ_ONCE(backend->monitor.write_failed));
}

bool farmem_backend_fails_reads(struct farmem_backend *backend)
{
	return is_recent(READ_ONCE(backend->monitor.read_failed));
}

static bool can_probe(struct farmem_backend *backend)
{
	return backend->store && backend->store->ops->probe;
}

static bool is_in_outage(struct farmem_store *store)
{
	return store && store->ops->in_outage && store->ops->in_outage(store);
}

bool farmem_backend_may_return(struct farmem_backend *backend)
{
	struct farmem_monitor *monitor = &backend->monitor;

	return READ_ONCE(monitor->write_failed) &&
	       time_before(jiffies, READ_ONCE(monitor->failing_since) + LONGEST_OUTAGE) &&
	       (READ_ONCE(monitor->doubted) || is_in_outage(backend->store));
}

/*
 * Requests in flight are counted on each CPU, in two epochs. New requests join the current
 * epoch, and the tick begins another only when the old one is empty. So one request that never
 * ends is noticed, however many others overtake it.
 */
static unsigned int join_epoch(struct farmem_backend *backend, enum farmem_watch watch)
{
	unsigned int epoch = 2 * watch + READ_ONCE(backend->monitor.epochs[watch].now);

	this_cpu_inc(backend->stats->in_flight[epoch]);
	return epoch;
}

static void leave_epoch(struct farmem_backend *backend, unsigned int epoch)
{
	this_cpu_dec(backend->stats->in_flight[epoch]);
}

static bool old_epoch_is_empty(struct farmem_backend *backend, enum farmem_watch watch)
{
	unsigned int old = 2 * watch + !READ_ONCE(backend->monitor.epochs[watch].now);
	u64 requests = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		requests += READ_ONCE(per_cpu_ptr(backend->stats, cpu)->in_flight[old]);
	return !requests;
}

static void tick_epochs(struct farmem_backend *backend, enum farmem_watch watch)
{
	struct farmem_epochs *epochs = &backend->monitor.epochs[watch];
	bool empty = old_epoch_is_empty(backend, watch);

	WRITE_ONCE(epochs->ticks, empty ? 0 : epochs->ticks + 1);
	WRITE_ONCE(epochs->now, epochs->now ^ empty);
}

static bool is_hung(struct farmem_backend *backend)
{
	return READ_ONCE(backend->monitor.epochs[FARMEM_WATCH_DEVICE].ticks) >= HANG_TICKS &&
	       !old_epoch_is_empty(backend, FARMEM_WATCH_DEVICE);
}

bool farmem_backend_can_read(struct farmem_backend *backend)
{
	return !farmem_backend_fails_reads(backend) &&
	       !farmem_health_is_unreadable(&backend->monitor) && !is_hung(backend);
}

bool farmem_backend_is_unwell(struct farmem_backend *backend)
{
	return is_failing(backend) || READ_ONCE(backend->monitor.probed) || is_hung(backend);
}

bool farmem_backend_is_degraded(struct farmem_backend *backend)
{
	return farmem_backend_is_unwell(backend) || farmem_backend_fails_reads(backend) ||
	       is_in_outage(backend->store);
}

/*
 * Linux never holds back a write to swap, but it does a read. So a billed read that is overdue only
 * starts the probe, which nobody's limit delays, and which hangs if the device does.
 */
void farmem_health_io_begin(struct farmem_io *io)
{
	bool billed =
		io->backend->store->bdev && io->kind != FARMEM_IO_WRITE && farmem_io_is_billed();

	io->epoch = join_epoch(io->backend, billed ? FARMEM_WATCH_BILLED : FARMEM_WATCH_DEVICE);
}

/* If the entry cannot be allocated, the only harm is that lost_pages is too low. */
static void mark_lost(struct farmem_monitor *monitor, u32 slot, bool lost)
{
	unsigned long flags;

	xa_lock_irqsave(&monitor->lost, flags);
	__xa_store(&monitor->lost, slot, lost ? xa_mk_value(0) : NULL, GFP_NOWAIT);
	xa_unlock_irqrestore(&monitor->lost, flags);
}

void farmem_health_slot_freed(struct farmem_backend *backend, u32 slot)
{
	if (unlikely(!xa_empty(&backend->monitor.lost)))
		mark_lost(&backend->monitor, slot, false);
}

static void distrust_work(struct work_struct *work)
{
	farmem_backend_distrust_copies(container_of(work, struct farmem_backend, monitor.distrust));
}

/*
 * When writes fail, evictors turn to clean pages, whose kept copies may be unreadable too. Distrust
 * those copies until a probe has read from the device.
 */
static void doubt_copies(struct farmem_backend *backend)
{
	if (!can_probe(backend))
		return;
	WRITE_ONCE(backend->monitor.doubted, true);
	queue_work(farmem_io_wq, &backend->monitor.distrust);
	farmem_health_probe(backend);
}

static void note_write(struct farmem_backend *backend, int error)
{
	struct farmem_monitor *monitor = &backend->monitor;
	unsigned long failed_before = READ_ONCE(monitor->write_failed);

	if (error && !failed_before)
		WRITE_ONCE(monitor->failing_since, jiffies);
	if (error && !is_recent(failed_before))
		doubt_copies(backend);
	if (error)
		WRITE_ONCE(monitor->write_error, error);
	if (error || failed_before)
		WRITE_ONCE(monitor->write_failed, error ? jiffies | 1 : 0);
}

/* A request fails whole. The probe finds out which of its pages are really lost. */
static void note_failed_read(struct farmem_io *io)
{
	struct farmem_backend *backend = io->backend;

	if (can_probe(backend))
		for (unsigned int i = 0; i < io->nr; i++)
			mark_lost(&backend->monitor, io->pages[i].slot, true);
	if (!farmem_backend_fails_reads(backend))
		farmem_health_probe(backend);
	WRITE_ONCE(backend->monitor.read_failed, jiffies | 1);
}

void farmem_health_io_end(struct farmem_io *io, int error)
{
	struct farmem_backend *backend = io->backend;

	leave_epoch(backend, io->epoch);
	if (io->kind == FARMEM_IO_WRITE)
		note_write(backend, error);
	if (unlikely(error) && io->kind != FARMEM_IO_WRITE)
		note_failed_read(io);
	else if (unlikely(!xa_empty(&backend->monitor.lost)))
		for (unsigned int i = 0; i < io->nr; i++)
			mark_lost(&backend->monitor, io->pages[i].slot, false);
}

static int probe_slot(struct farmem_backend *backend, enum farmem_io_kind kind, u32 slot,
		      struct page *page)
{
	unsigned int epoch = join_epoch(backend, FARMEM_WATCH_DEVICE);
	u64 began = ktime_get_ns();
	int err = backend->store->ops->probe(backend->store, kind, slot, page);

	if (!err && kind == FARMEM_IO_READ)
		farmem_note_read_time(&backend->store->read_ns, ktime_get_ns() - began);
	leave_epoch(backend, epoch);
	return err;
}

/* Resumes where the last call stopped, so that slots which stay lost do not starve the others. */
static void retry_lost(struct farmem_backend *backend, struct page *page)
{
	struct farmem_monitor *monitor = &backend->monitor;
	unsigned int failures = 0;
	unsigned long slot;
	void *entry;

	xa_for_each_start(&monitor->lost, slot, entry, monitor->next_lost) {
		if (!probe_slot(backend, FARMEM_IO_READ, slot, page))
			mark_lost(monitor, slot, false);
		else if (++failures == RETRY_FAILURES)
			break;
		cond_resched();
	}
	monitor->next_lost = entry ? slot + 1 : 0;
}

static void probe_work(struct work_struct *work)
{
	struct farmem_backend *backend = container_of(work, struct farmem_backend, monitor.probe);
	struct page *page = alloc_page(GFP_KERNEL | __GFP_ZERO | __GFP_NORETRY | __GFP_NOWARN);
	u32 troubles = 0;

	if (!page)
		return;
	if (probe_slot(backend, FARMEM_IO_WRITE, PROBE_SLOT, page))
		troubles |= FARMEM_TROUBLE(WRITES_FAIL);
	if (probe_slot(backend, FARMEM_IO_READ, PROBE_SLOT, page))
		troubles |= FARMEM_TROUBLE(UNREADABLE);
	if (troubles & ~xchg(&backend->monitor.probed, troubles) & FARMEM_TROUBLE(UNREADABLE))
		farmem_backend_distrust_copies(backend);
	/* Pairs with farmem_health_is_unreadable(). */
	smp_store_release(&backend->monitor.doubted, false);
	if (!(troubles & FARMEM_TROUBLE(UNREADABLE)))
		retry_lost(backend, page);
	__free_page(page);
}

void farmem_health_probe(struct farmem_backend *backend)
{
	if (can_probe(backend))
		queue_work(system_dfl_wq, &backend->monitor.probe);
}

bool farmem_health_is_probing(struct farmem_backend *backend)
{
	return work_busy(&backend->monitor.probe);
}

/* An estimate of the slots that hold only kept copies, which make way for far pages. */
static long count_kept_copies(struct farmem_swapdev *dev, u32 size)
{
	unsigned int stride = size / KEPT_SAMPLES | 1;
	long slots = 0;

	for (u64 slot = 1; slot < size; slot += stride) {
		struct folio *folio = farmem_slot_get_kept(dev, slot);

		if (folio) {
			slots += stride;
			folio_put(folio);
		}
	}
	return slots;
}

/* Whether it has room for at least @pages more. One that is swapped off is not called full. */
static bool has_room(struct farmem_backend *backend, long pages)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = NULL;

	if (farmem_backend_is_node(backend))
		return farmem_node_room_on(backend->nid, backend->slots) >= pages;
	dev = farmem_backend_get_swapdev(backend);
	if (!dev)
		return true;
	pages -= farmem_swapdev_free_slots(dev);
	return pages <= 0 || farmem_swapdev_is_leaving(dev) ||
	       count_kept_copies(dev, backend->slots) >= pages;
}

static bool is_full(struct farmem_backend *backend)
{
	return !has_room(backend, backend->slots / (READ_ONCE(backend->monitor.full) ? ROOMY_SHARE :
										       FULL_SHARE));
}

/*
 * Also forgets the lost slots that nothing maps any more, since Linux frees those only in batches.
 */
static unsigned long count_lost(struct farmem_backend *backend)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) =
		xa_empty(&backend->monitor.lost) ? NULL : farmem_backend_get_swapdev(backend);
	unsigned long slot, pages = 0;
	void *entry;

	if (!dev)
		return 0;
	xa_for_each(&backend->monitor.lost, slot, entry) {
		if (farmem_slot_state(dev, slot).owned)
			pages++;
		else
			mark_lost(&backend->monitor, slot, false);
		cond_resched();
	}
	return pages;
}

static unsigned long count_far_pages(struct farmem_backend *backend)
{
	struct farmem_swapdev *dev __free(farmem_swapdev) = farmem_backend_get_swapdev(backend);
	unsigned long pages = 0;

	if (!dev)
		return 0;
	farmem_for_each_used_slot(dev, slot)
		pages += farmem_slot_state(dev, slot).owned;
	return pages;
}

/* The troubles that are detected in the same way for every kind of backend. */
static u32 find_troubles(struct farmem_backend *backend, bool full, bool has_lost)
{
	struct farmem_monitor *monitor = &backend->monitor;
	u32 troubles = READ_ONCE(monitor->probed);

	if (is_failing(backend)) {
		/* A pool also gives -ENOSPC when its servers are unreachable. */
		if (READ_ONCE(monitor->write_error) == -ENOSPC && !is_in_outage(backend->store))
			full = true;
		else
			troubles |= FARMEM_TROUBLE(WRITES_FAIL);
	}
	if (full)
		troubles |= FARMEM_TROUBLE(FULL);
	if (farmem_wear_allowance(&backend->wear) <= 0)
		troubles |= FARMEM_TROUBLE(WRITE_LIMIT);
	if (has_lost)
		troubles |= FARMEM_TROUBLE(LOST_PAGES);
	if (is_hung(backend))
		troubles |= FARMEM_TROUBLE(HUNG);
	return troubles;
}

static void describe_kind(struct farmem_backend *backend, struct farmem_backend_info *info)
{
	if (farmem_backend_is_node(backend))
		farmem_node_describe(backend->nid, info);
	else
		backend->store->ops->describe(backend->store, info);
}

void farmem_health_describe(struct farmem_backend *backend, struct farmem_backend_info *info)
{
	unsigned long troubles;
	unsigned int i;

	describe_kind(backend, info);
	info->probing = farmem_health_is_probing(backend);
	info->lost_pages += count_lost(backend);
	info->troubles |= find_troubles(backend, is_full(backend), info->lost_pages);
	if (can_probe(backend) && (info->troubles & FARMEM_TROUBLES_UNREACHABLE))
		info->unreachable_pages = count_far_pages(backend);
	troubles = info->troubles;
	for_each_set_bit(i, &troubles, FARMEM_NR_TROUBLES)
		info->health = max_t(u32, info->health, trouble_healths[i]);
}

bool farmem_backend_is_well(struct farmem_backend *backend)
{
	struct farmem_backend_info info = {};

	/* Polls, since a flush takes no signal and the device may hang. */
	farmem_health_probe(backend);
	while (farmem_health_is_probing(backend)) {
		if (is_hung(backend) || signal_pending(current))
			return false;
		schedule_timeout_interruptible(1);
	}
	farmem_health_describe(backend, &info);
	return info.health != FARMEM_HEALTH_DOWN;
}

static void log_changes(struct farmem_backend *backend, u32 troubles)
{
	unsigned long begun = troubles & ~backend->monitor.logged;
	unsigned int i;

	for_each_set_bit(i, &begun, FARMEM_NR_TROUBLES)
		pr_warn_ratelimited("backend %s %s\n", backend->name, trouble_texts[i]);
	if (backend->monitor.logged && !troubles)
		pr_notice_ratelimited("backend %s has recovered\n", backend->name);
	backend->monitor.logged = troubles;
}

/* Never during a probe or after swapoff, since a backend cannot be removed while it is probed. */
static bool is_probe_due(struct farmem_backend *backend, u32 troubles)
{
	struct farmem_monitor *monitor = &backend->monitor;

	if (farmem_health_is_probing(backend) || !farmem_backend_is_ready(backend))
		return false;
	return (troubles & (FARMEM_TROUBLES_UNREACHABLE | FARMEM_TROUBLE(WRITES_FAIL))) ||
	       monitor->epochs[FARMEM_WATCH_BILLED].ticks || READ_ONCE(monitor->doubted) ||
	       farmem_backend_fails_reads(backend) ||
	       (monitor->ticks % RETRY_TICKS == 0 && !xa_empty(&monitor->lost));
}

/* A pool logs its servers' troubles itself, and is too costly to describe each second. */
static u32 store_troubles(struct farmem_backend *backend)
{
	struct farmem_backend_info info = {};

	if (!farmem_store_is_pool(backend->kind))
		describe_kind(backend, &info);
	return info.troubles;
}

static void tick_work(struct work_struct *work)
{
	struct farmem_backend *backend =
		container_of(work, struct farmem_backend, monitor.tick.work);
	struct farmem_monitor *monitor = &backend->monitor;
	u32 troubles;

	monitor->ticks++;
	tick_epochs(backend, FARMEM_WATCH_DEVICE);
	tick_epochs(backend, FARMEM_WATCH_BILLED);
	farmem_wear_tick(&backend->wear);
	if (backend->store && backend->store->ops->tend)
		backend->store->ops->tend(backend->store);
	WRITE_ONCE(monitor->full, is_full(backend));
	troubles = store_troubles(backend) |
		   find_troubles(backend, monitor->full, !xa_empty(&monitor->lost));
	log_changes(backend, troubles);
	if (is_probe_due(backend, troubles))
		farmem_health_probe(backend);
	queue_delayed_work(system_dfl_wq, &monitor->tick, HZ);
}

void farmem_health_init(struct farmem_backend *backend)
{
	struct farmem_monitor *monitor = &backend->monitor;

	xa_init_flags(&monitor->lost, XA_FLAGS_LOCK_IRQ);
	INIT_DELAYED_WORK(&monitor->tick, tick_work);
	INIT_WORK(&monitor->distrust, distrust_work);
	INIT_WORK(&monitor->probe, probe_work);
}

void farmem_health_start(struct farmem_backend *backend)
{
	queue_delayed_work(system_dfl_wq, &backend->monitor.tick, HZ);
}

void farmem_health_stop(struct farmem_backend *backend)
{
	disable_delayed_work_sync(&backend->monitor.tick);
	disable_work_sync(&backend->monitor.probe);
	disable_work_sync(&backend->monitor.distrust);
	xa_destroy(&backend->monitor.lost);
}

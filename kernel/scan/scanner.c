// SPDX-License-Identifier: GPL-2.0
/*
 * The scanner walks every extent now and then, pressure or not. That ages
 * the pages, feeds the hotness map and lets a policy evict ahead of need.
 */
#include <linux/sched/mm.h>

#include "common/paging/requests.h"
#include "core/counters.h"
#include "core/meter.h"
#include "evict/reclaim.h"
#include "evict/victims.h"
#include "extent/recording.h"
#include "policy/policy.h"
#include "scan/descent.h"
#include "scan/scanner.h"
#include "service/services.h"
#include "tier/tiers.h"

#define DEFAULT_INTERVAL (FARMEM_SCAN_MS * HZ / MSEC_PER_SEC)
/* The observer's, in a recording: it has no faults to tell what happens between scans. */
#define RECORDED_INTERVAL_MS 100
/* Walking a process, or all of them, takes at most this share of its cpu.max. */
#define QUOTA_SHARE 16
/* Longer, and an idle time could wrap before the next scan clamps it. */
#define MAX_TICKS_APART (U16_MAX - FARMEM_MAX_IDLE_TICKS - 128)
#define MAX_INTERVAL (MAX_TICKS_APART * FARMEM_TICK_MS / MSEC_PER_SEC * HZ)
#define REFRESH_PAUSE (HZ / 100)
/* Defaults for promotion: which pages are hot, and the share of local memory a scan may replace. */
#define HOT_SCANS 0x7
#define PROMOTION_SHARE 16
/* With fewer pages in use on the node, it does not pay to PTE-map local huge pages. */
#define MIN_WANTED_PAGES 32
/* A scan moves pages between backends for at most this share of the interval. */
#define DESCENT_SHARE 2
/* The age buckets of pages that are in use. */
#define BUSY_BUCKETS 2
/* While no memory is wanted, the use of this share of the huge pages is measured at a time. */
#define THP_SAMPLE_SHARE 16
#define REUSE_WINDOW_MS (120 * MSEC_PER_SEC)

struct scan {
	struct farmem_attachment *att;
	struct farmem_meter *meter;
	bool may_move; /* the process is within its cpu.max */
	struct farmem_pipeline *pipeline; /* made for the first victim */
	struct farmem_walk walk;
	struct farmem_ages ages;
	u64 held_pages[FARMEM_AGE_BUCKETS];
	u64 dropped_pages;
	struct farmem_tracker *tracker; /* a reference to the process's service, or NULL */
	bool held; /* the process's cgroup lets no page go */
	struct farmem_thp_tally tally;
	struct farmem_sampler sampler;
	struct farmem_descent descent;
	u64 walking_ns;
	unsigned long quota_rest; /* the least pause that the processes' cpu.max allow */
	long may_promote;
	unsigned long wanted; /* pages in use on the node */
	bool touched;
};

/* Returns the sum of the idle times. */
static u32 count_ages(struct farmem_walk *walk, const u64 *pages, u64 *buckets, u32 *count)
{
	u16 now = walk->extent.now;
	unsigned int i;
	u32 sum = 0;

	farmem_for_each_bit(i, pages) {
		struct farmem_history *history = &walk->view.pages->history[i];
		u16 idle = farmem_idle_ticks(history, now);

		if (idle > FARMEM_MAX_IDLE_TICKS) {
			idle = FARMEM_MAX_IDLE_TICKS;
			history->last_used = now - idle;
		}
		buckets[farmem_age_bucket(idle)]++;
		sum += idle;
		++*count;
	}
	return sum;
}

static void count_held(struct scan *scan)
{
	struct farmem_walk *walk = &scan->walk;
	u64 held[FARMEM_EXTENT_WORDS];
	u32 count = 0;

	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++)
		held[i] = walk->local[i] & ~(scan->held ? 0 : walk->bitmaps.present[i]);
	count_ages(walk, held, scan->held_pages, &count);
}

static void count_coldness(struct farmem_walk *walk, const u64 *pages, u64 *buckets)
{
	unsigned int i;

	farmem_for_each_bit(i, pages)
		buckets[farmem_walk_coldness(walk, i)]++;
}

static void count_for_service(struct scan *scan)
{
	struct farmem_count *count = &scan->tracker->ledgers[FARMEM_KIND_MAPPED].counting;
	struct farmem_walk *walk = &scan->walk;
	u64 idle[FARMEM_EXTENT_WORDS];

	count_coldness(walk, walk->bitmaps.far, count->far);
	count_coldness(walk, walk->bitmaps.node, count->far);
	if (scan->held)
		return;
	count_coldness(walk, walk->bitmaps.present, count->local);
	for (int i = 0; i < FARMEM_EXTENT_WORDS; i++)
		idle[i] = walk->bitmaps.present[i] & ~walk->bitmaps.accessed[i];
	farmem_sampler_extent(&count->sampler, scan->att, &walk->table, idle);
}

/* Returns false for an extent with no page, local or far. */
static bool summarise_extent(struct scan *scan)
{
	struct farmem_walk *walk = &scan->walk;
	struct farmem_hotness hotness = { .accessed_pages = walk->record->accessed };
	u64 idle = count_ages(walk, walk->local, scan->ages.local_pages, &hotness.local_pages) +
		   count_ages(walk, walk->bitmaps.far, scan->ages.far_pages, &hotness.far_pages) +
		   count_ages(walk, walk->bitmaps.node, scan->ages.far_pages, &hotness.node_pages);
	u32 pages;

	hotness.far_pages += hotness.node_pages;
	pages = hotness.local_pages + hotness.far_pages;
	if (!pages)
		return false;
	count_held(scan);
	if (scan->tracker)
		count_for_service(scan);
	walk->record->dropped = min_t(u32, walk->record->dropped, FARMEM_EXTENT_PAGES - pages);
	scan->dropped_pages += walk->record->dropped;
	walk->record->accessed = 0;
	hotness.idle_seconds = idle * FARMEM_TICK_MS / MSEC_PER_SEC / pages;
	if (scan->att->scanner->hotness)
		farmem_hotness_publish(scan->att->scanner->hotness, walk->space->pid,
				       walk->extent.address, &hotness);
	return true;
}

/* Evicts the walk's victims, if it has any. Always ends the walk and drops the walk lock. */
static void evict_chosen(struct scan *scan)
{
	bool chosen = !bitmap_empty(scan->walk.victim_bits, FARMEM_EXTENT_PAGES);

	if (chosen && !scan->pipeline)
		scan->pipeline = farmem_pipeline_create(scan->att);
	if (chosen && scan->pipeline)
		farmem_victims_evict(scan->pipeline, &scan->walk, false);
	else
		farmem_walk_end_and_unlock(scan->att, &scan->walk);
}

static void choose_promotions(struct scan *scan)
{
	struct farmem_walk *walk = &scan->walk;
	const struct farmem_history *histories = walk->view.pages->history;
	u64 movable[FARMEM_EXTENT_WORDS];
	unsigned int i;

	for (i = 0; i < FARMEM_EXTENT_WORDS; i++) {
		movable[i] = walk->bitmaps.node[i] & ~walk->merged[i];
		scan->wanted += hweight64(movable[i] & walk->bitmaps.accessed[i]);
	}
	if (farmem_policy_promote(scan->att, walk))
		return;
	farmem_for_each_bit(i, movable)
		if ((histories[i].looks & HOT_SCANS) == HOT_SCANS && scan->may_promote > 0) {
			__set_bit(i, walk->promotion_bits);
			scan->may_promote--;
		}
}

/* Returns whether the extent is a huge page that is to be collapsed. */
static bool consult_policy(struct scan *scan)
{
	struct farmem_walk *walk = &scan->walk;

	farmem_policy_scan(scan->att, walk);
	if (walk->extent.nr_node)
		choose_promotions(scan);
	/* A controller says by itself how much goes. */
	if (farmem_is_controlled(scan->att) || !scan->may_move)
		bitmap_zero(walk->victim_bits, FARMEM_EXTENT_PAGES);
	return farmem_utilisation_judge(&scan->tally, walk);
}

/* Returns whether any page had been accessed. */
static bool scan_extent(struct scan *scan)
{
	struct farmem_walk *walk = &scan->walk;
	unsigned long address = walk->extent.address;
	u64 start = ktime_get_ns();
	bool touched, collapse = false;

	farmem_walk_read(scan->att, walk, FARMEM_WALK_SCAN);
	touched = walk->record->accessed;
	farmem_descent_choose(&scan->descent, walk);
	farmem_sampler_extent(&scan->sampler, scan->att, &walk->table, walk->local);
	if (summarise_extent(scan))
		collapse = consult_policy(scan);
	else
		farmem_walk_forget(walk);
	scan->walking_ns += ktime_get_ns() - start;
	evict_chosen(scan);
	if (collapse)
		farmem_utilisation_collapse(walk->space, walk->record, address);
	if (!scan->may_move)
		return touched;
	/* Pages that are bound to the node would otherwise use up each scan's promotions. */
	if (!bitmap_empty(walk->promotion_bits, FARMEM_EXTENT_PAGES))
		scan->may_promote +=
			farmem_promote(scan->att, walk->space, address, walk->promotion_bits);
	farmem_descent_move(&scan->descent, walk);
	return touched;
}

/*
 * Whether the process's pages must stay, because they are protected or because no tier has room. Only
 * its own cgroup is checked, since that has most of its pages.
 */
static bool is_held(struct farmem_attachment *att, struct mm_struct *mm)
{
	struct mem_cgroup *memcg;

	guard(rcu)();
	memcg = farmem_memcg_of_mm(mm);
	if (!memcg || farmem_unprotected(att, memcg, att->memcg) <= 0)
		return true;
	if (att->survey)
		return !farmem_memcg_may_swap(memcg);
	if (farmem_node_room(att) > 0 && farmem_may_be_on_node(mm, NULL, 0, farmem_node_of(att)))
		return false;
	return !(farmem_has_swap(att) && farmem_reclaim_free_slots(memcg) > 0);
}

static void rest_for_quota(struct scan *scan, struct mem_cgroup *payer, u64 walking_ns)
{
	u64 ns = walking_ns * QUOTA_SHARE * FARMEM_ONE_CPU / farmem_cpu_limit(payer);

	scan->quota_rest =
		clamp_t(unsigned long, nsecs_to_jiffies(ns), scan->quota_rest, MAX_INTERVAL);
}

static void scan_space(struct scan *scan, struct farmem_space *space)
{
	struct farmem_attachment *att = scan->att;
	u64 walked_ns = scan->walking_ns;
	unsigned long passed = 0;
	bool touched = false;
	int err = 0;

	scan->walk.left_young = 0;
	scan->held = is_held(att, space->mm);
	scoped_guard(rcu)
		scan->tracker = farmem_tracker_tryget(farmem_tracker_of_mm(att, space->mm));
	while (!farmem_is_closing(att)) {
		unsigned long address = passed;

		scan->may_move = farmem_work_for_mm(scan->meter, space->mm);
		err = farmem_walk_lock_and_begin(att, &scan->walk, space, &address, TASK_SIZE_MAX);
		if (err)
			break;
		touched |= scan_extent(scan);
		farmem_walker_forget(att, space, passed, address);
		passed = address + PMD_SIZE;
	}
	if (err == -ENOENT)
		farmem_walker_forget(att, space, passed, TASK_SIZE_MAX);
	if (touched && mmget_not_zero(space->mm)) {
		farmem_flush_tlb(space->mm, scan->walk.left_young);
		mmput_async(space->mm);
	}
	scan->touched |= touched;
	rest_for_quota(scan, scan->meter->payer, scan->walking_ns - walked_ns);
	if (scan->tracker)
		farmem_tracker_put(scan->tracker);
}

/* Old uses fade, so that the window stays about two minutes long. */
static void publish_scan(struct scan *scan)
{
	struct farmem_attachment *att = scan->att;
	struct farmem_ages *ages = &scan->ages;
	struct farmem_scanner *scanner = att->scanner;
	u64 elapsed = jiffies_to_msecs(jiffies - scanner->finished);
	u64 old_window = max(scanner->ages.window_ms, 1);
	u64 kept = min(scanner->ages.window_ms, REUSE_WINDOW_MS - min(elapsed, REUSE_WINDOW_MS));
	u64 reuses[FARMEM_AGE_BUCKETS];

	farmem_sum_percpu(reuses, att->stats->reuses, sizeof(reuses));
	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++) {
		ages->reuses[i] = scanner->ages.reuses[i] * kept / old_window + reuses[i] -
				  scanner->reuses[i];
		scanner->reuses[i] = reuses[i];
	}
	ages->window_ms = kept + elapsed;
	ages->observed_ms = jiffies64_to_msecs(jiffies - scanner->attached);
	guard(spinlock)(&scanner->ages_lock);
	scanner->ages = *ages;
	memcpy(scanner->held_pages, scan->held_pages, sizeof(scanner->held_pages));
	scanner->tally = scan->tally;
	scanner->dropped_pages = scan->dropped_pages;
	farmem_sampler_end(&scan->sampler, &scanner->sample);
	scanner->hotness_bytes = scanner->hotness ? farmem_hotness_bytes(scanner->hotness) : 0;
}

/*
 * When pages that no tier wants fill most of --local, the evictors would take every other page
 * again and again, however busy. So the budget then has room for those pages, for a quarter of
 * --local in busy ones, and for a little memory that scans do not see.
 */
static unsigned long find_least_budget(struct scan *scan)
{
	struct farmem_attachment *att = scan->att;
	const struct farmem_sample *sample = &att->scanner->sample;
	long limit = min(READ_ONCE(att->local_limit), farmem_policy_budget(att)),
	     usage = farmem_near_usage(att);
	long seen = 0, busy = 0, unwanted;

	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++) {
		seen += scan->ages.local_pages[i];
		busy += i < BUSY_BUCKETS ? scan->ages.local_pages[i] : 0;
	}
	unwanted = min(seen, usage) * sample->refused_weight / max(sample->weight, 1);
	if (unwanted < limit / 2 || farmem_node_room(att) > 0)
		return 0;
	return unwanted + min(busy, limit / 4) + clamp(usage - seen, 0, usage / 16) +
	       2 * farmem_headroom(att);
}

static unsigned long wanted_interval(struct farmem_attachment *att)
{
	unsigned long rest = READ_ONCE(att->scanner->rest);
	u32 ms = farmem_policy_scan_interval(att);

	if (att->survey && farmem_is_recorded(att))
		ms = RECORDED_INTERVAL_MS;
	if (!ms && (att->survey || farmem_services_are_new(att)))
		ms = jiffies_to_msecs(DEFAULT_INTERVAL);
	if (ms)
		return max(msecs_to_jiffies(ms), rest * FARMEM_POLICY_REST / FARMEM_DEFAULT_REST);
	return clamp_t(unsigned long, rest, DEFAULT_INTERVAL << READ_ONCE(att->scanner->idle_scans),
		       MAX_INTERVAL);
}

static unsigned long scan_interval(struct farmem_attachment *att)
{
	return max(wanted_interval(att), READ_ONCE(att->scanner->quota_rest));
}

static void begin_tally(struct farmem_attachment *att, struct farmem_thp_tally *tally)
{
	const struct farmem_thp_tally *last = &att->scanner->tally;

	tally->wanted = farmem_margin(att, att->memcg).room < 2 * farmem_headroom(att) ||
			farmem_policy_evicts_early(att) || farmem_is_controlled(att) || att->survey;
	tally->node_in_use = att->scanner->node_in_use;
	tally->samples = max(last->intact / THP_SAMPLE_SHARE, 1) - last->measuring;
}

static void sweep(struct scan *scan)
{
	struct farmem_meter *meter = scan->meter;
	u64 began = farmem_task_cpu_time(), billed_ns;

	farmem_work_for(meter, scan->att->memcg);
	farmem_sweep_if_due(meter);
	billed_ns = meter->payer ? farmem_task_cpu_time() - began : 0;
	farmem_work_for(meter, scan->att->memcg);
	rest_for_quota(scan, meter->payer, scan->walking_ns + billed_ns);
}

static void scan_attachment(struct scan *scan)
{
	struct farmem_attachment *att = scan->att;
	struct farmem_scanner *scanner = att->scanner;
	struct farmem_tracker *tracker;
	struct farmem_space *space;
	unsigned long pid, id;

	lockdep_assert_held(&scanner->running);
	farmem_spaces_refresh(att);
	farmem_policy_update(att);
	farmem_walker_begin_scan(att);
	scan->may_promote =
		max(farmem_near_room(att), 0L) + farmem_near_usage(att) / PROMOTION_SHARE;
	begin_tally(att, &scan->tally);
	/* Eviction may be stuck on pages that no tier wants. */
	farmem_sampler_begin(&scan->sampler, farmem_near_usage(att),
			     !scanner->sample.weight || READ_ONCE(att->least_budget) ||
				     farmem_margin(att, att->memcg).room < 0);
	farmem_for_each_tracker(tracker, att, id)
		farmem_tracker_begin_count(tracker, FARMEM_KIND_MAPPED);
	farmem_descent_begin(att, &scan->descent, scan_interval(att) / DESCENT_SHARE + 1);
	farmem_for_each_space(space, att, pid)
		scan_space(scan, space);
	farmem_pipeline_destroy(scan->pipeline);
	scan->touched |= farmem_descent_end(&scan->descent);
	if (farmem_is_closing(att))
		return;
	farmem_for_each_tracker(tracker, att, id)
		farmem_tracker_end_count(tracker, FARMEM_KIND_MAPPED);
	scanner->node_in_use = scan->wanted >= MIN_WANTED_PAGES;
	if (scanner->hotness)
		farmem_hotness_prune(att, scanner->hotness);
	sweep(scan);
	publish_scan(scan);
	WRITE_ONCE(att->least_budget, find_least_budget(scan));
	farmem_count(att, scans, 1);
	farmem_policy_scan_end(att);
	WRITE_ONCE(scanner->quota_rest, scan->quota_rest);
	WRITE_ONCE(scanner->rest, nsecs_to_jiffies(scan->walking_ns * FARMEM_DEFAULT_REST));
	WRITE_ONCE(scanner->idle_scans,
		   scan->touched ? 0 : min(scanner->idle_scans + 1, FARMEM_MAX_IDLE_SCANS));
}

static void scan_work(struct work_struct *work)
{
	struct farmem_attachment *att = container_of(work, struct farmem_scanner, work.work)->att;
	struct scan *scan = kzalloc(sizeof(*scan), GFP_KERNEL | __GFP_NOWARN);
	u64 began = farmem_task_cpu_time();

	guard(mutex)(&att->scanner->running);
	if (scan) {
		CLASS(farmem_meter, meter)(att);

		scan->att = att;
		scan->meter = &meter;
		scan_attachment(scan);
		kfree(scan);
	}
	if (att->survey)
		farmem_recording_bill(att, farmem_task_cpu_time() - began);
	WRITE_ONCE(att->scanner->finished, jiffies);
	mod_delayed_work(farmem_wq, &att->scanner->work, scan_interval(att));
}

void farmem_scanner_reschedule(struct farmem_attachment *att)
{
	long wait = READ_ONCE(att->scanner->finished) + scan_interval(att) - jiffies;

	/* The first scan is not to be put off. */
	if (READ_ONCE(att->scanner->ages.observed_ms))
		mod_delayed_work(farmem_wq, &att->scanner->work, max(wait, 0L));
}

void farmem_scanner_hurry(struct farmem_attachment *att)
{
	mod_delayed_work(farmem_wq, &att->scanner->work, 0);
}

void farmem_scanner_start(struct farmem_attachment *att)
{
	/* Do not leave this to the scan: a policy's init hook may name any process. */
	farmem_spaces_refresh(att);
	queue_delayed_work(farmem_wq, &att->scanner->work, 0);
}

/*
 * This polls because a flush takes no signal, and a scan that evicts may be waiting for a device
 * that hangs. The caller's reference keeps the work enabled.
 */
int farmem_scanner_refresh(struct farmem_attachment *att)
{
	struct farmem_scanner *scanner = att->scanner;
	unsigned long last = READ_ONCE(scanner->finished);

	if (time_before_eq(jiffies, last + HZ) && READ_ONCE(scanner->ages.observed_ms))
		return 0;
	while (READ_ONCE(scanner->finished) == last) {
		if (signal_pending(current))
			return -EINTR;
		/* Each time, since a new interval may put the work off again. */
		farmem_scanner_hurry(att);
		schedule_timeout_interruptible(REFRESH_PAUSE);
	}
	return 0;
}

struct bpf_map *farmem_scanner_set_map(struct farmem_attachment *att, struct bpf_map *map)
{
	guard(mutex)(&att->scanner->running);
	swap(att->scanner->hotness, map);
	/* The map is empty, so farmem_scanner_refresh() must wait as it does for the first scan. */
	scoped_guard(spinlock, &att->scanner->ages_lock)
		WRITE_ONCE(att->scanner->ages.observed_ms, 0);
	return map;
}

void farmem_scanner_describe(struct farmem_attachment *att, struct farmem_status *status)
{
	const struct farmem_thp_tally *tally = &att->scanner->tally;

	status->scan_interval_ms = jiffies_to_msecs(scan_interval(att));
	guard(spinlock)(&att->scanner->ages_lock);
	status->ages = att->scanner->ages;
	status->dropped_zero_bytes = att->scanner->dropped_pages << PAGE_SHIFT;
	status->sample = att->scanner->sample;
	status->overhead_bytes = att->scanner->hotness_bytes;
	memcpy(status->held_pages, att->scanner->held_pages, sizeof(status->held_pages));
	status->huge_bytes = tally->intact * PMD_SIZE;
	status->measured_huge_bytes = tally->measured * PMD_SIZE;
	status->unevenness_percent =
		100 * tally->unused / max(tally->measured * FARMEM_THP_PAGES, 1);
}

void farmem_scanner_init(struct farmem_attachment *att)
{
	struct farmem_scanner *scanner = att->scanner;

	scanner->att = att;
	INIT_DELAYED_WORK(&scanner->work, scan_work);
	mutex_init(&scanner->running);
	spin_lock_init(&scanner->ages_lock);
	/* A tick ago, so that the first scan has observed something. */
	scanner->attached = jiffies - 1;
	scanner->finished = scanner->attached;
}

void farmem_scanner_stop(struct farmem_attachment *att)
{
	disable_delayed_work_sync(&att->scanner->work);
}

void farmem_scanner_destroy(struct farmem_attachment *att)
{
	farmem_hotness_put(att->scanner->hotness);
}

// SPDX-License-Identifier: GPL-2.0
/* One service's accounts: the pages counted, those trimmed since, and those still to trim. */
#include "backends/store.h"
#include "core/budget.h"
#include "service/tracker.h"

#define OLDEST (FARMEM_AGE_BUCKETS - 1)
#define PERMILLE 1000
#define TIMED_SAMPLES 2
/* For a file system whose disk keeps no statistics. */
#define UNKNOWN_FILE_READ_NS NSEC_PER_MSEC
/* Page cache reads are not timed. Each is taken to cost this multiple of the disk's mean. */
#define FILE_READ_SPREAD 4

struct farmem_tracker *farmem_tracker_create(struct farmem_attachment *att,
					     struct mem_cgroup *memcg)
{
	struct farmem_tracker *tracker = kzalloc(sizeof(*tracker), GFP_KERNEL | __GFP_NOWARN);

	if (!tracker || farmem_stalls_init(&tracker->stalls)) {
		kfree(tracker);
		return NULL;
	}
	farmem_memcg_hold(memcg);
	tracker->memcg = memcg;
	tracker->att = att;
	tracker->service.cgroup_id = farmem_memcg_id(memcg);
	refcount_set(&tracker->refs, 1);
	spin_lock_init(&tracker->lock);
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++) {
		tracker->ledgers[kind].budget = FARMEM_NO_BUDGET;
		tracker->picks[kind].bucket = FARMEM_AGE_BUCKETS;
	}
	return tracker;
}

static void free_tracker(struct rcu_head *rcu)
{
	struct farmem_tracker *tracker = container_of(rcu, struct farmem_tracker, rcu);
	struct farmem_frame_list *list, *next;

	llist_for_each_entry_safe(list, next, llist_del_all(&tracker->picked), node)
		kfree(list);
	kfree(tracker->picking);
	kfree(tracker->state);
	farmem_stalls_destroy(&tracker->stalls);
	mem_cgroup_put(tracker->memcg);
	kfree(tracker);
}

void farmem_tracker_put(struct farmem_tracker *tracker)
{
	if (refcount_dec_and_test(&tracker->refs))
		call_rcu(&tracker->rcu, free_tracker);
}

size_t farmem_tracker_bytes(const struct farmem_tracker *tracker)
{
	return kmalloc_size_roundup(sizeof(*tracker)) +
	       (READ_ONCE(tracker->state) ? FARMEM_SERVICE_STATE_BYTES : 0);
}

static unsigned long sum(const u64 *buckets)
{
	unsigned long pages = 0;

	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++)
		pages += buckets[i];
	return pages;
}

/* A page trimmed during the count may be subtracted twice, which errs towards trimming less. */
static unsigned long trimmed_since_count(const struct farmem_ledger *ledger)
{
	return ledger->trimmed - ledger->counted.trimmed_before;
}

static unsigned long local_now(const struct farmem_ledger *ledger)
{
	return max_t(long, sum(ledger->counted.local) - trimmed_since_count(ledger), 0);
}

void farmem_tracker_begin_count(struct farmem_tracker *tracker, enum farmem_kind kind)
{
	struct farmem_ledger *ledger = &tracker->ledgers[kind];
	unsigned long idle;

	guard(spinlock)(&tracker->lock);
	idle = sum(ledger->counted.local) - ledger->counted.local[0];
	ledger->counting = (struct farmem_count){ .trimmed_before = ledger->trimmed };
	if (kind != FARMEM_KIND_CACHE && idle)
		farmem_sampler_begin(&ledger->counting.sampler, idle, !ledger->sample.weight);
	ledger->counting.sampler.memcg = tracker->memcg;
	ledger->counting.sampler.to_time = TIMED_SAMPLES;
}

/* Pages that cannot leave, or that no tier wants, are taken to be spread over all ages. */
static void leave_out_unwanted(struct farmem_ledger *ledger)
{
	const struct farmem_sample *sample = &ledger->sample;

	for (int i = 1; sample->weight && i < FARMEM_AGE_BUCKETS; i++)
		ledger->counted.local[i] -=
			ledger->counted.local[i] * sample->refused_weight / (sample->weight + 1);
}

void farmem_tracker_end_count(struct farmem_tracker *tracker, enum farmem_kind kind)
{
	struct farmem_ledger *ledger = &tracker->ledgers[kind];

	guard(spinlock)(&tracker->lock);
	ledger->counted = ledger->counting;
	ledger->counted_ms = ktime_get_ns() / NSEC_PER_MSEC;
	farmem_sampler_end(&ledger->counting.sampler, &ledger->sample);
	if (ledger->counting.sampler.read_ns)
		farmem_note_read_time(&ledger->read_ns, ledger->counting.sampler.read_ns);
	else if (ledger->counting.sampler.sample.weight)
		ledger->read_ns = 0;
	leave_out_unwanted(ledger);
	ledger->peak = max(ledger->peak, sum(ledger->counted.local));
	if (kind != FARMEM_KIND_MAPPED)
		ledger->counted.far[OLDEST] =
			min(ledger->away, ledger->peak - sum(ledger->counted.local));
}

void farmem_tracker_trimmed(struct farmem_tracker *tracker, enum farmem_kind kind,
			    unsigned long pages)
{
	struct farmem_ledger *ledger = &tracker->ledgers[kind];

	guard(spinlock)(&tracker->lock);
	ledger->trimmed += pages;
	ledger->away += pages;
	ledger->excess -= min(ledger->excess, pages);
}

/*
 * A page that has left its file has no known age, so its reuse counts in the oldest bucket. Returns
 * @pages, capped at the number that were trimmed and have not come back.
 */
static unsigned long note_return(struct farmem_tracker *tracker, struct farmem_ledger *ledger,
				 unsigned long pages)
{
	guard(spinlock)(&tracker->lock);
	pages = min(pages, ledger->away);
	ledger->away -= pages;
	atomic_long_add(pages, &ledger->reuses[OLDEST]);
	return pages;
}

void farmem_tracker_missed(struct farmem_tracker *tracker, enum farmem_kind kind,
			   unsigned long pages, u64 ns)
{
	struct farmem_ledger *ledger = &tracker->ledgers[kind];

	if (kind == FARMEM_KIND_TMPFS)
		note_return(tracker, ledger, pages);
	atomic_long_add(pages, &ledger->misses);
	atomic_long_add(ns, &ledger->miss_ns);
}

static u64 read_ns(struct farmem_tracker *tracker, enum farmem_kind kind)
{
	if (kind == FARMEM_KIND_CACHE)
		return READ_ONCE(tracker->file_read_ns) ?: UNKNOWN_FILE_READ_NS;
	return tracker->ledgers[kind].read_ns ?: READ_ONCE(tracker->att->outlook.read_ns);
}

static u32 gain_permille(const struct farmem_sample *sample)
{
	u64 whole = (sample->weight - sample->refused_weight) * PAGE_SIZE;

	return whole ? PERMILLE - min(sample->weighted_bytes * PERMILLE / whole, PERMILLE) :
		       PERMILLE;
}

void farmem_tracker_read(struct farmem_tracker *tracker, enum farmem_kind kind,
			 struct farmem_memory *memory)
{
	struct farmem_ledger *ledger = &tracker->ledgers[kind];

	guard(spinlock)(&tracker->lock);
	*memory = (struct farmem_memory){
		.counted_ms = ledger->counted_ms,
		.local = local_now(ledger),
		.misses = atomic_long_read(&ledger->misses),
		.miss_ns = atomic_long_read(&ledger->miss_ns),
		.read_ns = read_ns(tracker, kind),
		.gain_permille = gain_permille(&ledger->sample),
	};
	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++) {
		memory->pages[i] = ledger->counted.local[i] + ledger->counted.far[i];
		memory->reuses[i] = atomic_long_read(&ledger->reuses[i]);
	}
}

/*
 * Linux's statistics lag by up to 2 s. Flush them, so a miss counts in the same round as its stall.
 */
static void count_refaults(struct farmem_tracker *tracker, bool stalled)
{
	struct farmem_ledger *ledger = &tracker->ledgers[FARMEM_KIND_CACHE];
	unsigned long before = tracker->refaults, pages;

	if (stalled && data_race(ledger->away))
		farmem_memcg_flush_stats(tracker->memcg, true);
	tracker->refaults = farmem_memcg_stats(tracker->memcg).file_refaults;
	pages = note_return(tracker, ledger, tracker->refaults - before);
	farmem_tracker_missed(tracker, FARMEM_KIND_CACHE, pages,
			      pages * read_ns(tracker, FARMEM_KIND_CACHE) * FILE_READ_SPREAD);
}

static long near_usage(void *att, struct mem_cgroup *memcg)
{
	return farmem_near_usage_of(att, memcg);
}

static unsigned long own_usage(struct farmem_tracker *tracker)
{
	long usage = near_usage(tracker->att, tracker->memcg) -
		     farmem_memcg_sum_children(tracker->memcg, near_usage, tracker->att);

	return max(usage, 0L);
}

void farmem_tracker_update(struct farmem_tracker *tracker)
{
	struct farmem_stalls *stalls = &tracker->stalls;
	struct farmem_service *service = &tracker->service;
	u64 before = stalls->memory_ns + stalls->io_ns, stall_ns = 0;
	bool measured = farmem_stalls_update(stalls, tracker->memcg);

	might_sleep();
	count_refaults(tracker, stalls->memory_ns + stalls->io_ns != before);
	/* With PSI off, the total time of the misses stands in for the stall time. */
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++)
		stall_ns += atomic_long_read(&tracker->ledgers[kind].miss_ns);
	WRITE_ONCE(service->stall_ns, measured ? stalls->memory_ns : stall_ns);
	WRITE_ONCE(service->io_stall_ns, stalls->io_ns);
	WRITE_ONCE(service->now_ms, stalls->updated_ns / NSEC_PER_MSEC);
	WRITE_ONCE(service->usage, own_usage(tracker));
	WRITE_ONCE(service->unprotected, farmem_above_protection(tracker->att, tracker->memcg));
	WRITE_ONCE(service->target_ppm, READ_ONCE(tracker->att->pressure_target_ppm));
}

void farmem_tracker_set_budget(struct farmem_tracker *tracker, enum farmem_kind kind,
			       unsigned long pages)
{
	guard(spinlock)(&tracker->lock);
	tracker->ledgers[kind].budget = pages;
}

bool farmem_tracker_settle(struct farmem_tracker *tracker)
{
	bool due = false;

	guard(spinlock)(&tracker->lock);
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++) {
		struct farmem_ledger *ledger = &tracker->ledgers[kind];

		ledger->excess = max_t(long, local_now(ledger) - ledger->budget, 0);
		due |= ledger->excess;
	}
	return due;
}

unsigned long farmem_tracker_excess(struct farmem_tracker *tracker, enum farmem_kind kind)
{
	return min_t(long, data_race(tracker->ledgers[kind].excess),
		     farmem_above_protection(tracker->att, tracker->memcg));
}

struct farmem_pick farmem_tracker_pick(struct farmem_tracker *tracker, enum farmem_kind kind)
{
	struct farmem_pick pick = { OLDEST, farmem_tracker_excess(tracker, kind) };
	struct farmem_ledger *ledger = &tracker->ledgers[kind];
	long gone;

	if (!pick.ties)
		return (struct farmem_pick){ FARMEM_AGE_BUCKETS };
	guard(spinlock)(&tracker->lock);
	for (gone = trimmed_since_count(ledger); pick.bucket; pick.bucket--) {
		long left = max_t(long, ledger->counted.local[pick.bucket] - gone, 0);

		if (left >= pick.ties)
			break;
		gone -= ledger->counted.local[pick.bucket] - left;
		pick.ties -= left;
	}
	return pick;
}

unsigned long farmem_tracker_budget(struct farmem_tracker *tracker)
{
	long usage = own_usage(tracker), budget = usage;
	long least = usage - farmem_above_protection(tracker->att, tracker->memcg);

	guard(spinlock)(&tracker->lock);
	for (int kind = 0; kind < FARMEM_NR_KINDS; kind++) {
		struct farmem_ledger *ledger = &tracker->ledgers[kind];
		unsigned long all = sum(ledger->counted.local) + sum(ledger->counted.far);

		budget += min(ledger->budget, all) - local_now(ledger);
	}
	return max3(budget, least, 0L);
}

/* Linux would have evicted streamed pages anyway, so count only the drop from the peak size. */
unsigned long farmem_tracker_evicted_cache(struct farmem_tracker *tracker)
{
	const struct farmem_ledger *ledger = &tracker->ledgers[FARMEM_KIND_CACHE];

	guard(spinlock)(&tracker->lock);
	return min(ledger->away, ledger->peak - local_now(ledger));
}

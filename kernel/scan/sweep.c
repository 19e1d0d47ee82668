// SPDX-License-Identifier: GPL-2.0
/*
 * No page table tells of a read() or a write(), and the multi-generational LRU keeps even a busy
 * file's pages on what it reports as the inactive list. So a sweep goes over the machine's page
 * frames, and keeps a stamp for each that holds an attachment's file.
 *
 * A sample of the frames is enough for status. While any service is tracked, every frame is
 * stamped, and the sweep picks the pages that are to be trimmed.
 */
#include <linux/hash.h>

#include "core/meter.h"
#include "extent/coldness.h"
#include "mm/compat/preempt.h"
#include "mm/pagecache.h"
#include "scan/scanner.h"
#include "service/services.h"

#define MIN_SAMPLE_STRIDE 64UL
#define MAX_SAMPLES 16384
#define CHUNK_STAMPS 256
#define IDENTITY_BITS 13
/* Files' neighbours are hashed. Those that share an entry are less often found quiet. */
#define FRAMES_PER_DOUBT (FARMEM_NEIGHBOURS / 4)
/* A little under the scans' interval, or every other scan would find the last sweep too recent. */
#define MIN_INTERVAL (HZ * 3 / 4)
/* The pause after a sweep is at least so many times its cost. */
#define USUAL_REST 64
#define EAGER_REST 8

struct stamp {
	u16 last_used;
	u16 identity : IDENTITY_BITS; /* of the file and the place in it; never 0 */
	u16 used : 1; /* ever */
	u16 active : 1;
	u16 quiet : 1; /* see extent/coldness.h */
};

struct sweep {
	u32 now;
	struct stamp *chunk; /* may be NULL */
	bool chunk_is_used;
	/* References for the last folio, which its neighbours tend to share. */
	struct mem_cgroup *memcg;
	struct farmem_attachment *att;
	struct farmem_tracker *tracker;
};

static DEFINE_MUTEX(sweep_lock);
static DEFINE_XARRAY(chunks);
static unsigned long nr_chunks, stride;
static u32 *doubts; /* while every frame is stamped, memory permitting */
static unsigned long nr_doubts;
static unsigned long swept, cost; /* when the last sweep ended, and its CPU time, in jiffies */

/* Under RCU. */
#define for_each_scanned(att, id) \
	for (id = 0; id != ULONG_MAX && (att = next_scanned(&id)) != NULL; id += id != ULONG_MAX)

/* The observer comes last, under the id ULONG_MAX. */
static noinline struct farmem_attachment *next_scanned(unsigned long *id)
{
	struct farmem_attachment *att = xa_find(&farmem_attachments, id, ULONG_MAX, XA_PRESENT);

	lockdep_assert_in_rcu_read_lock();
	if (att)
		return att;
	*id = ULONG_MAX;
	return rcu_dereference(farmem_observer);
}

static unsigned long end_pfn(void)
{
	unsigned long end = 0;
	int nid;

	for_each_online_node(nid)
		end = max(end, node_end_pfn(nid));
	return end;
}

static unsigned long choose_stride(void)
{
	struct farmem_attachment *att;
	unsigned long id;

	guard(rcu)();
	for_each_scanned(att, id)
		if (farmem_services_are_tracked(att))
			return 1;
	return max(DIV_ROUND_UP(end_pfn(), MAX_SAMPLES), MIN_SAMPLE_STRIDE);
}

static unsigned long choose_rest(void)
{
	struct farmem_attachment *att;
	unsigned long id;

	guard(rcu)();
	for_each_scanned(att, id)
		if (att->survey || farmem_services_are_new(att))
			return cost * EAGER_REST;
	return cost * USUAL_REST;
}

static void free_chunk(unsigned long index)
{
	kfree(xa_erase(&chunks, index));
	WRITE_ONCE(nr_chunks, nr_chunks - 1);
}

static void set_stride(unsigned long new)
{
	unsigned long index, nr = end_pfn() / FRAMES_PER_DOUBT;
	struct stamp *chunk;

	if (new == stride)
		return;
	xa_for_each(&chunks, index, chunk) {
		free_chunk(index);
		cond_resched();
	}
	kvfree(doubts);
	doubts = new == 1 ? kvcalloc(nr, sizeof(*doubts), GFP_KERNEL | __GFP_NOWARN) : NULL;
	WRITE_ONCE(nr_doubts, doubts ? nr : 0);
	stride = new;
	cost = 0;
}

/* Picks a pseudo-random frame in each stride. The first would favour large folios' heads. */
static unsigned long stamped_pfn(unsigned long index)
{
	return stride == 1 ? index : index * stride + hash_32(index, 32) % stride;
}

/* NULL if there is no memory for it. */
static struct stamp *get_stamp(struct sweep *sweep, unsigned long index)
{
	if (!sweep->chunk) {
		struct stamp *chunk = kcalloc(CHUNK_STAMPS, sizeof(*chunk), FARMEM_GFP_METADATA);

		if (!chunk ||
		    xa_insert(&chunks, index / CHUNK_STAMPS, chunk, FARMEM_GFP_METADATA)) {
			kfree(chunk);
			return NULL;
		}
		WRITE_ONCE(nr_chunks, nr_chunks + 1);
		sweep->chunk = chunk;
	}
	sweep->chunk_is_used = true;
	return &sweep->chunk[index % CHUNK_STAMPS];
}

static void put_service(struct sweep *sweep)
{
	if (sweep->tracker)
		farmem_tracker_put(sweep->tracker);
	if (sweep->att)
		farmem_attachment_put(sweep->att);
	mem_cgroup_put(sweep->memcg);
}

/* Returns false if the folio is no attachment's. */
static bool find_service(struct sweep *sweep, struct folio *folio)
{
	struct mem_cgroup *memcg;

	guard(rcu)();
	memcg = farmem_memcg_of_folio(folio);
	if (memcg == sweep->memcg)
		return sweep->att;
	put_service(sweep);
	sweep->memcg = memcg && mem_cgroup_tryget(memcg) ? memcg : NULL;
	sweep->att = farmem_attachment_tryget(farmem_scanned_by(sweep->memcg));
	sweep->tracker = sweep->att && stride == 1 ?
				 farmem_tracker_tryget(farmem_tracker_of(sweep->att, memcg)) :
				 NULL;
	return sweep->att;
}

/* Returns whether a page that was known has been used, and gives the time that it had been idle. */
static bool update_stamp(struct stamp *stamp, struct folio *folio, u16 now, u16 *idle)
{
	unsigned long place = (unsigned long)READ_ONCE(folio->mapping) + folio->index;
	u16 identity = hash_long(place, IDENTITY_BITS) ?: 1;
	bool known = identity == stamp->identity, used;

	if (!known)
		*stamp = (struct stamp){ .last_used = now, .identity = identity };
	used = farmem_file_clear_used(folio, stamp->used);
	/* The classic LRU clears the referenced flag as it activates a folio. */
	used |= folio_test_active(folio) && !stamp->active;
	*idle = min_t(u16, now - stamp->last_used, FARMEM_MAX_IDLE_TICKS);
	stamp->last_used = used ? now : now - *idle;
	/* Linux has been told of a second use, and may activate the folio a moment later. */
	stamp->active = folio_test_active(folio) || (stamp->used && (used || stamp->active));
	stamp->used |= used;
	return known && used;
}

static u32 *doubt_of(struct folio *folio)
{
	u32 file = hash_ptr(READ_ONCE(folio->mapping), 32);

	return doubts ? &doubts[(file + folio->index / FARMEM_NEIGHBOURS) % nr_doubts] : NULL;
}

static void hand_over_picks(struct farmem_tracker *tracker)
{
	if (tracker->picking)
		llist_add(&tracker->picking->node, &tracker->picked);
	tracker->picking = NULL;
}

static void pick_if_due(struct farmem_tracker *tracker, enum farmem_kind kind, struct folio *folio,
			unsigned int bucket)
{
	struct farmem_pick *pick = &tracker->picks[kind];

	if (bucket < pick->bucket || (bucket == pick->bucket && pick->ties <= 0))
		return;
	if (bucket == pick->bucket)
		pick->ties -= folio_nr_pages(folio);
	tracker->picking =
		tracker->picking ?: kzalloc(sizeof(*tracker->picking), FARMEM_GFP_METADATA);
	if (!tracker->picking)
		return;
	tracker->picking->pfns[tracker->picking->nr++] = folio_pfn(folio);
	if (tracker->picking->nr == ARRAY_SIZE(tracker->picking->pfns))
		hand_over_picks(tracker);
}

static void count_for_service(struct farmem_tracker *tracker, enum farmem_kind kind,
			      struct folio *folio, unsigned int bucket)
{
	struct farmem_count *count = &tracker->ledgers[kind].counting;

	count->local[bucket] += folio_nr_pages(folio);
	pick_if_due(tracker, kind, folio, bucket);
	if (kind == FARMEM_KIND_TMPFS && bucket) {
		farmem_sampler_folio(&count->sampler, tracker->att, folio);
	} else if (kind == FARMEM_KIND_CACHE && bucket && !tracker->timed) {
		/* A program's own files say little of the disk that has its data. */
		u64 ns = folio_mapped(folio) ? 0 : farmem_file_read_ns(folio);

		tracker->timed = ns;
		if (ns)
			WRITE_ONCE(tracker->file_read_ns, ns);
	}
}

/* A scan counts it if its file is mapped. It can go only to a swap-like tier. */
static bool counts_tmpfs(struct sweep *sweep, struct folio *folio)
{
	return sweep->tracker && (sweep->att->survey || farmem_has_swap(sweep->att)) &&
	       !farmem_file_may_be_mapped(folio);
}

/* The folio covers @stamps stamps. The first, at @index, stands for all of them. */
static void visit_folio(struct sweep *sweep, struct folio *folio, unsigned long index,
			unsigned long stamps)
{
	enum farmem_kind kind =
		folio_test_swapbacked(folio) ? FARMEM_KIND_TMPFS : FARMEM_KIND_CACHE;
	struct stamp *stamp;
	u32 *doubt;
	u16 idle;

	if (!find_service(sweep, folio) ||
	    (kind == FARMEM_KIND_TMPFS && !counts_tmpfs(sweep, folio)))
		return;
	stamp = get_stamp(sweep, index);
	if (!stamp)
		return;
	doubt = doubt_of(folio);
	if (update_stamp(stamp, folio, sweep->now, &idle) && sweep->tracker) {
		atomic_long_add(
			stamps,
			&sweep->tracker->ledgers[kind].reuses[farmem_coldness(idle, stamp->quiet)]);
		if (doubt)
			farmem_cast_doubt(doubt, sweep->now, idle);
	}
	/* A dirty page of page cache cannot be dropped yet. */
	if (kind == FARMEM_KIND_CACHE && (folio_test_dirty(folio) || folio_test_writeback(folio)))
		stamp->last_used = sweep->now;
	idle = sweep->now - stamp->last_used;
	if (kind == FARMEM_KIND_CACHE)
		sweep->att->scanner->cache_ages.counting[farmem_age_bucket(idle)] += stamps;
	if (!sweep->tracker)
		return;
	stamp->quiet = doubt && farmem_is_quiet(*doubt, sweep->now, idle);
	count_for_service(sweep->tracker, kind, folio, farmem_coldness(idle, stamp->quiet));
}

/* Returns the index to go on from, which a large folio or a hole may put past the next chunk. */
static unsigned long sweep_chunk(struct sweep *sweep, unsigned long index)
{
	unsigned long number = index / CHUNK_STAMPS;

	sweep->now = farmem_ticks();
	sweep->chunk = xa_load(&chunks, number);
	sweep->chunk_is_used = false;
	while (index / CHUNK_STAMPS == number) {
		unsigned long frames, stamps;
		struct folio *folio = farmem_file_folio_get(stamped_pfn(index), &frames);

		stamps = frames > stride ? frames / stride : 1;
		if (folio) {
			visit_folio(sweep, folio, index, stamps);
			folio_put(folio);
		}
		index += stamps;
	}
	if (sweep->chunk && !sweep->chunk_is_used)
		free_chunk(number);
	while (++number < index / CHUNK_STAMPS)
		if (xa_load(&chunks, number))
			free_chunk(number);
	return index;
}

static void begin_counts(struct farmem_attachment *att)
{
	struct farmem_tracker *tracker;
	unsigned long id;

	memset(att->scanner->cache_ages.counting, 0, sizeof(att->scanner->cache_ages.counting));
	xa_for_each(&att->services->trackers, id, tracker) {
		/* The last sweep's picks may still be waiting, behind a backend that hangs. */
		bool busy = !llist_empty(&tracker->picked);

		for (int kind = FARMEM_KIND_CACHE; kind <= FARMEM_KIND_TMPFS; kind++) {
			tracker->picks[kind] = busy ? (struct farmem_pick){ FARMEM_AGE_BUCKETS } :
						      farmem_tracker_pick(tracker, kind);
			farmem_tracker_begin_count(tracker, kind);
		}
		tracker->timed = false;
	}
}

static void end_counts(struct farmem_attachment *att)
{
	struct farmem_tracker *tracker;
	unsigned long id;

	scoped_guard(spinlock, &att->scanner->ages_lock)
		memcpy(att->scanner->cache_ages.counted, att->scanner->cache_ages.counting,
		       sizeof(att->scanner->cache_ages.counted));
	xa_for_each(&att->services->trackers, id, tracker) {
		for (int kind = FARMEM_KIND_CACHE; kind <= FARMEM_KIND_TMPFS; kind++)
			farmem_tracker_end_count(tracker, kind);
		hand_over_picks(tracker);
	}
}

static void for_all_scanned(void (*action)(struct farmem_attachment *att))
{
	struct farmem_attachment *att;
	unsigned long id;

	guard(rcu)();
	for_each_scanned(att, id)
		action(att);
}

static void sweep_all(void)
{
	u64 began = current->se.sum_exec_runtime;
	unsigned long end = end_pfn() / stride;
	struct sweep sweep = {};

	lockdep_assert_held(&sweep_lock);
	for_all_scanned(begin_counts);
	for (unsigned long index = 0; index < end; farmem_cond_resched())
		index = sweep_chunk(&sweep, index);
	put_service(&sweep);
	for_all_scanned(end_counts);
	cost = nsecs_to_jiffies(current->se.sum_exec_runtime - began);
}

void farmem_sweep_if_due(struct farmem_meter *meter)
{
	scoped_guard(mutex_try, &sweep_lock) {
		/* A cheap test first, since every attachment's scans come here. */
		if (jiffies - swept < MIN_INTERVAL)
			return;
		set_stride(choose_stride());
		if (jiffies - swept < choose_rest())
			return;
		/* All the frames of a large machine would be too much for one cgroup to pay for. */
		if (stride == 1)
			farmem_work_for(meter, NULL);
		sweep_all();
		swept = jiffies;
		/* For a farmem_sweep_relax() that found the lock taken. */
		set_stride(choose_stride());
	}
}

void farmem_sweep_relax(void)
{
	scoped_guard(mutex_try, &sweep_lock)
		set_stride(choose_stride());
}

/* The stamps give the shares, and Linux the total. */
void farmem_sweep_read(struct farmem_attachment *att, u64 *pages)
{
	u64 cache = farmem_memcg_stats(att->memcg).cache, stamps = 0;

	guard(spinlock)(&att->scanner->ages_lock);
	for (int i = 0; i < FARMEM_AGE_BUCKETS; i++)
		stamps += att->scanner->cache_ages.counted[i];
	for (int i = 0; stamps && i < FARMEM_AGE_BUCKETS; i++)
		pages[i] = cache * att->scanner->cache_ages.counted[i] / stamps;
}

size_t farmem_sweep_bytes(void)
{
	return READ_ONCE(nr_chunks) * CHUNK_STAMPS * sizeof(struct stamp) +
	       READ_ONCE(nr_doubts) * sizeof(*doubts);
}

void farmem_sweep_exit(void)
{
	set_stride(0);
	xa_destroy(&chunks);
}

// SPDX-License-Identifier: GPL-2.0
/*
 * Frames go from the evictors straight to the CPUs that are faulting, and so
 * are neither freed nor zeroed. No lock is taken on either side.
 */
#include <linux/cc_platform.h>
#include <linux/llist.h>
#include <linux/shrinker.h>

#include "mm/compat/workqueue.h"
#include "mm/frames.h"
#include "mm/internal.h"

#define MAX_CACHED_FRAMES 1024
/* A CPU that has not asked for so long gets no more, and then loses what it has. */
#define IDLE_TIME (HZ / 4)

/* Anyone may take either list whole; only its CPU puts one back in @own. */
struct frame_cache {
	struct llist_node *own;
	unsigned long asked; /* in jiffies */
	unsigned long taken;
	struct llist_head inbox ____cacheline_aligned;
	atomic_long_t given;
};

static DEFINE_PER_CPU_ALIGNED(struct frame_cache, caches);
static DEFINE_PER_CPU(unsigned int, last_fed);
static struct shrinker *shrinker;

static struct llist_node *node_of(struct folio *folio)
{
	return (struct llist_node *)&folio->lru;
}

static struct folio *folio_of(struct llist_node *node)
{
	return container_of((struct list_head *)node, struct folio, lru);
}

static long cached(struct frame_cache *cache)
{
	return max_t(long, atomic_long_read(&cache->given) - READ_ONCE(cache->taken), 0);
}

static bool is_idle(struct frame_cache *cache)
{
	unsigned long asked = READ_ONCE(cache->asked);

	return !time_in_range(jiffies, asked, asked + IDLE_TIME);
}

static struct folio *take_cached(struct frame_cache *cache)
{
	struct llist_node *node = xchg(&cache->own, NULL);

	if (!node && !llist_empty(&cache->inbox))
		node = llist_del_all(&cache->inbox);
	if (node) {
		WRITE_ONCE(cache->own, node->next);
		WRITE_ONCE(cache->taken, cache->taken + 1);
	}
	WRITE_ONCE(cache->asked, jiffies);
	return node ? folio_of(node) : NULL;
}

/* Returns NULL unless this CPU is on node @nid, and has a frame. */
struct folio *farmem_frame_take_cached(int nid)
{
	struct folio *folio = NULL;

	scoped_guard(preempt)
		if (nid == numa_node_id())
			folio = take_cached(this_cpu_ptr(&caches));
	if (likely(!folio || !folio_test_hwpoison(folio)))
		return folio;
	folio_put(folio);
	return NULL;
}

/* A memory policy or a cpuset may rule out the node of the running task. */
static bool wants_own_node(struct vm_area_struct *vma, int nid)
{
	return !vma->vm_policy && !current->mempolicy &&
	       !(vma->vm_file && farmem_shmem_has_policy(vma)) &&
	       node_isset(nid, current->mems_allowed);
}

/* The frame may hold anybody's data. @gfp is not used for a huge one. */
struct folio *farmem_frame_get(const struct farmem_far_page *page, bool thp, gfp_t gfp)
{
	unsigned int order = thp ? HPAGE_PMD_ORDER : 0;
	int nid = numa_node_id();
	struct folio *folio = NULL;

	gfp = thp ? kcall(vma_thp_gfp_mask)(page->vma) :
		    gfp | __GFP_HARDWALL | __GFP_HIGHMEM | __GFP_MOVABLE;
	if (page->home)
		return farmem_home_alloc(page, order, gfp);
	if (!thp && wants_own_node(page->vma, nid))
		folio = farmem_frame_take_cached(nid);
	return folio ?: farmem_vma_alloc_folio(gfp, order, page->vma, page->address);
}

struct folio *farmem_frame_alloc_on(int nid, gfp_t gfp)
{
	gfp |= __GFP_HIGHMEM | __GFP_MOVABLE | __GFP_THISNODE | __GFP_NOWARN;
	return __folio_alloc_node(gfp, 0, nid);
}

long farmem_frames_free_on(int nid)
{
	struct zone *zones = NODE_DATA(nid)->node_zones;
	long pages = 0;

	for (struct zone *zone = zones; zone < zones + MAX_NR_ZONES; zone++)
		if (managed_zone(zone))
			pages += max_t(
				long, zone_page_state(zone, NR_FREE_PAGES) - high_wmark_pages(zone),
				0);
	return pages;
}

static unsigned long free_list(struct frame_cache *cache, struct llist_node *first)
{
	struct llist_node *node, *next;
	unsigned long nr = 0;

	llist_for_each_safe(node, next, first) {
		folio_put(folio_of(node));
		nr++;
	}
	atomic_long_sub(nr, &cache->given);
	return nr;
}

static unsigned long empty(struct frame_cache *cache)
{
	return free_list(cache, llist_del_all(&cache->inbox)) +
	       free_list(cache, xchg(&cache->own, NULL));
}

static void empty_idle_caches(struct work_struct *work);
static DECLARE_DELAYED_WORK(idle_work, empty_idle_caches);

static void empty_idle_caches(struct work_struct *work)
{
	int cpu;

	for_each_possible_cpu(cpu) {
		struct frame_cache *cache = per_cpu_ptr(&caches, cpu);

		if (is_idle(cache))
			empty(cache);
		else
			queue_delayed_work(system_dfl_wq, &idle_work, 2 * IDLE_TIME);
	}
}

/* In turn, so that all faulting CPUs are fed. */
static struct frame_cache *hungry_cache(int node)
{
	unsigned int cpu;

	for_each_cpu_wrap(cpu, cpumask_of_node(node), raw_cpu_read(last_fed) + 1) {
		struct frame_cache *cache = per_cpu_ptr(&caches, cpu);

		if (!is_idle(cache) && cached(cache) < MAX_CACHED_FRAMES) {
			raw_cpu_write(last_fed, cpu);
			return cache;
		}
	}
	return NULL;
}

/*
 * In a confidential virtual machine, Linux copies a read's target to memory that the host can see
 * before the read begins. A recycled frame would show the host its last owner's data.
 */
static bool may_recycle(void)
{
	return !want_init_on_free() && !cc_platform_has(CC_ATTR_GUEST_MEM_ENCRYPT);
}

/* A frame that we hold cannot be moved, so not where Linux relies on moving them. */
static bool may_keep(struct folio *folio)
{
	return folio_zonenum(folio) != ZONE_MOVABLE && !folio_test_hwpoison(folio) &&
	       !folio_test_mlocked(folio);
}

void farmem_frame_blank(struct folio *folio)
{
	folio->mapping = NULL;
	folio->private = NULL;
	page_cpupid_reset_last(&folio->page);
	/* Atomically, since memory_failure() can set its flag at any time. */
	set_mask_bits(farmem_folio_flags(folio), PAGE_FLAGS_CHECK_AT_PREP, 0);
}

/*
 * Looks at the batch from @start on, and gives the frames of @node to a CPU of that node. Those
 * that must be freed instead move up to @start. Returns where the other nodes' frames begin.
 */
static unsigned int recycle_on(struct folio_batch *frames, unsigned int start, int node)
{
	struct frame_cache *cache = hungry_cache(node);
	struct llist_node *first = NULL, *last = NULL;
	unsigned int before = frames->nr;

	for (unsigned int i = start; i < frames->nr;) {
		struct folio *folio = frames->folios[i];

		if (folio_nid(folio) != node) {
			i++;
		} else if (!cache || !may_keep(folio)) {
			frames->folios[i++] = frames->folios[start];
			frames->folios[start++] = folio;
		} else {
			frames->folios[i] = frames->folios[--frames->nr];
			farmem_frame_blank(folio);
			folio_ref_unfreeze(folio, 1);
			node_of(folio)->next = first;
			first = node_of(folio);
			last = last ?: first;
		}
	}
	if (first) {
		atomic_long_add(before - frames->nr, &cache->given);
		llist_add_batch(first, last, &cache->inbox);
		if (!delayed_work_pending(&idle_work))
			queue_delayed_work(system_dfl_wq, &idle_work, 2 * IDLE_TIME);
	}
	return start;
}

/* Empties a batch of uncharged folios whose counts are zero. With @recycle, faults may get them. */
void farmem_frames_put(struct folio_batch *frames, bool recycle)
{
	unsigned int done = recycle && may_recycle() ? 0 : frames->nr;

	while (done < frames->nr)
		done = recycle_on(frames, done, folio_nid(frames->folios[done]));
	if (frames->nr)
		kcall(free_unref_folios)(frames);
}

unsigned long farmem_frames_cached(void)
{
	unsigned long nr = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		nr += cached(per_cpu_ptr(&caches, cpu));
	return nr;
}

static unsigned long count_frames(struct shrinker *unused, struct shrink_control *control)
{
	return farmem_frames_cached() ?: SHRINK_EMPTY;
}

static unsigned long shrink_frames(struct shrinker *unused, struct shrink_control *control)
{
	unsigned long nr = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		if (nr < control->nr_to_scan)
			nr += empty(per_cpu_ptr(&caches, cpu));
	return nr ?: SHRINK_STOP;
}

int farmem_frames_init(void)
{
	shrinker = shrinker_alloc(0, "farmem-frames");
	if (!shrinker)
		return -ENOMEM;
	shrinker->count_objects = count_frames;
	shrinker->scan_objects = shrink_frames;
	shrinker->seeks = 0;
	shrinker_register(shrinker);
	return 0;
}

void farmem_frames_exit(void)
{
	int cpu;

	shrinker_free(shrinker);
	disable_delayed_work_sync(&idle_work);
	for_each_possible_cpu(cpu)
		empty(per_cpu_ptr(&caches, cpu));
}

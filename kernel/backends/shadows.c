// SPDX-License-Identifier: GPL-2.0
/*
 * Shadow frames are the frames that promoted pages left behind on a node, indexed by the PFN of the
 * local page. Writing or freeing that page only clears its sign (see mm/migrate.h). So an entry is
 * valid while the page has the sign, and a worker frees the stale ones. Shadow frames are charged
 * to no cgroup, and any shortage of memory frees them.
 */
#include <linux/memory.h>
#include <linux/memory_hotplug.h>
#include <linux/oom.h>
#include <linux/shrinker.h>
#include <linux/swap.h>

#include "backends/shadows.h"
#include "mm/compat/workqueue.h"
#include "mm/migrate.h"

#define PRUNE_INTERVAL HZ
#define PRUNE_PAGES SZ_256K

static DEFINE_XARRAY(shadows);
static atomic_long_t counts[MAX_NUMNODES];
static struct shrinker *shrinker;
static bool ever_signed;

/* A frame that we hold would keep its memory from going offline. */
static DECLARE_RWSEM(offline_lock);
static bool going_offline;

unsigned long farmem_shadows_on(int nid)
{
	return max(atomic_long_read(&counts[nid]), 0L);
}

static bool claim_shadow(unsigned long pfn, struct folio *shadow)
{
	if (xa_cmpxchg(&shadows, pfn, shadow, NULL, 0) != shadow)
		return false;
	atomic_long_dec(&counts[folio_nid(shadow)]);
	return true;
}

static bool drop_shadow(unsigned long pfn, struct folio *shadow)
{
	if (!claim_shadow(pfn, shadow))
		return false;
	folio_put(shadow);
	return true;
}

unsigned long farmem_shadows_drop(int nid, unsigned long pages)
{
	unsigned long pfn, freed = 0;
	struct folio *shadow;

	if (nid != NUMA_NO_NODE)
		pages = min(pages, farmem_shadows_on(nid));
	xa_for_each(&shadows, pfn, shadow) {
		if (freed == pages)
			break;
		if (nid == NUMA_NO_NODE || folio_nid(shadow) == nid)
			freed += drop_shadow(pfn, shadow);
		cond_resched();
	}
	return freed;
}

static bool is_stale(unsigned long pfn)
{
	const struct folio *near = (struct folio *)pfn_to_page(pfn);

	return !folio_ref_count(near) || !farmem_has_shadow(near);
}

static void prune_work(struct work_struct *work)
{
	static unsigned long cursor;
	unsigned long pfn, left = PRUNE_PAGES;
	struct folio *shadow;

	guard(rwsem_read)(&offline_lock);
	xa_for_each_start(&shadows, pfn, shadow, cursor) {
		if (!left--)
			break;
		if (is_stale(pfn))
			drop_shadow(pfn, shadow);
		cond_resched();
	}
	cursor = shadow ? pfn : 0;
	if (!xa_empty(&shadows))
		queue_delayed_work(system_dfl_wq, to_delayed_work(work), PRUNE_INTERVAL);
}

static DECLARE_DELAYED_WORK(pruner, prune_work);

/*
 * An older entry for the frame is always replaced or gone, so it cannot be mistaken for this one.
 */
void farmem_shadow_keep(struct folio *near, struct folio *shadow)
{
	struct folio *old;

	if (!READ_ONCE(ever_signed))
		WRITE_ONCE(ever_signed, true);
	guard(rwsem_read)(&offline_lock);
	if (going_offline)
		return folio_put(shadow);
	atomic_long_inc(&counts[folio_nid(shadow)]);
	old = xa_store(&shadows, folio_pfn(near), shadow, GFP_NOWAIT | __GFP_NOMEMALLOC);
	if (xa_is_err(old))
		old = shadow;
	if (old) {
		atomic_long_dec(&counts[folio_nid(old)]);
		folio_put(old);
	}
	queue_delayed_work(system_dfl_wq, &pruner, PRUNE_INTERVAL);
}

struct folio *farmem_shadow_take(struct folio *near, int nid)
{
	struct folio *shadow = xa_load(&shadows, folio_pfn(near));

	if (!shadow || !claim_shadow(folio_pfn(near), shadow))
		return NULL;
	if (farmem_has_shadow(near) && folio_nid(shadow) == nid)
		return shadow;
	folio_put(shadow);
	return NULL;
}

static unsigned long count_shadows(struct shrinker *unused, struct shrink_control *control)
{
	return farmem_shadows_on(control->nid) ?: SHRINK_EMPTY;
}

/* Frees them all: a shadow frame is worth less than any page that reclaim could take instead. */
static unsigned long shrink_shadows(struct shrinker *unused, struct shrink_control *control)
{
	unsigned long freed = farmem_shadows_drop(control->nid, ULONG_MAX);

	mm_account_reclaimed_pages(freed);
	return freed ?: SHRINK_STOP;
}

static int before_oom(struct notifier_block *block, unsigned long unused, void *freed)
{
	*(unsigned long *)freed += farmem_shadows_drop(NUMA_NO_NODE, ULONG_MAX);
	return NOTIFY_OK;
}

static int on_hotplug(struct notifier_block *block, unsigned long action, void *unused)
{
	guard(rwsem_write)(&offline_lock);
	going_offline = action == MEM_GOING_OFFLINE;
	if (going_offline)
		farmem_shadows_drop(NUMA_NO_NODE, ULONG_MAX);
	return NOTIFY_OK;
}

static struct notifier_block oom_notifier = { .notifier_call = before_oom };
static struct notifier_block hotplug_notifier = { .notifier_call = on_hotplug };

int farmem_shadows_init(void)
{
	shrinker = shrinker_alloc(SHRINKER_NUMA_AWARE, "farmem-shadows");
	if (!shrinker)
		return -ENOMEM;
	shrinker->count_objects = count_shadows;
	shrinker->scan_objects = shrink_shadows;
	shrinker->seeks = 0;
	shrinker_register(shrinker);
	register_oom_notifier(&oom_notifier);
	register_memory_notifier(&hotplug_notifier);
	return 0;
}

/*
 * A page keeps its sign when its shadow frame is freed. Linux 7.0 can take the sign for a swap
 * entry, and only the redirect of folio_alloc_swap() prevents that. So no sign may outlast it.
 */
void farmem_shadow_signs_exit(void)
{
	int nid;

	if (!ever_signed)
		return;
	for_each_online_node(nid) {
		for (unsigned long pfn = node_start_pfn(nid); pfn < node_end_pfn(nid); pfn++) {
			struct page *page = pfn_to_online_page(pfn);

			if (page)
				farmem_lose_shadow((struct folio *)page);
			if (pfn % SZ_4K == 0)
				cond_resched();
		}
	}
}

void farmem_shadows_exit(void)
{
	unregister_memory_notifier(&hotplug_notifier);
	unregister_oom_notifier(&oom_notifier);
	shrinker_free(shrinker);
	disable_delayed_work_sync(&pruner);
	/* A promotion may have outlasted its backend. */
	farmem_shadows_drop(NUMA_NO_NODE, ULONG_MAX);
}

// SPDX-License-Identifier: GPL-2.0
/* The swap cache, which is a set of trees. */
#include "mm/internal.h"

/* From mm/swap.h: a device has one address space for each 64 MiB. */
#define SWAP_ADDRESS_SPACE_SHIFT 14
#define HUGE_TRIES 16

static struct address_space *space_of(swp_entry_t entry)
{
	struct address_space *spaces = kdata(swapper_spaces)[swp_type(entry)];

	return &spaces[swp_offset(entry) >> SWAP_ADDRESS_SPACE_SHIFT];
}

static pgoff_t index_of(swp_entry_t entry)
{
	return swp_offset(entry) % BIT(SWAP_ADDRESS_SPACE_SHIFT);
}

struct folio *farmem_swapcache_get(swp_entry_t entry)
{
	struct folio *folio = filemap_get_folio(space_of(entry), index_of(entry));

	return IS_ERR(folio) ? NULL : folio;
}

/* Under the tree's lock. Returns what was there: a folio, a shadow entry, or an xa_err(). */
static void *store(struct address_space *space, swp_entry_t entry, void *new)
{
	XA_STATE(xas, &space->i_pages, index_of(entry));
	void *old;

	xas_set_update(&xas, kdata(workingset_update_node));
	old = xas_store(&xas, new);
	return xas_error(&xas) ? xas.xa_node : old;
}

/* Under the tree's lock. For @nr folios that have the same lruvec as @folio. */
static void count_cached(struct address_space *space, struct folio *folio, int nr)
{
	space->nrpages += nr;
	__node_stat_mod_folio(folio, NR_FILE_PAGES, nr);
	__lruvec_stat_mod_folio(folio, NR_SWAPCACHE, nr);
}

static bool insert(struct address_space *space, struct folio *folio, swp_entry_t entry,
		   void **shadow)
{
	void *old;

	/* First, since lookups take no lock. */
	folio_ref_inc(folio);
	folio_set_swapcache(folio);
	folio->swap = entry;
	old = store(space, entry, folio);
	if (unlikely(xa_is_err(old))) {
		folio_clear_swapcache(folio);
		folio_ref_dec(folio);
		return false;
	}
	if (shadow && xa_is_value(old))
		*shadow = old;
	return true;
}

/*
 * add_to_swap_cache() for as many of @nr small, locked folios as have one tree and one lruvec. It
 * takes the tree's lock once, and stops if the tree needs memory that is not at hand. Returns the
 * number added.
 */
static unsigned int add_run(struct folio **folios, const swp_entry_t *entries, unsigned int nr,
			    void **shadow)
{
	struct address_space *space = space_of(entries[0]);
	unsigned int added = 0;

	xa_lock_irq(&space->i_pages);
	while (added < nr && space_of(entries[added]) == space &&
	       farmem_same_lruvec(folios[added], folios[0]) &&
	       insert(space, folios[added], entries[added], shadow))
		added++;
	count_cached(space, folios[0], added);
	xa_unlock_irq(&space->i_pages);
	return added;
}

/*
 * A huge page needs several nodes of the cache's tree. If one cannot be had, Linux
 * leaves the others there, empty. They serve the next try.
 */
static int add_one(struct folio *folio, swp_entry_t entry, gfp_t gfp, void **shadow)
{
	int tries = folio_test_large(folio) ? HUGE_TRIES : 1;
	int err;

	if (!folio_test_large(folio) && add_run(&folio, &entry, 1, shadow))
		return 0;
	do {
		err = kcall(add_to_swap_cache)(folio, entry, gfp, shadow);
	} while (err && --tries);
	return err;
}

void farmem_slots_bind(struct farmem_swapdev *dev, struct folio **folios, const swp_entry_t *slots,
		       unsigned int nr)
{
	const gfp_t gfp = __GFP_HIGH | __GFP_NOMEMALLOC | __GFP_NOWARN;
	unsigned long uncharged = BIT(nr);

	for (unsigned int i = 0; i < nr; i++)
		if (!farmem_slot_grant(folios[i], slots[i]))
			uncharged |= BIT(i);
	for (unsigned int i = 0, added; i < nr; i += max(added, 1U)) {
		unsigned int run = __ffs(uncharged >> i);

		added = run > 1 ? add_run(folios + i, slots + i, run, NULL) : 0;
		if (run && !added && add_one(folios[i], slots[i], gfp, NULL))
			farmem_slot_revoke(folios[i], slots[i]);
	}
}

/*
 * Others spin from swapcache_prepare() on, until the frame is in the cache or the claim is undone.
 * So the charge, which may sleep for long, comes first.
 */
int farmem_swapcache_add_frame(struct folio *folio, const struct farmem_far_page *page,
			       swp_entry_t entry, gfp_t gfp, void **shadow)
{
	if (kcall(mem_cgroup_swapin_charge_folio)(folio, page->vma ? page->vma->vm_mm : NULL, gfp,
						  entry))
		return -ENOMEM;
	if (kcall(swapcache_prepare)(entry, folio_nr_pages(folio)))
		return -EEXIST;
	if (farmem_frame_fits(folio, page, entry) && !add_one(folio, entry, gfp, shadow))
		return 0;
	kcall(put_swap_folio)(folio, entry);
	return -EEXIST;
}

void farmem_swapcache_delete(struct folio *folio)
{
	kcall(delete_from_swap_cache)(folio);
}

/* Under the tree's lock. The count is frozen first, since a holder may dirty the folio and go. */
static bool evict(struct address_space *space, struct folio *folio)
{
	VM_WARN_ON_FOLIO(!folio_test_locked(folio) || !folio_test_swapcache(folio), folio);
	if (!folio_ref_freeze(folio, 2))
		return false;
	if (unlikely(folio_test_dirty(folio))) {
		folio_ref_unfreeze(folio, 2);
		return false;
	}
	store(space, folio->swap, kcall(workingset_eviction)(folio, folio_memcg(folio)));
	folio_clear_swapcache(folio);
	return true;
}

/* Takes folios from @next on, as far as they have one tree and one lruvec. */
static unsigned long evict_run(struct folio_batch *batch, unsigned int *next)
{
	struct folio *first = batch->folios[*next];
	struct address_space *space = space_of(first->swap);
	unsigned long evicted = 0;
	unsigned int i;

	xa_lock_irq(&space->i_pages);
	for (i = *next; i < batch->nr && space_of(batch->folios[i]->swap) == space &&
			farmem_same_lruvec(batch->folios[i], first);
	     i++)
		if (evict(space, batch->folios[i]))
			evicted |= BIT(i);
	count_cached(space, first, -hweight_long(evicted));
	xa_unlock_irq(&space->i_pages);
	*next = i;
	return evicted;
}

/* put_swap_folio() for the folios in @which. Linux frees the slots that have no owner left. */
static void put_slots(struct farmem_swapdev *dev, struct folio_batch *batch, unsigned long which)
{
	struct swap_cluster_info *cluster = NULL;
	unsigned int i;

	for_each_set_bit(i, &which, PAGEVEC_SIZE) {
		struct folio *folio = batch->folios[i];
		u8 *count = &farmem_si(dev)->swap_map[farmem_folio_slot(folio)];

		farmem_cluster_relock(farmem_si(dev), farmem_folio_slot(folio), &cluster);
		if (likely(*count != SWAP_HAS_CACHE)) {
			WRITE_ONCE(*count, *count & ~SWAP_HAS_CACHE);
		} else {
			farmem_cluster_unlock(cluster);
			cluster = NULL;
			kcall(put_swap_folio)(folio, folio->swap);
		}
		folio->swap.val = 0;
	}
	farmem_cluster_unlock(cluster);
}

/* mem_cgroup_swapout() is left out: it is only for cgroup v1. */
unsigned long farmem_swapcache_evict(struct farmem_swapdev *dev, struct folio_batch *batch)
{
	unsigned long evicted = 0;

	/* A fault that finds a slot marked as cached, and no folio in the cache, sleeps for a tick. */
	guard(preempt)();
	for (unsigned int next = 0; next < batch->nr;)
		evicted |= evict_run(batch, &next);
	put_slots(dev, batch, evicted);
	return evicted;
}

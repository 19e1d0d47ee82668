// SPDX-License-Identifier: GPL-2.0
/*
 * Bringing pages near, as a transaction: copy a page while it stays mapped, and
 * switch to the copy only if nobody wrote meanwhile. The old frame stays as the
 * shadow. Pages that cannot be watched for writes take Linux's migration.
 */
#include <linux/mempolicy.h>
#include <linux/pagemap.h>

#include "core/attachment.h"
#include "hooks/swap.h"
#include "hooks/twins.h"
#include "scan/look.h"
#include "tier/shadows.h"

/* The longer a batch takes, the more of its pages are written meanwhile. */
#define BATCH_PAGES 32
#define GFP_RECALL (GFP_KERNEL | __GFP_RETRY_MAYFAIL)

struct promotion {
	struct farmem_attachment *att;
	struct farmem_look look;
	unsigned long *wanted; /* pages of the extent, cleared as they are dealt with */
	bool recall; /* for a detach: at any cost, and with no shadows */
	bool transactional;
	int from, to;
	struct folio *unsplittable;

	struct farmem_twins twins[BATCH_PAGES];
	unsigned int nr_twins;
	struct list_head ordinary;
	unsigned int nr_ordinary;
};

/* The node on which the process last ran, or else any that it may use. */
static int near_node(struct mm_struct *mm, int far)
{
	struct task_struct *owner;
	int nid;

	guard(rcu)();
	owner = rcu_dereference(mm->owner);
	if (!owner)
		return NUMA_NO_NODE;
	nid = cpu_to_node(task_cpu(owner));
	if (farmem_task_may_use(owner, nid))
		return nid;
	for_each_node_state(nid, N_CPU)
		if (nid != far && farmem_task_may_use(owner, nid))
			return nid;
	return NUMA_NO_NODE;
}

static bool begin_transaction(struct folio *folio, struct vm_area_struct *vma,
			      unsigned long address, pte_t *ptep)
{
	if (!folio_trylock(folio))
		return false;
	/* One far copy is enough. */
	if (folio_test_swapcache(folio) && folio_mapcount(folio) == 1)
		farmem_cache_free_slot(folio);
	if (farmem_twin_begin(folio, vma, address, ptep))
		return true;
	folio_unlock(folio);
	return false;
}

static void take_page(struct promotion *promotion, struct folio *folio, struct vm_area_struct *vma,
		      pte_t *ptes, unsigned int index)
{
	unsigned long address = promotion->look.extent.address + index * PAGE_SIZE;

	if (!kcall(folio_isolate_lru)(folio))
		return;
	if (ptes && promotion->transactional &&
	    begin_transaction(folio, vma, address, ptes + index)) {
		promotion->twins[promotion->nr_twins++].mapped = folio;
	} else {
		list_add_tail(&folio->lru, &promotion->ordinary);
		promotion->nr_ordinary++;
	}
}

static bool may_move(struct promotion *promotion, struct folio *folio)
{
	return folio_nid(folio) == promotion->from && farmem_tier_may_move(folio) &&
	       folio != promotion->unsplittable && !folio_maybe_dma_pinned(folio) &&
	       farmem_attachment_covers(promotion->att, folio_memcg(folio));
}

static bool has_room(const struct promotion *promotion)
{
	return promotion->nr_twins + promotion->nr_ordinary < BATCH_PAGES;
}

/* Returns a reference to a huge page that must be split first, or NULL. */
static struct folio *take_ptes(struct promotion *promotion, struct vm_area_struct *vma,
			       unsigned int index, unsigned int end)
{
	unsigned long base = promotion->look.extent.address;
	unsigned int before = promotion->nr_twins;
	struct folio *large = NULL;
	spinlock_t *ptl;
	pte_t *ptes = farmem_pte_lock(vma->vm_mm, promotion->look.pmd, base, &ptl);

	for_each_set_bit_from(index, promotion->wanted, end) {
		pte_t pte = ptes ? ptep_get(ptes + index) : __pte(0);
		struct folio *folio;

		if (!has_room(promotion))
			break;
		folio = pte_present(pte) && farmem_maps_anon(vma, pte) ? page_folio(pte_page(pte)) :
									 NULL;
		if (folio && !may_move(promotion, folio))
			folio = NULL;
		if (folio && folio_test_large(folio)) {
			large = folio;
			folio_get(large);
			break;
		}
		if (folio)
			take_page(promotion, folio, vma, ptes, index);
		__clear_bit(index, promotion->wanted);
	}
	/* Under the lock, or a write fault could copy a page that another CPU still writes to. */
	if (promotion->nr_twins > before)
		kcall(flush_tlb_mm_range)(vma->vm_mm, base, base + PMD_SIZE, PAGE_SHIFT, false);
	if (ptes)
		pte_unmap_unlock(ptes, ptl);
	return large;
}

static void split(struct promotion *promotion, struct folio *folio)
{
	if (farmem_split_huge_page(folio))
		farmem_count(promotion->att, split_huge_pages, 1);
	else
		promotion->unsplittable = folio;
	folio_put(folio);
	/* The policy saw one accessed bit for all its parts, so it gets to choose again. */
	if (!promotion->recall)
		bitmap_zero(promotion->wanted, FARMEM_EXTENT_PAGES);
}

/* Any of its mappers may write to a shared page, so it takes Linux's migration. */
static void take_shared(struct promotion *promotion, struct vm_area_struct *vma, unsigned int index)
{
	unsigned long address = promotion->look.extent.address + index * PAGE_SIZE;
	struct folio *folio =
		filemap_get_folio(vma->vm_file->f_mapping, linear_page_index(vma, address));

	if (!IS_ERR(folio) && may_move(promotion, folio)) {
		if (folio_test_large(folio))
			return split(promotion, folio);
		take_page(promotion, folio, vma, NULL, index);
	}
	if (!IS_ERR(folio))
		folio_put(folio);
	__clear_bit(index, promotion->wanted);
}

static bool maps_huge_page_to_move(struct promotion *promotion, struct vm_area_struct *vma)
{
	pmd_t *pmd = promotion->look.pmd;
	spinlock_t *ptl = farmem_huge_pmd_lock(pmd, vma);
	bool found;

	if (!ptl)
		return false;
	found = farmem_maps_huge_anon(pmdp_get(pmd)) &&
		may_move(promotion, pmd_folio(pmdp_get(pmd)));
	spin_unlock(ptl);
	return found;
}

/* Deals with the page at @index and, as a rule, the others in its VMA. */
static void take_from(struct promotion *promotion, unsigned int index)
{
	struct farmem_look *look = &promotion->look;
	unsigned long base = look->extent.address;
	struct vm_area_struct *vma = vma_lookup(look->space->mm, base + index * PAGE_SIZE);
	struct folio *large;

	if (!vma || !farmem_may_be_far(vma) || farmem_vma_shuns(vma, promotion->to)) {
		__clear_bit(index, promotion->wanted);
		return;
	}
	if (farmem_vma_is_shared(vma))
		return take_shared(promotion, vma, index);
	if (maps_huge_page_to_move(promotion, vma))
		kcall(__split_huge_pmd)(vma, look->pmd, base, false, NULL);
	large = take_ptes(promotion, vma, index, min(vma->vm_end - base, PMD_SIZE) / PAGE_SIZE);
	if (large)
		split(promotion, large);
}

static bool wants_more(const struct promotion *promotion)
{
	return !bitmap_empty(promotion->wanted, FARMEM_EXTENT_PAGES);
}

static void take_batch(struct promotion *promotion)
{
	while (has_room(promotion) && wants_more(promotion))
		take_from(promotion, find_first_bit(promotion->wanted, FARMEM_EXTENT_PAGES));
}

static void abandon(struct folio *folio)
{
	farmem_untwin(folio);
	folio_unlock(folio);
	kcall(folio_putback_lru)(folio);
}

static struct folio *copy_page_near(struct promotion *promotion, struct folio *folio)
{
	struct folio *copy = farmem_tier_alloc(promotion->to, FARMEM_GFP_MOVE);

	if (copy && !folio_mc_copy(copy, folio) && folio_trylock(copy))
		return copy;
	if (copy)
		folio_put(copy);
	return NULL;
}

static void finish(struct farmem_twins *pair)
{
	if (pair->switched) {
		folio_unlock(pair->mapped);
		farmem_frame_blank(pair->mapped);
		farmem_shadow_keep(pair->spare, pair->mapped);
	} else {
		abandon(pair->mapped);
	}
	folio_unlock(pair->spare);
	folio_put(pair->spare);
}

static unsigned int commit(struct promotion *promotion)
{
	struct farmem_twins *twins = promotion->twins;
	unsigned int nr = 0, switched = 0;

	for (unsigned int i = 0; i < promotion->nr_twins; i++) {
		struct folio *folio = twins[i].mapped, *copy = copy_page_near(promotion, folio);

		if (copy)
			twins[nr++] = (struct farmem_twins){ folio, copy };
		else
			abandon(folio);
	}
	farmem_twins_switch(twins, nr, true);
	for (unsigned int i = 0; i < nr; i++) {
		switched += twins[i].switched;
		finish(&twins[i]);
	}
	farmem_count(promotion->att, promotion_aborts, nr - switched);
	return switched;
}

static void move_batch(struct promotion *promotion)
{
	struct farmem_attachment *att = promotion->att;
	unsigned int moved =
		commit(promotion) +
		farmem_tier_migrate(&promotion->ordinary, promotion->to,
				    promotion->recall ? GFP_RECALL : FARMEM_GFP_MOVE, true);

	farmem_count(att, promoted_pages, moved);
	if (moved || promotion->nr_twins)
		farmem_tier_count(att, true);
	promotion->nr_twins = promotion->nr_ordinary = 0;
}

static struct promotion *create(struct farmem_attachment *att, struct farmem_space *space,
				unsigned long *wanted)
{
	int from = farmem_tier_nid(&att->tier), to = near_node(space->mm, from);
	struct promotion *promotion;

	if (from == NUMA_NO_NODE || to == NUMA_NO_NODE)
		return NULL;
	promotion = kzalloc(sizeof(*promotion), GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);
	if (!promotion)
		return NULL;
	promotion->att = att;
	promotion->wanted = wanted;
	promotion->from = from;
	promotion->to = to;
	INIT_LIST_HEAD(&promotion->ordinary);
	return promotion;
}

/* For the scanner, with no look open. It waits for the evictors to make room; nobody else does. */
void farmem_promote(struct farmem_attachment *att, struct farmem_space *space,
		    unsigned long address, unsigned long *pages)
{
	struct promotion *promotion __free(kfree) = create(att, space, pages);

	while (promotion && wants_more(promotion) && farmem_evictors_spare(att, BATCH_PAGES) &&
	       !farmem_look_open_patiently(att, &promotion->look, space, &address,
					   address + PMD_SIZE)) {
		/* A writer's copy is charged before the old page goes, and must not meet a limit. */
		promotion->transactional = farmem_linux_room(att) >= BATCH_PAGES;
		promotion->look.record->settled = false;
		take_batch(promotion);
		farmem_look_leave(att, &promotion->look);
		move_batch(promotion);
		farmem_evictors_kick(att);
	}
}

/* Under the mmap lock. Returns false if there is no extent from the look's address on. */
static bool recall_extent(struct promotion *promotion)
{
	struct farmem_look *look = &promotion->look;
	unsigned long address = look->extent.address;

	if (!farmem_next_extent(promotion->att, look->space->mm, &address, TASK_SIZE_MAX))
		return false;
	look->pmd = kcall(mm_find_pmd)(look->space->mm, address);
	look->extent.address = address;
	bitmap_fill(promotion->wanted, FARMEM_EXTENT_PAGES);
	while (wants_more(promotion)) {
		take_batch(promotion);
		move_batch(promotion);
		cond_resched();
	}
	look->extent.address += PMD_SIZE;
	return true;
}

/* For a detach. Pages that cannot be moved stay on the node, where they do no harm. */
int farmem_promote_all(struct farmem_attachment *att, struct farmem_space *space)
{
	DECLARE_BITMAP(pages, FARMEM_EXTENT_PAGES);
	struct promotion *promotion __free(kfree) = create(att, space, pages);
	bool more = true;

	if (!promotion || !mmget_not_zero(space->mm))
		return 0;
	promotion->recall = true;
	promotion->look.space = space;
	while (more && !signal_pending(current) && !mmap_read_lock_killable(space->mm)) {
		more = recall_extent(promotion);
		mmap_read_unlock(space->mm);
	}
	mmput_async(space->mm);
	return more ? -EINTR : 0;
}

// SPDX-License-Identifier: GPL-2.0
/* The parts of __read_swap_cache_async() and swap_read_folio() that come before and after I/O. */
#include <linux/highmem.h>
#include <linux/psi.h>

#include "mm/internal.h"
#include "mm/memcg.h"
#include "mm/process.h"
#include "mm/swapin.h"
#include "mm/thp.h"

/* From mm/zswap.c: a device has one tree for each 64 MiB. */
#define ZSWAP_TREE_SHIFT 14

/* Linux says nowhere who asks, but khugepaged's code forges a fault without a real address. */
enum farmem_fault_origin farmem_fault_origin(const struct vm_fault *vmf)
{
	if (likely(vmf->real_address))
		return FARMEM_ORIGIN_TASK;
	if (!current->mm && !(vmf->flags & FAULT_FLAG_REMOTE) && (current->flags & PF_KTHREAD))
		return FARMEM_ORIGIN_KHUGEPAGED;
	return FARMEM_ORIGIN_MADV_COLLAPSE;
}

/* For a page of which all else is filled in. Returns its entry, which is empty unless it is far. */
static swp_entry_t find_slot(struct farmem_far_page *page)
{
	swp_entry_t entry = {};
	unsigned int order;

	if (page->shared)
		entry = farmem_shmem_far_entry(page->vma, page->address, &order);
	else if (is_swap_pte(page->pte))
		entry = pte_to_swp_entry(page->pte);
	if (!farmem_entry_may_be_far(entry))
		entry.val = 0;
	page->type = swp_type(entry);
	page->slot = swp_offset(entry);
	page->exclusive = !page->shared && pte_swp_exclusive(page->pte);
	return entry;
}

struct farmem_swapdev *farmem_far_page_of_fault(struct farmem_far_page *page, struct vm_fault *vmf,
						bool shared)
{
	struct farmem_swapdev *dev;

	*page = (struct farmem_far_page){ vmf->vma, vmf->address, .shared = shared, .pmd = vmf->pmd,
					  .pte = vmf->orig_pte };
	dev = farmem_swapdev_get_entry(find_slot(page));
	if (!dev || farmem_swapdev_private(dev))
		return dev;
	farmem_swapdev_put(dev);
	return NULL;
}

unsigned int farmem_far_pages_find(struct vm_area_struct *vma, struct farmem_far_page *pages,
				   unsigned int nr)
{
	pmd_t *pmd = kcall(mm_find_pmd)(vma->vm_mm, pages->address);
	pte_t *ptes = farmem_pte_map(pmd, pages->address & PMD_MASK);
	bool shared = farmem_vma_is_shared(vma);
	unsigned int found = 0;

	for (unsigned int i = 0; i < nr; i++) {
		unsigned long address = pages[i].address;
		pte_t pte = ptes ? ptep_get_lockless(ptes + pte_index(address)) : __pte(0);

		pages[found] = (struct farmem_far_page){ vma, address, .shared = shared, .pmd = pmd,
							 .pte = pte };
		found += !!find_slot(&pages[found]).val;
	}
	if (ptes)
		pte_unmap(ptes);
	return found;
}

bool farmem_far_page_is_in_file(const struct farmem_far_page *page)
{
	unsigned int order;

	return farmem_shmem_far_entry(page->vma, page->address, &order).val ==
	       farmem_far_entry(page).val;
}

struct folio *farmem_far_page_get_folio(const struct farmem_far_page *page)
{
	return farmem_swapcache_get(farmem_far_entry(page));
}

bool farmem_far_page_may_be_thp(const struct farmem_far_page *page)
{
	pgoff_t index = page->shared ? linear_page_index(page->vma, page->address) :
				       page->address >> PAGE_SHIFT;

	return (page->slot ^ index) % FARMEM_THP_PAGES == 0;
}

static swp_entry_t first_of_thp(const struct farmem_far_page *page)
{
	return swp_entry(page->type, round_down(page->slot, FARMEM_THP_PAGES));
}

bool farmem_far_page_is_thp(const struct farmem_far_page *page)
{
	unsigned long base = page->address & PMD_MASK;
	unsigned int order = 0;
	swp_entry_t entry;

	if (!page->shared)
		return farmem_vma_suits_thp(page->vma, base) &&
		       farmem_thp_is_far(page->vma, base, first_of_thp(page));
	entry = farmem_shmem_far_entry(page->vma, page->address, &order);
	return order == HPAGE_PMD_ORDER &&
	       round_down(entry.val, FARMEM_THP_PAGES) == first_of_thp(page).val;
}

/* Linux charges the page of a cgroup that has been removed to whoever touches it. */
static bool is_charged_to_owner(struct folio *folio, swp_entry_t entry)
{
	unsigned short id = farmem_slot_memcg_id(entry);
	struct mem_cgroup *owner;

	guard(rcu)();
	if (likely(id == farmem_memcg_short_id(farmem_memcg_of_folio(folio))))
		return true;
	owner = farmem_memcg_find(id);
	return !owner || percpu_ref_is_dying(&owner->css.refcnt);
}

/* zswap cannot load into a huge frame, nor be asked whether it would have to. */
static bool zswap_has_part_of_thp(swp_entry_t first)
{
	struct xarray *trees = kdata(zswap_trees)[swp_type(first)];
	unsigned long offset = swp_offset(first);

	return trees && xa_find(&trees[offset >> ZSWAP_TREE_SHIFT], &offset,
				offset + FARMEM_THP_PAGES - 1, XA_PRESENT);
}

/*
 * For a charged frame that has just been given its slots. Until then they could have become
 * another's, or a huge page's could have gone to zswap.
 */
bool farmem_frame_fits(struct folio *folio, const struct farmem_far_page *page, swp_entry_t entry)
{
	return is_charged_to_owner(folio, entry) &&
	       (!folio_test_large(folio) ||
		(farmem_far_page_is_thp(page) && !zswap_has_part_of_thp(entry)));
}

struct folio *farmem_swapin_begin(const struct farmem_far_page *page, bool thp, gfp_t gfp)
{
	swp_entry_t entry = thp ? first_of_thp(page) : farmem_far_entry(page);
	void *shadow = NULL;
	struct folio *folio;
	int err;

	if (thp && zswap_has_part_of_thp(entry))
		return ERR_PTR(-EEXIST);
	folio = farmem_frame_get(page, thp, gfp);
	if (!folio)
		return ERR_PTR(-ENOMEM);
	__folio_set_locked(folio);
	__folio_set_swapbacked(folio);
	err = farmem_swapcache_add_frame(folio, page, entry, gfp, &shadow);
	if (err) {
		folio_unlock(folio);
		folio_put(folio);
		return ERR_PTR(err);
	}
	if (shadow)
		kcall(workingset_refault)(folio, shadow);
	folio_add_lru(folio);
	/* Linux may count a frame that is added during a fault as used, even a prefetch's. */
	if (folio_test_referenced(folio))
		folio_clear_referenced(folio);
	if (thp && !page->shared)
		farmem_thp_make_anon(folio, page->vma, page->address & PMD_MASK);
	return folio;
}

unsigned int farmem_swapin_fill(struct farmem_swapdev *dev, struct folio *folio,
				struct farmem_io_page *pages)
{
	u32 first = farmem_folio_slot(folio);
	unsigned int nr = 0;

	for (long i = 0; i < folio_nr_pages(folio); i++) {
		if (farmem_slot_is_zero(dev, first + i)) {
			clear_highpage(folio_page(folio, i));
			farmem_count_folio_event(folio, SWPIN_ZERO, 1);
		} else {
			pages[nr++] = (struct farmem_io_page){ folio_page(folio, i), first + i };
		}
	}
	if (!nr)
		folio_end_read(folio, true);
	else if (!folio_test_large(folio) && !kcall(zswap_never_enabled)() &&
		 farmem_zswap_load(folio))
		nr = 0;
	return nr;
}

void farmem_swapin_abort(struct folio *folio)
{
	folio_get(folio);
	farmem_swapcache_delete(folio);
	folio_unlock(folio);
	folio_put(folio);
}

void farmem_swapin_stall_begin(struct farmem_swapin_stall *stall, struct folio *folio, bool always)
{
	if (always)
		folio_set_workingset(folio);
	stall->counts = folio_test_workingset(folio);
	if (stall->counts)
		psi_memstall_enter(&stall->psi_flags);
	if (current->delays)
		kcall(__delayacct_swapin_start)();
}

void farmem_swapin_stall_end(struct farmem_swapin_stall *stall)
{
	if (current->delays)
		kcall(__delayacct_swapin_end)();
	if (stall->counts)
		psi_memstall_leave(&stall->psi_flags);
}

vm_fault_t farmem_swapin_await_write(struct folio *folio, struct vm_fault *vmf)
{
	if (!folio_test_writeback(folio) || !fault_flag_allow_retry_first(vmf->flags))
		return 0;
	if (!(vmf->flags & FAULT_FLAG_RETRY_NOWAIT)) {
		release_fault_lock(vmf);
		folio_wait_writeback_killable(folio);
	}
	return VM_FAULT_RETRY;
}

static vm_fault_t judge_locked_frame(struct folio *folio, bool ours)
{
	bool failed = farmem_read_failed(folio);

	if (failed && folio_test_swapcache(folio))
		farmem_swapcache_delete(folio);
	if (failed && ours)
		return VM_FAULT_SIGBUS;
	return folio_test_swapcache(folio) ? 0 : VM_FAULT_NOPAGE;
}

vm_fault_t farmem_swapin_await_shared(const struct farmem_far_page *page, struct folio *frame,
				      struct vm_fault *vmf)
{
	struct folio *folio = frame ?: farmem_far_page_get_folio(page);
	vm_fault_t ret;

	if (!folio)
		return VM_FAULT_NOPAGE;
	ret = farmem_swapin_await_write(folio, vmf);
	if (!ret && !folio_trylock(folio))
		ret = kcall(__folio_lock_or_retry)(folio, vmf);
	if (!ret) {
		ret = judge_locked_frame(folio, frame);
		folio_unlock(folio);
	}
	folio_put(folio);
	return ret;
}

vm_fault_t farmem_swapin_map(struct vm_fault *vmf)
{
	vmf->pte = farmem_pte_map(vmf->pmd, vmf->address);
	if (!vmf->pte)
		return 0;
	if (pte_same(ptep_get_lockless(vmf->pte), vmf->orig_pte))
		return kcall(do_swap_page)(vmf);
	/* Linux would notice too, but only after reading whatever the slot holds now. */
	pte_unmap(vmf->pte);
	return 0;
}

/* Without FAULT_FLAG_ALLOW_RETRY, Linux keeps whichever lock the caller holds. */
static bool map_as_read_fault(const struct farmem_far_page *page)
{
	struct vm_fault vmf = {
		.vma = page->vma,
		.gfp_mask = GFP_KERNEL,
		.pgoff = linear_page_index(page->vma, page->address),
		.address = page->address,
		.real_address = page->address,
		.flags = page->shared ? 0 : FAULT_FLAG_ORIG_PTE_VALID,
		.pmd = page->pmd,
		.orig_pte = page->pte,
	};

	return page->shared ? farmem_shmem_map(&vmf) : !(farmem_swapin_map(&vmf) & VM_FAULT_ERROR);
}

bool farmem_swapin_map_ahead(const struct farmem_far_page *page, struct folio *folio)
{
	/* Linux must not start a read of its own, or wait for somebody else's. */
	if (!folio_test_uptodate(folio) || !folio_test_swapcache(folio) ||
	    (page->shared && folio_test_writeback(folio)))
		return false;
	return page->vma ? map_as_read_fault(page) :
			   farmem_shmem_restore(page->file, page->address >> PAGE_SHIFT);
}

bool farmem_swapin_clear_young(const struct farmem_far_page *page)
{
	spinlock_t *ptl;
	pte_t *ptep = farmem_pte_lock(page->vma->vm_mm, page->pmd, page->address, &ptl);
	bool mapped;

	if (!ptep)
		return false;
	mapped = pte_present(ptep_get(ptep));
	if (mapped)
		farmem_clear_young(ptep);
	pte_unmap_unlock(ptep, ptl);
	return mapped;
}

/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of mm/ share, and what hooks/ may use. All of it is particular to Linux 6.12. */
#ifndef FARMEM_MM_INTERNAL_H
#define FARMEM_MM_INTERNAL_H

#include <linux/mempolicy.h>
#include <linux/pagemap.h>
#include <linux/writeback.h>

#include "mm/extent.h"
#include "mm/swapcore.h"
#include "mm/swapin.h"
#include "mm/symbols.h"

DEFINE_FREE(folio_put, struct folio *, if (_T) folio_put(_T))

/* Page tables */

/* These three take a NULL @pmd for one that maps nothing. */
static inline pte_t *farmem_pte_map(pmd_t *pmd, unsigned long address)
{
	return pmd ? kcall(__pte_offset_map)(pmd, address, NULL) : NULL;
}

static inline pte_t *farmem_pte_lock(struct mm_struct *mm, pmd_t *pmd, unsigned long address,
				     spinlock_t **ptl)
{
	return pmd ? kcall(__pte_offset_map_lock)(mm, pmd, address, ptl) : NULL;
}

static inline spinlock_t *farmem_huge_pmd_lock(pmd_t *pmd, struct vm_area_struct *vma)
{
	if (!pmd || !pmd_trans_huge(pmdp_get_lockless(pmd)))
		return NULL;
	return kcall(__pmd_trans_huge_lock)(pmd, vma);
}

static __always_inline bool farmem_pte_is_normal(pte_t pte)
{
	return !(native_pte_val(pte) & FARMEM_PAGE_ABNORMAL);
}

/* For a present PTE. The zero page is special; only in a file's mapping must the page be read. */
static __always_inline bool farmem_maps_anon(struct vm_area_struct *vma, pte_t pte)
{
	if (!farmem_pte_is_normal(pte))
		return false;
	return vma_is_anonymous(vma) || (pfn_valid(pte_pfn(pte)) && PageAnon(pte_page(pte)));
}

static inline bool farmem_maps_huge_anon(pmd_t pmd)
{
	return pmd_trans_huge(pmd) && pfn_valid(pmd_pfn(pmd)) && PageAnon(pmd_page(pmd));
}

/* For a present entry of any level, under its lock. As in Linux, no flush follows. */
static inline bool farmem_clear_young(void *entry)
{
	return test_bit(_PAGE_BIT_ACCESSED, entry) && test_and_clear_bit(_PAGE_BIT_ACCESSED, entry);
}

/* A guest's accesses show in a secondary MMU, KVM's page tables, and not in the process's. */
static inline bool farmem_secondary_young(struct mm_struct *mm, unsigned long address)
{
	return unlikely(mm_has_notifiers(mm)) && kcall(__mmu_notifier_test_young)(mm, address);
}

static inline bool farmem_secondary_clear_young(struct mm_struct *mm, unsigned long address,
						unsigned long size)
{
	return unlikely(mm_has_notifiers(mm)) &&
	       kcall(__mmu_notifier_clear_young)(mm, address, address + size);
}

/* Starts to tell the secondary MMUs that the PTEs in a range will be cleared. May sleep. */
static inline void farmem_invalidate_begin(struct mmu_notifier_range *range, struct mm_struct *mm,
					   unsigned long start, unsigned long end)
{
	mmu_notifier_range_init(range, MMU_NOTIFY_CLEAR, MMU_NOTIFIER_RANGE_BLOCKABLE, mm, start,
				end);
	if (mm_has_notifiers(mm))
		kcall(__mmu_notifier_invalidate_range_start)(range);
}

/* Under a VMA or anon_vma lock, so that no notifier can have been registered since the start. */
static inline void farmem_invalidate_end(struct mmu_notifier_range *range)
{
	if (mm_has_notifiers(range->mm))
		kcall(__mmu_notifier_invalidate_range_end)(range);
}

/* Statistics */

/* Whether two folios count in the same cgroup and node, so that one update can serve both. */
static inline bool farmem_same_lruvec(struct folio *a, struct folio *b)
{
	return a->memcg_data == b->memcg_data && folio_nid(a) == folio_nid(b);
}

/* @nr private pages of @mm have become swap entries, or the reverse if it is negative. */
static inline void farmem_mm_count_swapped(struct mm_struct *mm, int nr)
{
	percpu_counter_add(&mm->rss_stat[MM_ANONPAGES], -nr);
	percpu_counter_add(&mm->rss_stat[MM_SWAPENTS], nr);
	kcall(mm_trace_rss_stat)(mm, MM_ANONPAGES);
	kcall(mm_trace_rss_stat)(mm, MM_SWAPENTS);
}

/* Swap entries */

/* A bit for each swap type that is, or once was, one of the module's devices. */
extern unsigned long farmem_swap_types;

static inline bool farmem_entry_may_be_far(swp_entry_t entry)
{
	return READ_ONCE(farmem_swap_types) & BIT(swp_type(entry));
}

static inline swp_entry_t farmem_entry(struct farmem_swapdev *dev, u32 slot)
{
	return swp_entry(farmem_swapdev_type(dev), slot);
}

static inline swp_entry_t farmem_far_entry(const struct farmem_far_page *page)
{
	return swp_entry(page->type, page->slot);
}

static inline struct farmem_swapdev *farmem_swapdev_get_entry(swp_entry_t entry)
{
	return (struct farmem_swapdev *)kcall(get_swap_device)(entry);
}

/* For a locked folio in the swap cache, which keeps the device. */
static inline struct farmem_swapdev *farmem_folio_swapdev(struct folio *folio)
{
	return (struct farmem_swapdev *)farmem_swap_info(folio->swap);
}

/* For a locked frame. A poisoned page is not up to date either, but its far copy is stale. */
static inline bool farmem_read_failed(struct folio *folio)
{
	return !folio_test_uptodate(folio) && !folio_test_hwpoison(folio);
}

/* From any context, with a reference and no lock: the page must be written again. */
static inline void farmem_folio_distrust_copy(struct folio *folio)
{
	if (folio_test_anon(folio) && folio_test_swapcache(folio) &&
	    farmem_entry_may_be_far(folio->swap))
		folio_set_dirty(folio);
}

/* swapin.c */

bool farmem_frame_fits(struct folio *folio, const struct farmem_far_page *page, swp_entry_t entry);

/* shmem.c */

/* For a locked page in a file: fallocate() has allocated it, and may not have finished. */
static inline bool farmem_shmem_is_fallocating(struct folio *folio)
{
	return !folio_test_uptodate(folio) && READ_ONCE(folio->mapping->host->i_private);
}

swp_entry_t farmem_file_far_entry(struct address_space *mapping, pgoff_t index,
				  unsigned int *order);
swp_entry_t farmem_shmem_far_entry(struct vm_area_struct *vma, unsigned long address,
				   unsigned int *order);
int farmem_shmem_swap_in(struct inode *inode, pgoff_t index, struct folio **foliop,
			 enum sgp_type sgp, gfp_t gfp, farmem_shmem_faulter_t faulter,
			 vm_fault_t *fault_type);
void farmem_shmem_to_cache(struct folio *folio, swp_entry_t slot);
bool farmem_shmem_take_slot(struct folio *folio, swp_entry_t *slot);
bool farmem_shmem_holds_back(struct folio *folio);
bool farmem_shmem_map(struct vm_fault *vmf);
bool farmem_shmem_restore(struct inode *file, pgoff_t index);
bool farmem_shmem_has_policy(struct vm_area_struct *vma);

/* extent.c and shared.c */

static inline bool farmem_is_on_node(const struct farmem_reading *reading, unsigned long pfn)
{
	return reading->nid != NUMA_NO_NODE && pfn_to_nid(pfn) == reading->nid;
}

/* Sets the @nr bits from @place on, as far as they are set in @among. */
static inline void farmem_mark_pages(u64 *bitmap, const unsigned long *among, unsigned int place,
				     unsigned int nr)
{
	for (unsigned int end = place + nr; place < end; place = round_up(place + 1, 64))
		bitmap[place / 64] |=
			among[place / 64] & GENMASK_ULL(min(end - 1, place | 63) % 64, place % 64);
}

void farmem_read_table(struct farmem_reading *reading, struct vm_area_struct *vma, pmd_t *pmd,
		       unsigned long address, unsigned int place, unsigned int nr,
		       const unsigned long *shared);
bool farmem_shared_is_owned_elsewhere(const struct farmem_members *members,
				      struct vm_area_struct *vma);
bool farmem_shared_next(struct vm_area_struct *vma, unsigned long *address, unsigned long end);
void farmem_shared_read(struct farmem_reading *reading, struct vm_area_struct *vma,
			unsigned long start, unsigned long end);

/* thp.c */

bool farmem_vma_suits_thp(struct vm_area_struct *vma, unsigned long address);
struct folio *farmem_thp_in_ptes(pte_t *ptes);
bool farmem_thp_is_far(struct vm_area_struct *vma, unsigned long address, swp_entry_t first);
void farmem_thp_make_anon(struct folio *folio, struct vm_area_struct *vma, unsigned long address);

/* frames.c */

struct folio *farmem_frame_take_cached(int nid);
struct folio *farmem_frame_get(const struct farmem_far_page *page, bool thp, gfp_t gfp);
void farmem_frames_put(struct folio_batch *frames, bool recycle);

/* The other files */

bool farmem_unmap(struct farmem_swapdev *dev, struct folio **folios, unsigned int nr);
void farmem_lru_remove(struct folio **folios, unsigned int nr);
struct folio *farmem_home_alloc(const struct farmem_far_page *page, unsigned int order, gfp_t gfp);
void farmem_count_event(struct mem_cgroup *memcg, enum vm_event_item item, unsigned long count);
bool farmem_make_exclusive(struct folio *folio);
void farmem_soft_dirty_protect(struct vm_area_struct *vma, pmd_t *pmd, unsigned long start,
			       unsigned long end);

static inline void farmem_count_folio_event(struct folio *folio, enum vm_event_item item,
					    unsigned long count)
{
	guard(rcu)();
	farmem_count_event(folio_memcg(folio), item, count);
}

#endif

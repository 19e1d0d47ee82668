/* SPDX-License-Identifier: GPL-2.0 */
/* All that the module knows of how Linux 6.12 keeps swap slots and the swap cache. */
#ifndef FARMEM_SWAP_H
#define FARMEM_SWAP_H

#include <linux/mempolicy.h>
#include <linux/pagemap.h>

#include "hooks/mmu.h"

/* Devices and slots: slots.c */

/* The swap types that are, or once were, farmem devices. */
extern unsigned long farmem_swap_types;

static inline bool farmem_entry_may_be_far(swp_entry_t entry)
{
	return READ_ONCE(farmem_swap_types) & BIT(swp_type(entry));
}

static inline bool farmem_pte_is_far(pte_t pte)
{
	return is_swap_pte(pte) && farmem_entry_may_be_far(pte_to_swp_entry(pte));
}

/* Each holds off swapoff, and so keeps the disk, until put_swap_device(). */
static inline struct swap_info_struct *farmem_swap_get(swp_entry_t entry)
{
	return kcall(get_swap_device)(entry);
}

struct swap_info_struct *farmem_swap_get_type(unsigned int type);
struct swap_info_struct *farmem_swap_get_next(struct swap_info_struct *previous);

/* Every swap area, ours or not. The body holds it, and must put it to leave the loop early. */
#define farmem_for_each_swap(si) \
	for (struct swap_info_struct *si = NULL; (si = farmem_swap_get_next(si)) != NULL;)

/* swapoff has begun. */
static inline bool farmem_swap_is_leaving(struct swap_info_struct *si)
{
	return !(READ_ONCE(si->flags) & SWP_WRITEOK);
}

void farmem_swap_claim(struct swap_info_struct *si);
long farmem_swap_free_slots(struct swap_info_struct *si);
unsigned int farmem_slots_alloc(struct swap_info_struct *si, swp_entry_t *slots, unsigned int nr,
				bool dense);
swp_entry_t farmem_slots_alloc_huge(struct swap_info_struct *si);
bool farmem_slots_have_huge(struct swap_info_struct *si);
void farmem_slots_free_run(swp_entry_t first, long nr);
bool farmem_slot_charge(struct folio *folio, swp_entry_t slot);
void farmem_slot_put(struct folio *folio, swp_entry_t slot);
bool farmem_slots_await_discard(struct swap_info_struct *si, pgoff_t offset, unsigned int nr);
struct mem_cgroup *farmem_slot_owner(struct swap_info_struct *si, pgoff_t offset);

static inline bool farmem_slot_in_use(struct swap_info_struct *si, pgoff_t offset)
{
	return READ_ONCE(si->swap_map[offset]);
}

/* A page table or a file points at it, so it is more than a shadow copy or a freed slot. */
static inline bool farmem_slot_has_owner(struct swap_info_struct *si, pgoff_t offset)
{
	unsigned char count = READ_ONCE(si->swap_map[offset]) & ~SWAP_HAS_CACHE;

	return count && count != SWAP_MAP_BAD;
}

/* One page table or one file points at it, and no other. */
static inline bool farmem_slot_has_one_owner(struct swap_info_struct *si, pgoff_t offset)
{
	unsigned char count = READ_ONCE(si->swap_map[offset]) & ~SWAP_HAS_CACHE;

	return count == 1 || count == SWAP_MAP_SHMEM;
}

pgoff_t farmem_slot_next_used(struct swap_info_struct *si, pgoff_t previous);

/* May sleep. */
#define farmem_for_each_used_slot(si, offset) \
	for (pgoff_t offset = 0; (offset = farmem_slot_next_used(si, offset)) != 0;)

static inline bool farmem_slot_is_shmem(struct swap_info_struct *si, pgoff_t offset)
{
	return (READ_ONCE(si->swap_map[offset]) & ~SWAP_HAS_CACHE) == SWAP_MAP_SHMEM;
}

/* A hint: the slot's page is in the swap cache, or on its way in or out. */
static inline bool farmem_slot_is_cached(struct swap_info_struct *si, pgoff_t offset)
{
	return READ_ONCE(si->swap_map[offset]) & SWAP_HAS_CACHE;
}

/* The swap cache: swapcache.c */

struct folio *farmem_cache_lookup(swp_entry_t entry);
bool farmem_cache_add_victim(struct folio *folio, swp_entry_t slot);
bool farmem_cache_claim(struct folio *folio, struct mm_struct *mm, swp_entry_t entry, gfp_t gfp);
void farmem_cache_unclaim(struct folio *folio, swp_entry_t entry);
bool farmem_cache_insert(struct folio *folio, swp_entry_t entry, gfp_t gfp);
bool farmem_cache_fill_locally(struct swap_info_struct *si, struct folio *folio);
bool farmem_cache_fill_zeros(struct swap_info_struct *si, struct page *page);
bool farmem_cache_zswap_has(swp_entry_t first, unsigned int nr);
bool farmem_page_is_zero(struct page *page);
bool farmem_cache_store_locally(struct swap_info_struct *si, struct page *page);
bool farmem_cache_is_zero(struct swap_info_struct *si, struct page *page);
bool farmem_cache_remove(struct folio *folio, struct mem_cgroup *target);
void farmem_cache_forget(struct folio *folio);
void farmem_cache_forget_failed_read(swp_entry_t entry);
bool farmem_cache_free_slot(struct folio *folio);
struct folio *farmem_cache_get_shadow(struct swap_info_struct *si, pgoff_t offset);
vm_fault_t farmem_cache_await_write(struct folio *folio, struct vm_fault *vmf);
vm_fault_t farmem_cache_map(struct vm_fault *vmf);

static inline bool farmem_cache_add_frame(struct folio *folio, struct mm_struct *mm,
					  swp_entry_t entry, gfp_t gfp)
{
	return farmem_cache_claim(folio, mm, entry, gfp) && farmem_cache_insert(folio, entry, gfp);
}

/* For a locked frame. A poisoned page is not up to date either, but its far copy is stale. */
static inline bool farmem_cache_read_failed(struct folio *folio)
{
	return !folio_test_uptodate(folio) && !folio_test_hwpoison(folio);
}

/* Ends a failed read so that it leaves no trace. The cache's may be the last reference. */
static inline void farmem_cache_forget_frame(struct folio *folio)
{
	folio_get(folio);
	farmem_cache_forget(folio);
	folio_unlock(folio);
	folio_put(folio);
}

/* From any context, with a reference and no lock: the page must be written again. */
static inline void farmem_cache_distrust_copy(struct folio *folio)
{
	if (folio_test_anon(folio) && folio_test_swapcache(folio) &&
	    farmem_entry_may_be_far(folio->swap))
		folio_set_dirty(folio);
}

/* Stand-ins for inline functions that call unexported ones. */

static inline void farmem_count_event(struct mem_cgroup *memcg, enum vm_event_item item,
				      unsigned long count)
{
	unsigned long flags;

	local_irq_save(flags);
	__count_vm_events(item, count);
	if (memcg)
		kcall(__count_memcg_events)(memcg, item, count);
	local_irq_restore(flags);
}

/* Page cache that reclaim could take, as of the last flush of the statistics. */
static inline unsigned long farmem_cache_pages(struct mem_cgroup *memcg)
{
	return kcall(memcg_page_state)(memcg, NR_INACTIVE_FILE) +
	       kcall(memcg_page_state)(memcg, NR_ACTIVE_FILE);
}

/* Private and shared memory that is not locked, likewise. */
static inline unsigned long farmem_swap_backed_pages(struct mem_cgroup *memcg)
{
	return kcall(memcg_page_state)(memcg, NR_INACTIVE_ANON) +
	       kcall(memcg_page_state)(memcg, NR_ACTIVE_ANON);
}

/* Those on its LRU lists, as of the last flush of the statistics. */
static inline long farmem_node_pages(struct mem_cgroup *memcg, int nid)
{
	long pages = 0;

	for (enum lru_list lru = 0; lru < NR_LRU_LISTS; lru++)
		pages += kcall(lruvec_page_state)(&memcg->nodeinfo[nid]->lruvec, NR_LRU_BASE + lru);
	return pages;
}

static inline bool farmem_task_may_use(struct task_struct *task, int nid)
{
#ifdef CONFIG_CPUSETS
	if (!node_isset(nid, task->mems_allowed))
		return false;
#endif
	return node_state(nid, N_MEMORY);
}

/* Under the mmap lock: the program has asked for other nodes with mbind(). */
static inline bool farmem_vma_shuns(struct vm_area_struct *vma, int nid)
{
#ifdef CONFIG_NUMA
	return vma->vm_policy && !nodes_empty(vma->vm_policy->nodes) &&
	       !node_isset(nid, vma->vm_policy->nodes);
#else
	return false;
#endif
}

/* Under the mmap lock: a reference to the page that is mapped there, not marked as accessed. */
static inline struct page *farmem_peek_page(struct vm_area_struct *vma, unsigned long address)
{
	struct folio_walk walk;
	struct folio *folio = kcall(folio_walk_start)(&walk, vma, address, 0);

	if (!folio)
		return NULL;
	folio_get(folio);
	/* folio_walk_end(), for a VMA that is not hugetlb's. */
	spin_unlock(walk.ptl);
	if (walk.level == FW_LEVEL_PTE)
		pte_unmap(walk.ptep);
	return walk.page;
}

/* With a reference and no lock. Fails if anybody else has either. */
static inline bool farmem_split_huge_page(struct folio *folio)
{
	bool done;

	/* Our own CPU's batch may hold a reference. */
	kcall(lru_add_drain)();
	if (!folio_trylock(folio))
		return false;
	done = !folio_test_large(folio) ||
	       !kcall(split_huge_page_to_list_to_order)(&folio->page, NULL, 0);
	folio_unlock(folio);
	return done;
}

static inline bool farmem_may_not_swap(struct mem_cgroup *memcg)
{
	while (memcg && READ_ONCE(memcg->swap.max))
		memcg = parent_mem_cgroup(memcg);
	return memcg;
}

static inline bool farmem_memcg_within(struct mem_cgroup *memcg, struct mem_cgroup *root)
{
	return cgroup_is_descendant(memcg->css.cgroup, root->css.cgroup);
}

static inline void farmem_swapin_delay_start(void)
{
	if (current->delays)
		kcall(__delayacct_swapin_start)();
}

static inline void farmem_swapin_delay_end(void)
{
	if (current->delays)
		kcall(__delayacct_swapin_end)();
}

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the module needs of the kernel and the kernel does not export. The lists here hold for every
 * series, and those in a series' swap.h and memory.h for that series. mm/binding.h explains them.
 */
#ifndef FARMEM_MM_SYMBOLS_H
#define FARMEM_MM_SYMBOLS_H

#include <linux/blk-cgroup.h>
#include <linux/blkdev.h>
#include <linux/bpf.h>
#include <linux/btf.h>
#include <linux/cpuset.h>
#include <linux/memcontrol.h>
#include <linux/mempolicy.h>
#include <linux/migrate.h>
#include <linux/mm.h>
#include <linux/mmu_notifier.h>
#include <linux/oom.h>
#include <linux/pagewalk.h>
#include <linux/plist.h>
#include <linux/rmap.h>
#include <linux/sched/cputime.h>
#include <linux/shmem_fs.h>
#include <linux/swap.h>
#include <linux/swapops.h>
#include <linux/zswap.h>
#include <asm/insn.h>

/* This one does not include what it needs. */
#include <linux/delayacct.h>

#include "mm/binding.h"
#include "mm/compat/cgroup.h"
#include "mm/compat/damon.h"
#include "mm/compat/folio.h"
#include "mm/compat/folio_batch.h"
#include "mm/compat/pte.h"
#include "mm/compat/renamed.h"
#include "mm/compat/vma.h"

/* Some series declare these in no public header. */
void __put_anon_vma(struct anon_vma *anon_vma);
int __remove_mapping(struct address_space *mapping, struct folio *folio, bool reclaimed,
		     struct mem_cgroup *target_memcg);
int blkdev_uring_cmd(struct io_uring_cmd *cmd, unsigned int issue_flags);
int clear_refs_pte_range(pmd_t *pmd, unsigned long start, unsigned long end, struct mm_walk *walk);
vm_fault_t do_swap_page(struct vm_fault *vmf);
void flush_tlb_mm_range(struct mm_struct *mm, unsigned long start, unsigned long end,
			unsigned int stride_shift, bool freed_tables);
bool folio_isolate_lru(struct folio *folio);
void folio_putback_lru(struct folio *folio);
void free_unref_folios(struct folio_batch *folios);
void lru_add_drain(void);
pmd_t *mm_find_pmd(struct mm_struct *mm, unsigned long address);
unsigned long reclaim_pages(struct list_head *folio_list);
vm_fault_t shmem_fault(struct vm_fault *vmf);
int truncate_bdev_range(struct block_device *bdev, blk_mode_t mode, loff_t lstart, loff_t lend);
unsigned long try_to_free_mem_cgroup_pages(struct mem_cgroup *memcg, unsigned long nr_pages,
					   gfp_t gfp, unsigned int options, int *swappiness);
void try_to_unmap_flush(void);
void *workingset_eviction(struct folio *folio, struct mem_cgroup *target_memcg);
void workingset_refault(struct folio *folio, void *shadow);

#define FARMEM_COMMON_REDIRECTED(X)     \
	X(blkdev_uring_cmd)             \
	X(clear_refs_pte_range)         \
	X(do_huge_pmd_anonymous_page)   \
	X(do_huge_pmd_wp_page)          \
	X(do_swap_page)                 \
	X(get_user_pages_fast)          \
	X(get_user_pages_fast_only)     \
	X(mem_cgroup_get_nr_swap_pages) \
	X(mem_cgroup_swap_full)         \
	X(shmem_fault)                  \
	X(si_swapinfo)                  \
	X(truncate_bdev_range)          \
	X(try_to_free_mem_cgroup_pages)

#define FARMEM_COMMON_WATCHED(X)   \
	X(folio_move_anon_rmap)    \
	X(page_counter_try_charge) \
	X(unpin_user_folio)        \
	X(unpin_user_page)         \
	X(unpin_user_pages)

#define FARMEM_COMMON_CALLED(X)                          \
	X(__cgroup_account_cputime)                      \
	X(__cgroup_account_cputime_field)                \
	X(__delayacct_swapin_end)                        \
	X(__delayacct_swapin_start)                      \
	X(__folio_lock_or_retry)                         \
	X(__get_vma_policy)                              \
	X(__mem_cgroup_uncharge_folios)                  \
	X(__mmu_notifier_arch_invalidate_secondary_tlbs) \
	X(__mmu_notifier_clear_flush_young)              \
	X(__mmu_notifier_clear_young)                    \
	X(__mmu_notifier_invalidate_range_end)           \
	X(__mmu_notifier_invalidate_range_start)         \
	X(__mmu_notifier_test_young)                     \
	X(__mpol_put)                                    \
	X(__pmd_trans_huge_lock)                         \
	X(__put_anon_vma)                                \
	X(__remove_mapping)                              \
	X(__split_huge_pmd)                              \
	X(blkcg_schedule_throttle)                       \
	X(bpf_map_get)                                   \
	X(cgroup_e_css)                                  \
	X(css_tryget_online_from_dir)                    \
	X(find_lock_task_mm)                             \
	X(finish_fault)                                  \
	X(flush_tlb_mm_range)                            \
	X(folio_add_anon_rmap_pmd)                       \
	X(folio_add_anon_rmap_ptes)                      \
	X(folio_add_new_anon_rmap)                       \
	X(folio_alloc_mpol_noprof)                       \
	X(folio_free_swap)                               \
	X(folio_isolate_lru)                             \
	X(folio_lock_anon_vma_read)                      \
	X(folio_lruvec_lock_irq)                         \
	X(folio_putback_lru)                             \
	X(folio_remove_rmap_pmd)                         \
	X(folio_remove_rmap_ptes)                        \
	X(folio_walk_start)                              \
	X(free_unref_folios)                             \
	X(get_swap_device)                               \
	X(insn_decode)                                   \
	X(lock_vma_under_rcu)                            \
	X(lru_add_drain)                                 \
	X(lru_add_drain_all)                             \
	X(lruvec_page_state)                             \
	X(mem_cgroup_flush_stats)                        \
	X(mem_cgroup_iter)                               \
	X(mem_cgroup_scan_tasks)                         \
	X(mem_cgroup_update_lru_size)                    \
	X(memcg_page_state)                              \
	X(migrate_pages)                                 \
	X(mm_find_pmd)                                   \
	X(mm_trace_rss_stat)                             \
	X(mpol_shared_policy_lookup)                     \
	X(page_vma_mapped_walk)                          \
	X(pgtable_trans_huge_deposit)                    \
	X(plist_del)                                     \
	X(pmdp_collapse_flush)                           \
	X(reclaim_pages)                                 \
	X(remove_migration_ptes)                         \
	X(rmap_walk)                                     \
	X(task_sched_runtime)                            \
	X(try_to_migrate)                                \
	X(try_to_unmap)                                  \
	X(try_to_unmap_flush)                            \
	X(vma_thp_gfp_mask)                              \
	X(walk_page_range)                               \
	X(workingset_eviction)                           \
	X(workingset_refault)                            \
	X(zswap_invalidate)                              \
	X(zswap_never_enabled)

#define FARMEM_COMMON_DATA(X)                             \
	X(struct cgroup_subsys, cpuset_cgrp_subsys)       \
	X(struct mm_struct, init_mm)                      \
	X(spinlock_t, mmlist_lock)                        \
	X(struct list_head, shmem_swaplist)               \
	X(spinlock_t, swap_avail_lock)                    \
	X(struct swap_info_struct *, swap_info)           \
	X(void(struct xa_node *), workingset_update_node) \
	X(struct xarray *, zswap_trees)

#define FARMEM_COMMON_CHECKS(X)                            \
	X(OFFSET, cpuset, css, struct cgroup_subsys_state) \
	X(OFFSET, cpuset, effective_mems, nodemask_t)

FARMEM_DECLARE(COMMON)

/* SWAPFILE_CLUSTER, which is private to Linux's mm/. */
#define FARMEM_CLUSTER_SLOTS (IS_ENABLED(CONFIG_THP_SWAP) ? 512U : 256U)

/* Kbuild points these to the folder of the kernel's series. */
#include "memory.h"
#include "swap.h"

#define FARMEM_ALL(list, X) FARMEM_COMMON_##list(X) FARMEM_MEMORY_##list(X) FARMEM_SWAP_##list(X)

#endif

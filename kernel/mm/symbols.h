/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The kernel functions that the module needs and that are not exported. They
 * are bound at load as static calls, which are direct and so need no ENDBR.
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
#include <linux/pagevec.h>
#include <linux/pagewalk.h>
#include <linux/plist.h>
#include <linux/rmap.h>
#include <linux/sched/cputime.h>
#include <linux/shmem_fs.h>
#include <linux/static_call.h>
#include <linux/swap.h>
#include <linux/swap_cgroup.h>
#include <linux/swapops.h>
#include <linux/version.h>
#include <linux/zswap.h>
#include <asm/insn.h>

/* This one does not include what it needs. */
#include <linux/delayacct.h>

#if LINUX_VERSION_MAJOR != 6 || LINUX_VERSION_PATCHLEVEL != 12 || !defined(CONFIG_X86_64)
#error "farmem needs the headers of Linux 6.12 for x86-64"
#endif

/* Hidden from modules. Each is checked against the running kernel's BTF. */
int __remove_mapping(struct address_space *mapping, struct folio *folio, bool reclaimed,
		     struct mem_cgroup *target_memcg);
int add_to_swap_cache(struct folio *folio, swp_entry_t entry, gfp_t gfp, void **shadowp);
int clear_refs_pte_range(pmd_t *pmd, unsigned long start, unsigned long end, struct mm_walk *walk);
u64 cpu_cfs_period_read_u64(struct cgroup_subsys_state *css, struct cftype *cft);
s64 cpu_cfs_quota_read_s64(struct cgroup_subsys_state *css, struct cftype *cft);
void delete_from_swap_cache(struct folio *folio);
vm_fault_t do_swap_page(struct vm_fault *vmf);
void drain_local_stock(struct work_struct *unused);
void flush_tlb_mm_range(struct mm_struct *mm, unsigned long start, unsigned long end,
			unsigned int stride_shift, bool freed_tables);
bool folio_isolate_lru(struct folio *folio);
void folio_putback_lru(struct folio *folio);
void free_unref_folios(struct folio_batch *folios);
pmd_t *mm_find_pmd(struct mm_struct *mm, unsigned long address);
unsigned long reclaim_pages(struct list_head *folio_list);
vm_fault_t shmem_fault(struct vm_fault *vmf);
int shmem_swapin_folio(struct inode *inode, pgoff_t index, struct folio **foliop, enum sgp_type sgp,
		       gfp_t gfp, struct vm_area_struct *vma, vm_fault_t *fault_type);
int shmem_writepage(struct page *page, struct writeback_control *wbc);
int swap_writepage(struct page *page, struct writeback_control *wbc);
int truncate_bdev_range(struct block_device *bdev, blk_mode_t mode, loff_t lstart, loff_t lend);
void try_to_unmap_flush(void);

/* Redirected to the module; kcall() reaches the original. */
#define FARMEM_REDIRECTED(X)            \
	X(clear_refs_pte_range)         \
	X(do_huge_pmd_anonymous_page)   \
	X(do_swap_page)                 \
	X(folio_alloc_swap)             \
	X(get_user_pages_fast)          \
	X(get_user_pages_fast_only)     \
	X(mem_cgroup_get_nr_swap_pages) \
	X(mem_cgroup_handle_over_high)  \
	X(mem_cgroup_swap_full)         \
	X(shmem_fault)                  \
	X(shmem_swapin_folio)           \
	X(shmem_writepage)              \
	X(si_swapinfo)                  \
	X(swap_writepage)               \
	X(truncate_bdev_range)          \
	X(try_to_free_mem_cgroup_pages)

#define FARMEM_CALLED(X)                                 \
	X(__cgroup_account_cputime)                      \
	X(__cgroup_account_cputime_field)                \
	X(__count_memcg_events)                          \
	X(__delayacct_swapin_end)                        \
	X(__delayacct_swapin_start)                      \
	X(__folio_lock_or_retry)                         \
	X(__get_vma_policy)                              \
	X(__mem_cgroup_try_charge_swap)                  \
	X(__mem_cgroup_uncharge_folios)                  \
	X(__mmu_notifier_arch_invalidate_secondary_tlbs) \
	X(__mmu_notifier_clear_flush_young)              \
	X(__mmu_notifier_clear_young)                    \
	X(__mmu_notifier_invalidate_range_end)           \
	X(__mmu_notifier_invalidate_range_start)         \
	X(__mmu_notifier_test_young)                     \
	X(__mod_lruvec_state)                            \
	X(__mpol_put)                                    \
	X(__pmd_trans_huge_lock)                         \
	X(__pte_offset_map)                              \
	X(__pte_offset_map_lock)                         \
	X(__put_anon_vma)                                \
	X(__remove_mapping)                              \
	X(__split_huge_pmd)                              \
	X(add_to_swap_cache)                             \
	X(blk_cgroup_congested)                          \
	X(blkcg_schedule_throttle)                       \
	X(bpf_map_get)                                   \
	X(cgroup_e_css)                                  \
	X(cgroup_rstat_flush)                            \
	X(cpu_cfs_period_read_u64)                       \
	X(cpu_cfs_quota_read_s64)                        \
	X(cpuset_cpu_is_isolated)                        \
	X(cpuset_mems_allowed)                           \
	X(css_tryget_online_from_dir)                    \
	X(delete_from_swap_cache)                        \
	X(drain_local_stock)                             \
	X(find_lock_task_mm)                             \
	X(finish_fault)                                  \
	X(flush_tlb_mm_range)                            \
	X(folio_add_anon_rmap_pmd)                       \
	X(folio_add_anon_rmap_ptes)                      \
	X(folio_add_new_anon_rmap)                       \
	X(folio_alloc_mpol_noprof)                       \
	X(folio_free_swap)                               \
	X(folio_get_anon_vma)                            \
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
	X(lookup_swap_cgroup_id)                         \
	X(lru_add_drain)                                 \
	X(lru_add_drain_all)                             \
	X(lruvec_page_state)                             \
	X(mem_cgroup_flush_stats)                        \
	X(mem_cgroup_from_id)                            \
	X(mem_cgroup_iter)                               \
	X(mem_cgroup_scan_tasks)                         \
	X(mem_cgroup_swapin_charge_folio)                \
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
	X(put_swap_folio)                                \
	X(reclaim_pages)                                 \
	X(remove_migration_ptes)                         \
	X(rmap_walk)                                     \
	X(split_huge_page_to_list_to_order)              \
	X(swapcache_free_entries)                        \
	X(swapcache_prepare)                             \
	X(swp_swap_info)                                 \
	X(task_sched_runtime)                            \
	X(try_to_migrate)                                \
	X(try_to_unmap)                                  \
	X(try_to_unmap_flush)                            \
	X(vma_interval_tree_iter_first)                  \
	X(vma_interval_tree_iter_next)                   \
	X(vma_thp_gfp_mask)                              \
	X(walk_page_range)                               \
	X(workingset_eviction)                           \
	X(workingset_refault)                            \
	X(zswap_invalidate)                              \
	X(zswap_load)                                    \
	X(zswap_never_enabled)

#define FARMEM_FUNCTIONS(X) FARMEM_REDIRECTED(X) FARMEM_CALLED(X)

/* Bound first, since the check of the others is made with them. */
#define FARMEM_BTF_FUNCTIONS(X)  \
	X(bpf_find_btf_id)       \
	X(btf_find_by_name_kind) \
	X(btf_name_by_offset)    \
	X(btf_put)               \
	X(btf_type_skip_modifiers)

#define FARMEM_DEFINE_CALL(f) DEFINE_STATIC_CALL_NULL(farmem_##f, f);
#define FARMEM_DECLARE_CALL(f) DECLARE_STATIC_CALL(farmem_##f, f);
FARMEM_FUNCTIONS(FARMEM_DECLARE_CALL)
FARMEM_BTF_FUNCTIONS(FARMEM_DECLARE_CALL)

#define kcall(f) static_call(farmem_##f)

/* Variables and a callback that are not exported, and the place of a field that no header has. */
struct farmem_kernel_data {
	struct address_space **swapper_spaces;
	struct plist_head **swap_avail_heads;
	spinlock_t *swap_avail_lock;
	struct xarray **zswap_trees;
	struct mm_struct *init_mm;
	spinlock_t *mmlist_lock;
	xa_update_node_t workingset_update_node;
	struct list_head *shmem_swaplist;
	struct mutex *shmem_swaplist_mutex;
	struct cgroup_subsys *cpuset_cgrp_subsys;
	size_t effective_mems; /* its offset in struct cpuset */
};

extern struct farmem_kernel_data farmem_kernel;

unsigned long farmem_symbol(const char *name);
int farmem_prototypes_check(void);
int farmem_field_find(const char *structure, const char *field, size_t size, size_t *offset);

#endif

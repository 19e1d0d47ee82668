/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Unexported functions that have changed their names, and little else. The module calls each by the
 * name that it has in Linux 6.12.
 */
#ifndef FARMEM_MM_COMPAT_RENAMED_H
#define FARMEM_MM_COMPAT_RENAMED_H

#include <linux/blk-cgroup.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>

#ifdef FARMEM_HAS_INLINE_CONGESTED
#define blk_cgroup_congested __blk_cgroup_congested
#endif

#ifdef FARMEM_HAS_INLINE_OVER_HIGH
#define mem_cgroup_handle_over_high __mem_cgroup_handle_over_high
#endif

#ifdef FARMEM_HAS_INLINE_PTE_OFFSET_MAP
#define __pte_offset_map ___pte_offset_map
#endif

#ifdef FARMEM_HAS_INLINE_SPLIT_HUGE_PAGE
#define split_huge_page_to_list_to_order __split_huge_page_to_list_to_order
#endif

#ifndef FARMEM_HAS_INLINE_PTE_OFFSET_MAP_LOCK
#define __pte_offset_map_lock pte_offset_map_lock
#endif

#ifdef FARMEM_HAS_MEMCG_PRIVATE_ID
#define mem_cgroup_from_id mem_cgroup_from_private_id
#endif

/* These lost their underscores as they became safe with interrupts on. The last is exported. */
#ifndef FARMEM_HAS_IRQS_OFF_MEMCG_EVENTS
#define __count_memcg_events count_memcg_events
#endif

#ifndef FARMEM_HAS_IRQS_OFF_LRUVEC_STATS
#define __mod_lruvec_state mod_lruvec_state
#define __lruvec_stat_mod_folio lruvec_stat_mod_folio
#endif

/* These two have other arguments as well. mm/compat/cgroup.h and mm/compat/vma.h call them. */
#ifdef FARMEM_HAS_CSS_RSTAT_FLUSH
#define cgroup_rstat_flush css_rstat_flush
#endif

#ifdef FARMEM_HAS_MAPPING_RMAP_TREE
#define vma_interval_tree_iter_first mapping_rmap_tree_iter_first
#define vma_interval_tree_iter_next mapping_rmap_tree_iter_next
#endif

/* In a list of symbols, X() itself would take the old name as it stands. */
#define FARMEM_RENAMED(X, function) X(function)

#define FARMEM_RENAMED_REDIRECTED(X) FARMEM_RENAMED(X, mem_cgroup_handle_over_high)

#define FARMEM_RENAMED_CALLED(X)                            \
	FARMEM_RENAMED(X, __count_memcg_events)             \
	FARMEM_RENAMED(X, __mod_lruvec_state)               \
	FARMEM_RENAMED(X, __pte_offset_map)                 \
	FARMEM_RENAMED(X, __pte_offset_map_lock)            \
	FARMEM_RENAMED(X, blk_cgroup_congested)             \
	FARMEM_RENAMED(X, cgroup_rstat_flush)               \
	FARMEM_RENAMED(X, mem_cgroup_from_id)               \
	FARMEM_RENAMED(X, split_huge_page_to_list_to_order) \
	FARMEM_RENAMED(X, vma_interval_tree_iter_first)     \
	FARMEM_RENAMED(X, vma_interval_tree_iter_next)

#endif

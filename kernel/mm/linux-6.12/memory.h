/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the memory management, other than swap, of Linux 6.12. */
#ifndef FARMEM_MM_LINUX_6_12_MEMORY_H
#define FARMEM_MM_LINUX_6_12_MEMORY_H

void drain_local_stock(struct work_struct *unused);

#define FARMEM_MEMORY_REDIRECTED(X) X(mem_cgroup_handle_over_high)

#define FARMEM_MEMORY_WATCHED(X)

#define FARMEM_MEMORY_CALLED(X)             \
	X(__count_memcg_events)             \
	X(__mod_lruvec_state)               \
	X(__pte_offset_map)                 \
	X(__pte_offset_map_lock)            \
	X(cgroup_rstat_flush)               \
	X(cpuset_cpu_is_isolated)           \
	X(drain_local_stock)                \
	X(folio_get_anon_vma)               \
	X(mem_cgroup_from_id)               \
	X(split_huge_page_to_list_to_order) \
	X(vma_interval_tree_iter_first)     \
	X(vma_interval_tree_iter_next)

#define FARMEM_MEMORY_DATA(X)

#define FARMEM_MEMORY_CHECKS(X)

FARMEM_DECLARE(MEMORY)

#endif

/* SPDX-License-Identifier: GPL-2.0 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM farmem

#if !defined(FARMEM_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define FARMEM_TRACE_H

#include <linux/tracepoint.h>

#include "mm/memcg.h"

/* clang-format off */

/* A fault on a far page, in the faulting thread. @flags are FARMEM_FAULT_*. */
TRACE_EVENT(farmem_fault,
	TP_PROTO(struct mem_cgroup *memcg, unsigned long address, u32 flags),
	TP_ARGS(memcg, address, flags),
	TP_STRUCT__entry(
		__field(u64, cgroup_id)
		__field(u64, address)
		__field(u32, flags)
	),
	TP_fast_assign(
		__entry->cgroup_id = farmem_memcg_id(memcg);
		__entry->address = address;
		__entry->flags = flags;
	),
	TP_printk("cgroup_id=%llu address=%#llx flags=%#x",
		  __entry->cgroup_id, __entry->address, __entry->flags)
);

/* @pages were unmapped; @dirty of them are about to be written, behind @ahead other batches. */
TRACE_EVENT(farmem_batch,
	TP_PROTO(struct mem_cgroup *memcg, u32 pages, u32 dirty, u32 ahead),
	TP_ARGS(memcg, pages, dirty, ahead),
	TP_STRUCT__entry(
		__field(u64, cgroup_id)
		__field(u32, pages)
		__field(u32, dirty)
		__field(u32, ahead)
	),
	TP_fast_assign(
		__entry->cgroup_id = farmem_memcg_id(memcg);
		__entry->pages = pages;
		__entry->dirty = dirty;
		__entry->ahead = ahead;
	),
	TP_printk("cgroup_id=%llu pages=%u dirty=%u ahead=%u",
		  __entry->cgroup_id, __entry->pages, __entry->dirty, __entry->ahead)
);

/* clang-format on */

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH core
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>

/* SPDX-License-Identifier: GPL-2.0 */
/* Linux bills CPU time and I/O to the running task. These calls bill them to a cgroup instead. */
#ifndef FARMEM_MM_BILLS_H
#define FARMEM_MM_BILLS_H

#include <linux/blk_types.h>
#include <linux/memcontrol.h>

/* A CPU limit is in thousandths of one CPU. */
#define FARMEM_ONE_CPU 1000U
#define FARMEM_NO_CPU_LIMIT UINT_MAX

/**
 * farmem_task_cpu_time() - read the CPU time that the current thread has used
 *
 * Context: Process context. Takes the run queue's lock.
 * Return: Nanoseconds since the thread began.
 */
u64 farmem_task_cpu_time(void);

/**
 * farmem_memcg_bill_cpu() - add system time to a cgroup's cpu.stat
 * @memcg: the cgroup
 * @ns: the time, of which cpu.max takes no notice
 *
 * Context: Any context.
 */
void farmem_memcg_bill_cpu(struct mem_cgroup *memcg, u64 ns);

/**
 * farmem_memcg_cpu_usage() - read the usage in a cgroup's cpu.stat
 * @memcg: the cgroup, with its descendants
 *
 * Context: May sleep. Flushes the cgroup's statistics, which takes a global lock for each CPU.
 * Return: Nanoseconds since the cgroup began.
 */
u64 farmem_memcg_cpu_usage(struct mem_cgroup *memcg);

/**
 * farmem_memcg_cpu_limit() - read a cgroup's own cpu.max
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: The limit, or FARMEM_NO_CPU_LIMIT.
 */
unsigned int farmem_memcg_cpu_limit(struct mem_cgroup *memcg);

/**
 * farmem_io_is_billed() - test whether the io controller is on below the root
 *
 * Context: Any context.
 * Return: True if a cgroup's requests show in an io.stat, and may be held back by its limits.
 */
bool farmem_io_is_billed(void);

/**
 * farmem_bio_bill() - choose the cgroup that pays for a request of swap I/O
 * @bio: the request, which has its device and has not been submitted
 * @folio: its first folio; all the others are of the same cgroup
 *
 * As in Linux, the page's cgroup pays for a write, and the thread that asks pays for a read. The
 * page's cgroup pays for a worker's read too.
 *
 * Context: In the thread that submits @bio. @folio is locked or under writeback.
 */
void farmem_bio_bill(struct bio *bio, struct folio *folio);

/**
 * farmem_io_collect_debt() - have the current thread wait off its cgroup's debt to io.cost
 * @bdev: a device that the cgroup's pages are written to
 *
 * Linux does this as a thread allocates, but only for the swap devices on its own lists. The wait
 * comes on the way back to user space.
 *
 * Context: Process context. Does not sleep.
 */
void farmem_io_collect_debt(struct block_device *bdev);

#endif

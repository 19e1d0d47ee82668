/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_RECLAIM_H
#define FARMEM_RECLAIM_H

#include "mm/swapout.h"

struct farmem_attachment;
struct farmem_balance;

/**
 * farmem_may_wait_for_evictors() - test whether the current thread may wait as it charges memory
 * @gfp: the flags of the charge
 *
 * Context: Process context.
 * Return: False inside a file system or a driver, where it may hold what an evictor needs.
 */
bool farmem_may_wait_for_evictors(gfp_t gfp);

/**
 * farmem_reclaim_falls_to() - test whether an attachment is to give up its pages for a limit
 * @att: the attachment
 * @target: the cgroup that has the limit: @att's own, or one above or below it
 *
 * A small attachment should not pay for its neighbours. Linux's reclaim takes from all of them.
 *
 * Context: Any context.
 * Return: True unless @target is above @att, whose unprotected pages are at most 1/8 of its usage.
 */
bool farmem_reclaim_falls_to(struct farmem_attachment *att, struct mem_cgroup *target);

/**
 * farmem_reclaim() - have the evictors do a cgroup's reclaim in place of Linux
 * @memcg: the cgroup whose limit was met, attached or not
 * @pages: how many Linux wants freed
 * @gfp: the flags of the charge
 * @proactive: whether this is for memory.reclaim
 *
 * Context: The redirect of try_to_free_mem_cgroup_pages(). Sleeps killably, but only if the caller
 * may do I/O and enter file systems.
 * Return: The pages freed; 1 after a pause during an outage, so that the charge tries again; or 0
 * to have the caller run Linux's reclaim.
 */
unsigned long farmem_reclaim(struct mem_cgroup *memcg, unsigned long pages, gfp_t gfp,
			     bool proactive);

/**
 * farmem_reclaim_assign_slot() - find a swap slot for a folio that Linux is reclaiming
 * @folio: the folio
 * @request: the request for @folio, whose entry stays 0 if it gets no slot
 *
 * An attached cgroup swaps to its own tiers, or overflows. Other cgroups never use a farmem device.
 *
 * Context: The redirect of folio_alloc_swap(), with @folio locked. May sleep.
 */
void farmem_reclaim_assign_slot(struct folio *folio, struct farmem_slot_request *request);

/**
 * farmem_reclaim_free_slots() - count the swap slots that a cgroup could use
 * @memcg: the cgroup, attached or not, which the caller keeps alive
 *
 * Context: Does not sleep. May be called under RCU.
 * Return: The free slots on the devices that @memcg may use, capped by its swap limit.
 */
long farmem_reclaim_free_slots(struct mem_cgroup *memcg);

/**
 * farmem_reclaim_spares_fallocation() - test whether to skip a page that fallocate() is adding
 * @folio: a tmpfs folio that reclaim wants to write
 *
 * Context: The redirect of shmem_writepage(), with @folio locked. Does not sleep.
 * Return: True if the caller is a workqueue worker and @folio belongs to an attachment.
 */
bool farmem_reclaim_spares_fallocation(struct folio *folio);

/**
 * farmem_reclaim_by_kernel() - run Linux's reclaim, and credit the waiters with the result
 * @att: the attachment
 * @target: the cgroup to reclaim from
 * @pages: how many to free
 * @may_swap: whether anonymous and shared memory may go, as well as page cache
 *
 * Context: An evictor, without the walk lock. Sleeps.
 * Return: True if any page was freed.
 */
bool farmem_reclaim_by_kernel(struct farmem_attachment *att, struct mem_cgroup *target,
			      unsigned long pages, bool may_swap);

/**
 * farmem_reclaim_balance() - run Linux's reclaim if it suits the cgroup better than the hand
 * @att: the attachment
 * @balance: the calling evictor's last decision, which is renewed every 50 ms
 * @target: the cgroup to reclaim from
 * @pages: how many to free
 *
 * Context: An evictor, without the walk lock. Sleeps.
 * Return: True if Linux freed any page, or false if it is the hand's turn.
 */
bool farmem_reclaim_balance(struct farmem_attachment *att, struct farmem_balance *balance,
			    struct mem_cgroup *target, unsigned long pages);

#endif

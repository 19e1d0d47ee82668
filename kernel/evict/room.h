/* SPDX-License-Identifier: GPL-2.0 */
/* Keeping those who bring pages in, or allocate them, within the limits. */
#ifndef FARMEM_ROOM_H
#define FARMEM_ROOM_H

#include "core/budget.h"

/* What room is wanted for. The waits of the first two count as stalls. */
enum farmem_room_user {
	FARMEM_ROOM_FAULT, /* on a far page */
	FARMEM_ROOM_ALLOCATION, /* under farmem's own limit; Linux sees to the others */
	FARMEM_ROOM_PREFETCH,
	FARMEM_ROOM_PROMOTION, /* needs no charge, and leaves faults half of the headroom */
};

/* Room for a huge page that has not been charged yet, which no other thread is to take. */
struct farmem_claim {
	atomic_long_t pages;
};

/**
 * farmem_check_room() - measure the room for a process, and start an evictor if headroom is lacking
 * @att: the attachment
 * @mm: the process's address space
 *
 * Context: Does not sleep. Cheap enough for the fault path.
 * Return: The room of farmem_margin(), which is negative if the process is over a limit.
 */
long farmem_check_room(struct farmem_attachment *att, struct mm_struct *mm);

/**
 * farmem_affords_shadows() - test whether a process's pages may have shadow frames
 * @att: the attachment
 * @mm: the process's address space
 *
 * If such a page is written while somebody holds it, Linux charges the writer for a copy before it
 * frees the page. At memory.max that would evict another page, or call the OOM killer.
 *
 * Context: Does not sleep.
 * Return: False if memory.high or memory.max leaves no room for another batch of charges.
 */
bool farmem_affords_shadows(struct farmem_attachment *att, struct mm_struct *mm);

/**
 * farmem_wait_for_room() - wait until some pages of a process fit under the limits
 * @att: the attachment
 * @mm: the process's address space
 * @pages: how many the caller is about to bring in
 * @user: what they are for
 *
 * A cgroup that is far over a limit must go on working as it shrinks. So a caller never waits for
 * more than twice @pages to leave, and a promotion then gives up.
 *
 * Context: May sleep, as farmem_evictors_wait() does. A fault's lock may be held.
 * Return: True if there was room, or if the evictors freed as much as the caller waited for.
 */
bool farmem_wait_for_room(struct farmem_attachment *att, struct mm_struct *mm, long pages,
			  enum farmem_room_user user);

/**
 * farmem_claim_thp_room() - farmem_wait_for_room() for a huge page, and keep that room
 * @att: the attachment
 * @mm: the process's address space
 * @user: what it is for; a prefetch gives up if the cgroup is over a limit already
 * @may_wait: false if the caller's locks may be holding up the evictors
 *
 * Context: May sleep, as farmem_evictors_wait() does. A fault's lock may be held.
 * Return: The claim, which may outlive @att, or NULL if there is no room.
 */
struct farmem_claim *farmem_claim_thp_room(struct farmem_attachment *att, struct mm_struct *mm,
					   enum farmem_room_user user, bool may_wait);

/**
 * farmem_claim_end() - end a claim, once its huge page has been charged or given up
 * @claim: the claim, or NULL
 *
 * Context: Any context.
 */
void farmem_claim_end(struct farmem_claim *claim);

DEFINE_FREE(farmem_claim, struct farmem_claim *, farmem_claim_end(_T))

/**
 * farmem_note_charge() - start an evictor if a charge of the current thread eats into the headroom
 * @memcg: the thread's cgroup, attached or not
 * @pages: how many are about to be charged
 *
 * Context: Under RCU, in a thread that may hold any lock.
 * Return: True if the thread is to call farmem_wait_after_charge() as soon as it can sleep.
 */
bool farmem_note_charge(struct mem_cgroup *memcg, long pages);

/**
 * farmem_wait_after_charge() - have the current thread wait while it has overdrawn the budget
 * @pages: how many it has charged since it last waited
 * @may_sleep: whether it holds nothing that an evictor needs
 *
 * Context: A thread with an address space. Sleeps if @may_sleep.
 * Return: False if it must wait but may not, and so is to call again later.
 */
bool farmem_wait_after_charge(long pages, bool may_sleep);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* Keeping those who bring pages in, or allocate them, within the limits. */
#ifndef FARMEM_ROOM_H
#define FARMEM_ROOM_H

#include "core/budget.h"

/* What room is wanted for. */
enum farmem_room_user {
	FARMEM_ROOM_FAULT, /* on a far page */
	FARMEM_ROOM_ALLOCATION, /* of a huge page, under farmem's own limit; Linux sees to the others */
	FARMEM_ROOM_PREFETCH,
	/* These two give up if the cgroup is over a limit already. */
	FARMEM_ROOM_THP_PREFETCH,
	FARMEM_ROOM_PROMOTION, /* needs no charge, and leaves faults half of the headroom */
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
 * farmem_wait_for_room() - wait until some pages of a process fit under the limits
 * @att: the attachment
 * @mm: the process's address space
 * @pages: how many the caller is about to bring in
 * @user: what they are for
 *
 * A cgroup that is far over a limit must go on working as it shrinks. So a caller never waits for
 * more than twice @pages to leave. The wait of a fault or an allocation counts as a stall.
 *
 * Context: May sleep, as farmem_evictors_wait() does. A fault's lock may be held.
 * Return: True if there was room, or if the evictors freed as much as the caller waited for.
 */
bool farmem_wait_for_room(struct farmem_attachment *att, struct mm_struct *mm, long pages,
			  enum farmem_room_user user);

/**
 * farmem_wait_in_fault() - farmem_wait_for_room() for a fault, unless that holds up the evictors
 * @att: the attachment
 * @vmf: the fault
 * @pages: how many it is about to bring in
 * @user: FARMEM_ROOM_FAULT or FARMEM_ROOM_ALLOCATION
 *
 * Context: Under the fault's lock. May sleep.
 * Return: The same.
 */
bool farmem_wait_in_fault(struct farmem_attachment *att, struct vm_fault *vmf, long pages,
			  enum farmem_room_user user);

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

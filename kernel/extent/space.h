/* SPDX-License-Identifier: GPL-2.0 */
/* The processes of an attachment, and the hints of any process. */
#ifndef FARMEM_SPACE_H
#define FARMEM_SPACE_H

#include <linux/workqueue.h>

#include "extent/record.h"
#include "mm/swapin.h"

/* An address space in an attachment. Found under RCU. */
struct farmem_space {
	struct mm_struct *mm; /* mmgrab() */
	u32 pid;
	refcount_t refs;
	atomic_t walks; /* that hold its mmap lock */
	struct farmem_records records;
	struct rcu_work free;
};

/**
 * farmem_space_of() - find a process's space
 * @att: the attachment
 * @mm: the address space
 *
 * Context: Under RCU.
 * Return: The space, without a reference, or NULL.
 */
struct farmem_space *farmem_space_of(struct farmem_attachment *att, struct mm_struct *mm);

/**
 * farmem_space_find_member() - farmem_space_of(), as the callback of struct farmem_members
 * @att: the attachment
 * @mm: the address space
 *
 * Context: Under RCU.
 * Return: The space, without a reference, or NULL.
 */
void *farmem_space_find_member(void *att, struct mm_struct *mm);

/**
 * farmem_space_of_page() - find the space whose walks see a page; for a shared page, its owner's
 * @att: the attachment
 * @page: the page
 * @address: gets the page's address in that space
 *
 * Context: Under RCU, and the VMA's lock or the mmap lock.
 * Return: The space, without a reference; NULL if it cannot be found without waiting.
 */
struct farmem_space *farmem_space_of_page(struct farmem_attachment *att,
					  const struct farmem_far_page *page,
					  unsigned long *address);

/**
 * farmem_record_of() - find the record for a page; for a shared page, that is its owner's
 * @att: the attachment
 * @page: the page
 * @index: gets the page's place in the record
 *
 * Context: Under RCU, and the VMA's lock or the mmap lock.
 * Return: The record; NULL if there is none, or the owner cannot be found without waiting.
 */
struct farmem_record *farmem_record_of(struct farmem_attachment *att,
				       const struct farmem_far_page *page, unsigned int *index);

/**
 * farmem_space_add() - give a process a space, if it belongs to the attachment and has none
 * @att: the attachment
 * @mm: the address space
 *
 * This replaces the space that the process had before an exec. It does nothing if memory is short.
 *
 * Context: May sleep.
 */
void farmem_space_add(struct farmem_attachment *att, struct mm_struct *mm);

/**
 * farmem_space_get() - find a space by process id
 * @att: the attachment
 * @pid: the thread group id, in the initial namespace
 *
 * Context: Any context.
 * Return: A reference to the space, or NULL.
 */
struct farmem_space *farmem_space_get(struct farmem_attachment *att, u32 pid);

/**
 * farmem_space_get_next() - find the first space at or after a process id
 * @att: the attachment
 * @pid: where to begin; gets the id of the space found
 *
 * Context: Any context.
 * Return: A reference to the space, or NULL.
 */
struct farmem_space *farmem_space_get_next(struct farmem_attachment *att, unsigned long *pid);

/**
 * farmem_space_put() - drop a reference to a space
 * @space: the space
 *
 * Context: Any context. After the last put and an RCU grace period, a worker frees the space.
 */
void farmem_space_put(struct farmem_space *space);

/**
 * farmem_space_belongs() - test whether a space is still valid for an attachment
 * @att: the attachment
 * @space: the space
 *
 * Context: Any context.
 * Return: True if the address space is in use, has the same process id, and is scanned by @att.
 */
bool farmem_space_belongs(struct farmem_attachment *att, struct farmem_space *space);

/**
 * farmem_space_within() - test whether a process is in a cgroup or below it
 * @space: the space
 * @memcg: the cgroup
 *
 * Context: Any context.
 * Return: True if it is; false if not, or if it has exited.
 */
bool farmem_space_within(struct farmem_space *space, struct mem_cgroup *memcg);

/**
 * farmem_spaces_refresh() - drop the spaces of processes that have left, and add the new ones
 * @att: the attachment
 *
 * Linux does not report forks, exits and moves to the module, so scans and laps poll with this.
 *
 * Context: May sleep. The caller may hold a hand's lap lock.
 */
void farmem_spaces_refresh(struct farmem_attachment *att);

/* The body gets a reference, which it must put if it leaves the loop early. */
#define farmem_for_each_space(space, att, pid)                            \
	for (pid = 0; (space = farmem_space_get_next(att, &pid)) != NULL; \
	     farmem_space_put(space), pid++)

/*
 * hints.c. What programs say of their memory. A hint is a FARMEM_MARK_*, with the tag in its upper
 * byte.
 */

/**
 * farmem_has_hints() - test whether a process has ever given a hint
 * @mm: the address space
 *
 * Context: Any context.
 * Return: True if it has.
 */
bool farmem_has_hints(struct mm_struct *mm);

/**
 * farmem_hint_at() - find a page's hint
 * @mm: the address space
 * @address: an address in the page
 *
 * Context: Under RCU.
 * Return: The hint, or 0 if the page has none.
 */
u16 farmem_hint_at(struct mm_struct *mm, unsigned long address);

/**
 * farmem_hints_read() - find the hints of an extent's pages
 * @mm: the address space
 * @extent: the extent's first address
 * @pages: gets FARMEM_EXTENT_PAGES hints
 *
 * Context: Under RCU.
 * Return: False if no page has a hint; @pages is then untouched.
 */
bool farmem_hints_read(struct mm_struct *mm, unsigned long extent, u16 *pages);

/**
 * farmem_hints_store() - set or clear the hint on a range of the calling process
 * @marking: the range and its hint, or 0 to clear
 *
 * Context: May sleep. Takes the mutex of the process's hints.
 * Return: 0, -ENOSPC if the process would have too many ranges, or -ENOMEM.
 */
int farmem_hints_store(const struct farmem_marking *marking);

/**
 * farmem_hints_may_tell() - rate-limit the marked hook, whose work is not charged to the caller
 * @pages: the size of the range that the calling process has just stored a hint for
 *
 * Context: May sleep. Takes the mutex of the process's hints.
 * Return: True if the policy may be told.
 */
bool farmem_hints_may_tell(unsigned long pages);

/**
 * farmem_hints_exit() - drop the hints of all processes
 *
 * Context: May sleep. At unload, before farmem_wq is destroyed, since the freeing runs there.
 */
void farmem_hints_exit(void);

#endif

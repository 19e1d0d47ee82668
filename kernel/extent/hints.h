/* SPDX-License-Identifier: GPL-2.0 */
/* What programs say of their memory. A hint is a FARMEM_MARK_*, with the tag in its upper byte. */
#ifndef FARMEM_EXTENT_HINTS_H
#define FARMEM_EXTENT_HINTS_H

#include <linux/mm_types.h>

#include "bpf/farmem_abi.h"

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

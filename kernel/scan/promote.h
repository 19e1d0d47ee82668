/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing pages from the node to local memory. */
#ifndef FARMEM_PROMOTE_H
#define FARMEM_PROMOTE_H

#include "extent/space.h"

/**
 * farmem_promote() - move pages of one extent from the node to local memory
 * @att: the attachment
 * @space: the address space
 * @address: the start of the extent
 * @pages: a bit for each page to move, which is cleared as the work proceeds
 *
 * It gives up on the rest if the evictors cannot make room.
 *
 * Context: A scan, with no walk open. Sleeps. Takes the walk lock and the mmap lock.
 */
void farmem_promote(struct farmem_attachment *att, struct farmem_space *space,
		    unsigned long address, unsigned long *pages);

/**
 * farmem_promote_all() - move all of a process's pages off the node, for a detach
 * @att: the attachment
 * @space: the address space
 *
 * Pages that cannot be moved stay on the node, where they do no harm.
 *
 * Context: Sleeps. Takes the mmap lock, but not the walk lock.
 * Return: 0, even if pages stay, or -EINTR.
 */
int farmem_promote_all(struct farmem_attachment *att, struct farmem_space *space);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* What a policy may ask about any address of an attachment's processes. */
#ifndef FARMEM_LOOKUP_H
#define FARMEM_LOOKUP_H

#include "core/attachment.h"

/**
 * farmem_lookup_page() - find where a page is, and what the module remembers of it
 * @att: the attachment
 * @pid: the process
 * @address: an address in the page
 * @generation: of the policy that asks, which is not shown another's state
 * @info: is overwritten, unless there is an error
 *
 * Context: Process context. Does not sleep. Tries the VMA's lock, which the caller may hold.
 * Return: 0, -ESRCH if @pid is not the attachment's, -ENOENT if nothing is mapped at @address, or
 * -EAGAIN if the process is changing its mappings.
 */
int farmem_lookup_page(struct farmem_attachment *att, u32 pid, unsigned long address,
		       u32 generation, struct farmem_page_info *info);

/**
 * farmem_lookup_mapping() - describe the mapping that has an address
 * @att: the attachment
 * @pid: the process
 * @address: the address
 * @info: is overwritten, unless there is an error
 *
 * Context: As for farmem_lookup_page().
 * Return: As farmem_lookup_page().
 */
int farmem_lookup_mapping(struct farmem_attachment *att, u32 pid, unsigned long address,
			  struct farmem_mapping_info *info);

#endif

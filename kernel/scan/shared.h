/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A shared page has one history, however many processes map it. It is kept by
 * the first of its mappers in the attachment, as a rule the one that made it.
 * Looks show it at that process's address, accessed if any mapper used it.
 */
#ifndef FARMEM_SHARED_H
#define FARMEM_SHARED_H

#include "scan/look.h"

bool farmem_shared_is_kept_elsewhere(struct farmem_attachment *att, struct vm_area_struct *vma);
bool farmem_shared_next(struct vm_area_struct *vma, unsigned long *address, unsigned long end);
void farmem_shared_read(struct farmem_look *look, struct vm_area_struct *vma, unsigned long start,
			unsigned long end);
struct farmem_record *farmem_shared_record(struct farmem_attachment *att,
					   struct vm_area_struct *vma, unsigned long address,
					   unsigned int *index);

#endif

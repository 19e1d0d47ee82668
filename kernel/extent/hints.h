/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_EXTENT_HINTS_H
#define FARMEM_EXTENT_HINTS_H

#include <linux/mm_types.h>

#include "bpf/farmem_abi.h"

/* A hint here is a FARMEM_MARK_*, with the tag in its upper byte. */
u16 farmem_hint_at(struct mm_struct *mm, unsigned long address);
bool farmem_hints_read(struct mm_struct *mm, unsigned long extent, u16 *pages);

/* For the calling process. Returns 1 if its policy may be told, 0 if not, or a negative errno. */
int farmem_hints_store(const struct farmem_marking *marking);
void farmem_hints_exit(void);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_HINTS_H
#define FARMEM_HINTS_H

#include <linux/mm_types.h>

/* A mark here is a FARMEM_MARK_*, with the tag in its upper byte. */
u16 farmem_mark_at(struct mm_struct *mm, unsigned long address);
bool farmem_marks_read(struct mm_struct *mm, unsigned long extent, u16 *marks);

int farmem_hints_init(void);
void farmem_hints_exit(void);

#endif

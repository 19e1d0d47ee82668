/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_SOFTDIRTY_H
#define FARMEM_SOFTDIRTY_H

#include "hooks/symbols.h"

void farmem_soft_dirty_protect(struct vm_area_struct *vma, pmd_t *pmd, unsigned long start,
			       unsigned long end);

#endif

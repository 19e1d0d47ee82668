/* SPDX-License-Identifier: GPL-2.0 */
/* The function by which DAMON clears a frame's accessed bits, in a kernel that has it. */
#ifndef FARMEM_MM_COMPAT_DAMON_H
#define FARMEM_MM_COMPAT_DAMON_H

#include <linux/mm_types.h>

bool damon_folio_mkold_one(struct folio *folio, struct vm_area_struct *vma, unsigned long address,
			   void *arg);

#ifdef CONFIG_DAMON_PADDR
#define FARMEM_DAMON_REDIRECTED(X) X(damon_folio_mkold_one)
#else
#define FARMEM_DAMON_REDIRECTED(X)
#endif

#endif

/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_MM_COMPAT_RMAP_H
#define FARMEM_MM_COMPAT_RMAP_H

#include "mm/symbols.h"

/* For a walk's anon_lock. Linux's function may lack the ENDBR that an indirect call needs. */
#ifdef FARMEM_HAS_CONST_ANON_LOCK
static inline struct anon_vma *farmem_lock_anon_vma(const struct folio *folio,
						    struct rmap_walk_control *control)
#else
static inline struct anon_vma *farmem_lock_anon_vma(struct folio *folio,
						    struct rmap_walk_control *control)
#endif
{
	return kcall(folio_lock_anon_vma_read)(folio, control);
}

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* A folio's flags, its mapping and its lruvec. */
#ifndef FARMEM_MM_COMPAT_FOLIO_H
#define FARMEM_MM_COMPAT_FOLIO_H

#include <linux/memcontrol.h>
#include <linux/mm.h>

/* The word of flags, without folio_flags()'s assertions. Later kernels wrap it in a structure. */
#define farmem_folio_flags(folio) ((unsigned long *)&(folio)->flags)
static_assert(sizeof_field(struct folio, flags) == sizeof(unsigned long));

#ifndef FOLIO_MAPPING_FLAGS
#define FOLIO_MAPPING_FLAGS PAGE_MAPPING_FLAGS
#endif

/* Where folios follow a dying cgroup to its parent, the lock of a lruvec is an RCU section too. */
#ifndef FARMEM_HAS_LRUVEC_UNLOCK
#define lruvec_unlock_irq unlock_page_lruvec_irq
#endif

#ifdef FARMEM_HAS_VMA_ALLOC_HUGEPAGE
#define farmem_vma_alloc_folio(gfp, order, vma, address) \
	vma_alloc_folio(gfp, order, vma, address, order)
#else
#define farmem_vma_alloc_folio vma_alloc_folio
#endif

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the memory management, other than swap, of Linux 7.0. */
#ifndef FARMEM_MM_LINUX_7_0_MEMORY_H
#define FARMEM_MM_LINUX_7_0_MEMORY_H

/* From mm/internal.h. */
struct anon_vma *folio_get_anon_vma(const struct folio *folio);

#include "mm/linux-6.18/memory.h"

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* What is particular to the memory management, other than swap, of Linux 7.3. */
#ifndef FARMEM_MM_LINUX_7_3_MEMORY_H
#define FARMEM_MM_LINUX_7_3_MEMORY_H

/* From mm/internal.h. */
#define MEMCG_RECLAIM_MAY_SWAP (1 << 1)
#define MEMCG_RECLAIM_PROACTIVE (1 << 2)

#include "mm/linux-7.0/memory.h"

#endif

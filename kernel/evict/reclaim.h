/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_RECLAIM_H
#define FARMEM_RECLAIM_H

#include "mm/swapout.h"

struct farmem_attachment;
struct farmem_balance;

/* Linux's reclaim asks us, through hooks/. */
unsigned long farmem_reclaim(struct mem_cgroup *memcg, unsigned long pages, gfp_t gfp,
			     bool proactive);
void farmem_reclaim_assign_slot(struct folio *folio, struct farmem_slot_request *request);
long farmem_reclaim_free_slots(struct mem_cgroup *memcg);
bool farmem_reclaim_spares_fallocation(struct folio *folio);

/* The evictors ask Linux's reclaim. Both say whether anything was freed. */
bool farmem_reclaim_by_kernel(struct farmem_attachment *att, struct mem_cgroup *target,
			      unsigned long pages, bool may_swap);
bool farmem_reclaim_balance(struct farmem_attachment *att, struct farmem_balance *balance,
			    struct mem_cgroup *target, unsigned long pages);

#endif

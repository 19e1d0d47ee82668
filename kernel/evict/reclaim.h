/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_RECLAIM_H
#define FARMEM_RECLAIM_H

#include <linux/memcontrol.h>

struct farmem_attachment;
struct farmem_balance;

/* Linux's reclaim asks us, through the hooks. */
unsigned long farmem_reclaim(struct mem_cgroup *memcg, unsigned long pages, gfp_t gfp,
			     bool proactive);
swp_entry_t farmem_reclaim_slot(struct folio *folio);
long farmem_reclaim_free_slots(struct mem_cgroup *memcg);
bool farmem_reclaim_refuses_write(struct folio *folio);
bool farmem_reclaim_spares_fallocation(struct folio *folio);

void farmem_reclaim_release_stray(struct folio *folio);

/* The evictors ask Linux's reclaim. Both say whether anything was freed. */
bool farmem_reclaim_by_kernel(struct farmem_attachment *att, struct mem_cgroup *target,
			      unsigned long pages, bool may_swap);
bool farmem_reclaim_balance(struct farmem_attachment *att, struct farmem_balance *balance,
			    struct mem_cgroup *target, unsigned long pages);

#endif

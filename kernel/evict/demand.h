/* SPDX-License-Identifier: GPL-2.0 */
/* What demand.c and evictor.c share. */
#ifndef FARMEM_DEMAND_H
#define FARMEM_DEMAND_H

#include "evict/evictor.h"

/* What an evictor is to do next. Both cgroups are references. */
struct farmem_need {
	struct mem_cgroup *target; /* that the pages must leave */
	struct mem_cgroup *payer;
	long pages; /* beyond the batches under way */
	unsigned int batch; /* the evictor's choice */
	bool urgent; /* threads wait, or soon will */
	bool exact; /* no more than @pages are to go */
	bool uncharge;
	unsigned short
		*answered; /* the payer's place among the askers, if one batch ends its turn */
};

bool farmem_need_find(struct farmem_attachment *att, struct farmem_need *need);
void farmem_need_put(struct farmem_need *need);

/* Nothing can be freed for @target, so its waiters go to Linux and perhaps its OOM killer. */
void farmem_evictors_give_up(struct farmem_attachment *att, struct mem_cgroup *target);

/* Whether the evictors rest because they could free nothing, or the attachment is closing. */
bool farmem_evictors_are_stalled(struct farmem_attachment *att);
void farmem_evictors_end_stalls(struct farmem_evictors *evictors);

void farmem_evictor_start(struct farmem_evictors *evictors, unsigned int index);

/* Under demands_lock: the pages that the batches under way, or being gathered, will free. */
long farmem_evictors_in_flight(struct farmem_evictors *evictors);

#endif

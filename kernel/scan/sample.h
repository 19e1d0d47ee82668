/* SPDX-License-Identifier: GPL-2.0 */
/* How well some local pages would compress, going by a few that each scan tries. */
#ifndef FARMEM_SAMPLE_H
#define FARMEM_SAMPLE_H

#include "scan/look.h"
#include "uapi/farmem.h"

/* For one scan. */
struct farmem_sampler {
	unsigned long stride, skip; /* in local pages */
	unsigned int left;
	struct farmem_sample sample;

	/* For a service. Pages that are pinned, or charged outside @memcg, then count as refused. */
	struct mem_cgroup *memcg;
	unsigned int to_time; /* so many of the pages that take RAM have a read timed */
	u64 read_ns;
};

/* For about so many @pages. A sampler that is all zeros tries none. */
void farmem_sampler_begin(struct farmem_sampler *sampler, unsigned long pages, bool thorough);

/* For some local pages of an open look that has been read. */
void farmem_sampler_look(struct farmem_sampler *sampler, struct farmem_look *look,
			 const u64 *pages);
void farmem_sampler_folio(struct farmem_sampler *sampler, struct farmem_attachment *att,
			  struct folio *folio);

/* Blends what the scan found into @total, in which older samples fade. */
void farmem_sampler_end(const struct farmem_sampler *sampler, struct farmem_sample *total);

#endif

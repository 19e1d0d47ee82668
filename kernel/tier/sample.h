/* SPDX-License-Identifier: GPL-2.0 */
/* How well some local pages would compress, going by a few that each scan tries. */
#ifndef FARMEM_SAMPLE_H
#define FARMEM_SAMPLE_H

#include "core/attachment.h"
#include "mm/extent.h"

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

/* Under the mmap lock, for some local pages of an extent. */
void farmem_sampler_extent(struct farmem_sampler *sampler, struct farmem_attachment *att,
			   const struct farmem_page_table *table, const u64 *pages);
void farmem_sampler_folio(struct farmem_sampler *sampler, struct farmem_attachment *att,
			  struct folio *folio);

/* Blends what the scan found into @total, in which older samples fade. */
void farmem_sampler_end(const struct farmem_sampler *sampler, struct farmem_sample *total);

#endif

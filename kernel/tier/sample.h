/* SPDX-License-Identifier: GPL-2.0 */
/* Estimates how well local pages would compress, from a few samples in each scan. */
#ifndef FARMEM_SAMPLE_H
#define FARMEM_SAMPLE_H

#include "core/attachment.h"
#include "mm/extent.h"

/* For one scan. */
struct farmem_sampler {
	unsigned long stride, skip; /* in local pages */
	unsigned int left;
	struct farmem_sample sample;

	/* Set for a service. Pages that are pinned or charged outside it count as refused. */
	struct mem_cgroup *memcg;
	unsigned int to_time; /* how many more samples that take RAM are to have a read timed */
	u64 read_ns;
};

/**
 * farmem_sampler_begin() - prepare a sampler for one scan
 * @sampler: the sampler; one that is left all zeros takes no samples
 * @pages: about how many pages the scan will pass to it
 * @thorough: take about 64 samples instead of 8
 *
 * Context: Any context.
 */
void farmem_sampler_begin(struct farmem_sampler *sampler, unsigned long pages, bool thorough);

/**
 * farmem_sampler_extent() - pass some local pages of an extent to a sampler
 * @sampler: the sampler
 * @att: the attachment or observer
 * @table: the extent
 * @pages: a bitmap of the pages
 *
 * Context: Under the mmap lock. May sleep.
 */
void farmem_sampler_extent(struct farmem_sampler *sampler, struct farmem_attachment *att,
			   const struct farmem_page_table *table, const u64 *pages);

/**
 * farmem_sampler_folio() - pass the pages of a folio to a sampler
 * @sampler: the sampler
 * @att: the attachment or observer
 * @folio: a folio that the caller holds
 *
 * Context: May sleep.
 */
void farmem_sampler_folio(struct farmem_sampler *sampler, struct farmem_attachment *att,
			  struct folio *folio);

/**
 * farmem_sampler_end() - merge a scan's samples into a running estimate
 * @sampler: the sampler
 * @total: the estimate, in which older samples lose weight
 *
 * Context: Any context. The caller serialises the updates of @total.
 */
void farmem_sampler_end(const struct farmem_sampler *sampler, struct farmem_sample *total);

#endif

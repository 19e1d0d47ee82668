/* SPDX-License-Identifier: GPL-2.0 */
/* How well an attachment's local pages would compress, going by a few that each scan tries. */
#ifndef FARMEM_SAMPLE_H
#define FARMEM_SAMPLE_H

#include "scan/look.h"
#include "uapi/farmem.h"

/* For one scan. */
struct farmem_sampler {
	unsigned long stride, skip; /* in local pages */
	unsigned int left;
	struct farmem_sample sample;
};

void farmem_sampler_begin(struct farmem_attachment *att, struct farmem_sampler *sampler);

/* For an open look that has been read. */
void farmem_sampler_look(struct farmem_sampler *sampler, struct farmem_look *look);

/* Blends what the scan found into @total, in which older samples fade. */
void farmem_sampler_end(const struct farmem_sampler *sampler, struct farmem_sample *total);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* How long the pages that no scan sees have been idle: page cache, and tmpfs that nobody maps. */
#ifndef FARMEM_SWEEP_H
#define FARMEM_SWEEP_H

#include "uapi/farmem.h"

struct farmem_attachment;

/* An attachment's page cache by idle time, in stamps. */
struct farmem_cache_ages {
	u32 counting[FARMEM_AGE_BUCKETS]; /* the sweep's */
	u32 counted[FARMEM_AGE_BUCKETS]; /* under the scanner's @ages_lock */
};

/* Any scan calls this. It sleeps, and does nothing if another sweep is too recent. */
void farmem_sweep_if_due(void);

/* Frees the stamps of all frames, unless some service is still tracked. Sleeps. */
void farmem_sweep_relax(void);

/* Fills in FARMEM_AGE_BUCKETS counts of pages. */
void farmem_sweep_read(struct farmem_attachment *att, u64 *pages);

size_t farmem_sweep_bytes(void);
void farmem_sweep_exit(void);

#endif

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

/**
 * farmem_sweep_if_due() - sweep the machine's frames for all attachments
 *
 * It does nothing if a sweep is running, or if the last one is too recent.
 *
 * Context: Any attachment's scan. Sleeps. Tries sweep_lock.
 */
void farmem_sweep_if_due(void);

/**
 * farmem_sweep_relax() - go back to stamping a sample of frames if no service is tracked
 *
 * That frees all stamps. If a sweep is running, this is left to the sweep.
 *
 * Context: Sleeps. Tries sweep_lock.
 */
void farmem_sweep_relax(void);

/**
 * farmem_sweep_read() - report an attachment's page cache by idle time
 * @att: the attachment
 * @pages: gets FARMEM_AGE_BUCKETS counts, but is left alone if no frame is stamped
 *
 * Context: Process context. Does not sleep. Takes the scanner's @ages_lock.
 */
void farmem_sweep_read(struct farmem_attachment *att, u64 *pages);

/**
 * farmem_sweep_bytes() - measure the memory that sweeps use
 *
 * Context: Any. Takes no lock.
 * Return: The size of the stamps and the doubts, in bytes.
 */
size_t farmem_sweep_bytes(void);

/**
 * farmem_sweep_exit() - free the stamps and the doubts
 *
 * Context: Module unload, or a failed load, with no scan left. Sleeps.
 */
void farmem_sweep_exit(void);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* How long the attachments' page cache has been idle. */
#ifndef FARMEM_CACHE_H
#define FARMEM_CACHE_H

#include <linux/types.h>

struct farmem_attachment;

int farmem_cache_ages_init(void);
void farmem_cache_ages_exit(void);

/* Any scan calls this. It sleeps, and does nothing if another has just done it. */
void farmem_cache_ages_update(void);

/* Fills in FARMEM_AGE_BUCKETS counts of pages. Sleeps. */
void farmem_cache_ages_read(struct farmem_attachment *att, u64 *pages);

#endif

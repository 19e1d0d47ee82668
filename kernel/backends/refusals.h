/* SPDX-License-Identifier: GPL-2.0 */
/* The pages that a store has refused for their contents. A wrong answer never loses data. */
#ifndef FARMEM_REFUSALS_H
#define FARMEM_REFUSALS_H

#include <linux/mm.h>
#include <linux/xarray.h>

struct farmem_refusals {
	struct xarray tables; /* each a page of fingerprints, indexed by page frame number */
	atomic_long_t nr_tables;
};

/* These two take no sleeping lock, and the page may be changing. */
void farmem_refusals_add(struct farmem_refusals *refusals, struct page *page);
bool farmem_refusals_have(struct farmem_refusals *refusals, struct page *page);

void farmem_refusals_init(struct farmem_refusals *refusals);
void farmem_refusals_destroy(struct farmem_refusals *refusals);

static inline size_t farmem_refusals_bytes(struct farmem_refusals *refusals)
{
	return atomic_long_read(&refusals->nr_tables) * PAGE_SIZE;
}

#endif

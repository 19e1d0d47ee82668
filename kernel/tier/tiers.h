/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's tiers: at most one node, and then its swap-like backends in order. */
#ifndef FARMEM_TIERS_H
#define FARMEM_TIERS_H

#include "backends/backend.h"
#include "core/attachment.h"

/* Replaced whole. */
struct farmem_swap_tiers {
	unsigned int nr;
	struct farmem_backend *backend[FARMEM_MAX_BACKENDS];
};

struct farmem_swap_tiers *farmem_swap_tiers_get(const char *list, struct farmem_backend **node);
void farmem_swap_tiers_put(struct farmem_swap_tiers *tiers);
unsigned int farmem_nr_swap_tiers(struct farmem_attachment *att);
int farmem_tier_of(struct farmem_attachment *att, struct farmem_backend *backend);
void farmem_tiers_describe(struct farmem_attachment *att, char *names, size_t size);

struct farmem_swapdev *farmem_tier_get_next(struct farmem_attachment *att, unsigned int *tier,
					    struct farmem_swapdev *previous);

/* The swap-like tiers from @first on that are swapped on. The body holds each, and may sleep. */
#define farmem_for_each_tier(dev, att, first)                                   \
	for (unsigned int next_tier = (first), once = 1; once; once = 0)        \
		for (struct farmem_swapdev * dev __free(farmem_swapdev) = NULL; \
		     (dev = farmem_tier_get_next(att, &next_tier, dev)) != NULL;)

struct farmem_backend *farmem_node_set(struct farmem_attachment *att,
				       struct farmem_backend *backend);
void farmem_node_recount(struct farmem_attachment *att, bool exactly);
long farmem_node_room(struct farmem_attachment *att);

#endif

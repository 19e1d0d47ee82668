/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's tiers: at most one node, and then its swap-like backends in order. */
#ifndef FARMEM_TIERS_H
#define FARMEM_TIERS_H

#include "backends/backend.h"
#include "core/attachment.h"

/* Never changed once it is published: a new list replaces it under RCU. */
struct farmem_swap_tiers {
	unsigned int nr;
	struct farmem_backend *backend[FARMEM_MAX_BACKENDS];
};

/**
 * farmem_swap_tiers_get() - attach the backends in a list
 * @list: their names, separated by commas
 * @node: points to NULL; gets the node, if any, which the caller must detach even after an error
 *
 * Context: May sleep. Takes backends_lock for writing.
 * Return: The swap-like backends, NULL if there are none, or an ERR_PTR(): -ENOMEM, -ENODEV if one
 * is missing or not ready, or -EINVAL for a repeated name or a second node.
 */
struct farmem_swap_tiers *farmem_swap_tiers_get(const char *list, struct farmem_backend **node);

/**
 * farmem_swap_tiers_put() - detach the backends in a list, and free the list
 * @tiers: from farmem_swap_tiers_get(), or NULL; no RCU reader may still see it
 *
 * Context: May sleep. Takes backends_lock for writing.
 */
void farmem_swap_tiers_put(struct farmem_swap_tiers *tiers);

/**
 * farmem_nr_swap_tiers() - count an attachment's swap-like tiers
 * @att: the attachment
 *
 * Context: Any context.
 * Return: The count, whether or not they are swapped on.
 */
unsigned int farmem_nr_swap_tiers(struct farmem_attachment *att);

/**
 * farmem_tier_of() - find a backend among an attachment's swap-like tiers
 * @att: the attachment
 * @backend: the backend
 *
 * Context: Any context.
 * Return: Its position, from 0, or -1 if it is not among them.
 */
int farmem_tier_of(struct farmem_attachment *att, struct farmem_backend *backend);

/**
 * farmem_tiers_describe() - list the names of an attachment's tiers, the node first
 * @att: the attachment
 * @names: gets the names, separated by commas
 * @size: the size of @names
 *
 * Context: Any context.
 */
void farmem_tiers_describe(struct farmem_attachment *att, char *names, size_t size);

/**
 * farmem_tier_get_next() - step through the swap-like tiers that are swapped on
 * @att: the attachment
 * @tier: the position to start at, which is moved past the result
 * @previous: the last result, which is put, or NULL at first
 *
 * Context: Any context but an interrupt.
 * Return: The next device, held, or NULL at the end.
 */
struct farmem_swapdev *farmem_tier_get_next(struct farmem_attachment *att, unsigned int *tier,
					    struct farmem_swapdev *previous);

/* The swap-like tiers from @first on that are swapped on. The body holds each, and may sleep. */
#define farmem_for_each_tier(dev, att, first)                                   \
	for (unsigned int next_tier = (first), once = 1; once; once = 0)        \
		for (struct farmem_swapdev * dev __free(farmem_swapdev) = NULL; \
		     (dev = farmem_tier_get_next(att, &next_tier, dev)) != NULL;)

/**
 * farmem_tiers_collect_debt() - farmem_io_collect_debt() for each tier that is on a block device
 * @att: the attachment of the current thread
 *
 * Context: Under RCU, in process context.
 */
void farmem_tiers_collect_debt(struct farmem_attachment *att);

/**
 * farmem_node_set() - replace an attachment's node tier
 * @att: the attachment
 * @backend: an attached node, which @att takes over, or NULL
 *
 * Context: Under farmem_lock. May sleep.
 * Return: The old node, for the caller to detach after an RCU grace period, or NULL.
 */
struct farmem_backend *farmem_node_set(struct farmem_attachment *att,
				       struct farmem_backend *backend);

/**
 * farmem_node_recount() - update the count of an attachment's pages on its node
 * @att: the attachment
 * @exactly: force a flush of Linux's statistics, which may be off by some hundred pages per CPU
 *
 * Context: May sleep.
 */
void farmem_node_recount(struct farmem_attachment *att, bool exactly);

/**
 * farmem_node_room() - count the pages that an attachment's node can still take
 * @att: the attachment
 *
 * Context: Any context.
 * Return: farmem_node_room_on(), which may be negative, or 0 if there is no node tier.
 */
long farmem_node_room(struct farmem_attachment *att);

#endif

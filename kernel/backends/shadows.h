/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FARMEM_SHADOWS_H
#define FARMEM_SHADOWS_H

#include <linux/mm_types.h>

/**
 * farmem_shadows_init() - register the shrinker and the notifiers that free shadow frames
 *
 * Context: May sleep.
 * Return: 0 or -ENOMEM.
 */
int farmem_shadows_init(void);

/**
 * farmem_shadows_exit() - undo farmem_shadows_init(), and free all shadow frames
 *
 * Context: May sleep.
 */
void farmem_shadows_exit(void);

/**
 * farmem_shadow_signs_exit() - take the sign off every page of the machine, if any has had it
 *
 * Context: May sleep. No promotion is running, and the redirects are still in place.
 */
void farmem_shadow_signs_exit(void);

/**
 * farmem_shadow_keep() - record the shadow frame of a page that has just been promoted
 * @near: the local page, which has just been given the sign (see mm/migrate.h)
 * @shadow: its old frame; the caller's reference is consumed, even if no record can be made
 *
 * Context: May sleep. The caller has the lock of @near. Takes offline_lock for reading.
 */
void farmem_shadow_keep(struct folio *near, struct folio *shadow);

/**
 * farmem_shadow_take() - take a page's shadow frame out of the table
 * @near: the local page
 * @nid: the node that is wanted; a shadow frame that is elsewhere, or is stale, is freed
 *
 * Context: Process context. The caller has the lock of @near. Does not sleep.
 * Return: A reference to the shadow frame, or NULL.
 */
struct folio *farmem_shadow_take(struct folio *near, int nid);

/**
 * farmem_shadows_on() - count the shadow frames on a node
 * @nid: the node
 *
 * Context: Any context.
 * Return: The count, including stale frames that have not been freed yet.
 */
unsigned long farmem_shadows_on(int nid);

/**
 * farmem_shadows_drop() - free shadow frames
 * @nid: the node, or NUMA_NO_NODE for all nodes
 * @pages: the most to free
 *
 * Context: May sleep.
 * Return: The number freed.
 */
unsigned long farmem_shadows_drop(int nid, unsigned long pages);

#endif

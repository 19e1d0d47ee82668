/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's tiers: the list that names them, what is on each, and what that saves. */
#ifndef FARMEMCTL_TIERS_H
#define FARMEMCTL_TIERS_H

#include <jansson.h>
#include <stdbool.h>

#include "kernel/uapi/farmem.h"

/* Whether @list could be an attachment's --backend. @is_node gets each name, and @context. */
int tiers_check_order(const char *list, bool (*is_node)(const char *name, const void *context),
		      const void *context);

/* Whether some attachment has no tier after @backend. */
bool tiers_end_in(const char *backend);

/* The number of the node among the attachment's tiers, or -1. */
int tiers_node(const struct farmem_status *status);

/*
 * Adds "tiers" to @object: those of --backend in order, and then any other backend that still has
 * pages of the cgroup. Adds "saved_bytes" too. A module of control version 1 gives neither.
 */
void tiers_describe(const struct farmem_status *status, json_t *object);

#endif

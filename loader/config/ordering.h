/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Which units may start after farmem.service without closing an ordering cycle. A generator
 * cannot ask systemd, so this reads the unit files. In doubt a unit counts as early: that only
 * costs it a better place at shutdown, whereas a cycle makes systemd drop jobs at boot.
 */
#ifndef FARMEMCTL_ORDERING_H
#define FARMEMCTL_ORDERING_H

#include <jansson.h>
#include <stdbool.h>

/* @awaited has the units that farmem.service starts after, with spaces between them. */
json_t *ordering_read(const char *awaited);

/* Whether farmem.service may have to wait for @unit. */
bool ordering_is_early(const json_t *ordering, const char *unit);

/* Whether that holds for any unit that a drop-in for @family, such as user-.slice, would reach. */
bool ordering_has_early(const json_t *ordering, const char *family);

/* The names of the units whose files put them in @slice, or in a slice below it. */
json_t *ordering_members(const json_t *ordering, const char *slice);

#endif

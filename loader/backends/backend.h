/* SPDX-License-Identifier: GPL-2.0 */
/* Backends, whatever their kind. */
#ifndef FARMEMCTL_BACKEND_H
#define FARMEMCTL_BACKEND_H

#include "loader/backends/kind.h"

#define DEFAULT_BACKEND "zram"

/* Under the lock: finishes a backend that was left half made, or makes the default one. */
int backend_ensure(const char *name, bool *made);
int backend_add(const char *name, const char *spec, const struct args *args,
		struct farmem_backend_info *info);
int backend_remove(const char *name);
int backend_remove_reachable(const char *name); /* refuses to give up pages */

/* Under the lock: removes the devices that a killed command left. Says whether there were any. */
bool backend_sweep(void);

/* What can be said against a request without looking at the machine. */
int backend_check(const char *name, const char *spec, const struct args *args);

/*
 * All that can be said against @spec without privilege, without changing anything, and while
 * the device or the network is not there yet. @args->command is NULL for a configuration file.
 */
int backend_check_spec(const char *spec, const struct args *args);

/* The kind that @spec names, and the text after its colon, or NULL after a fail(). */
const struct backend_kind *backend_parse_spec(const char *spec, const char **target);

/* The names in an attachment's --backend, which has one for each tier, as an array. */
json_t *backend_names(const char *list);
bool backend_is_among(const char *list, const char *wanted);

/* Whether there are such backends, in a valid order. The default one need not exist yet. */
int backend_check_tiers(const char *list);

/* The path of its swap device, for the caller to free. */
char *backend_disk(const struct farmem_backend_info *info);

json_t *backend_describe(const struct farmem_backend_info *info);
json_t *backend_describe_all(void);

#endif

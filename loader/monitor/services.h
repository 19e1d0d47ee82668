/* SPDX-License-Identifier: GPL-2.0 */
/* An attachment's figures by service. A service is one cgroup, without the cgroups below it. */
#ifndef FARMEMCTL_SERVICES_H
#define FARMEMCTL_SERVICES_H

#include <jansson.h>

#include "kernel/uapi/farmem.h"

/*
 * Adds "services" to @object: a row for each cgroup that has a memory controller and is in no
 * nested attachment, parents first. The rows share out @object's "saved_bytes", if it has that.
 */
void services_describe(const struct farmem_status *status, json_t *object);

/* Prints the rows of @object as a table, if there is more than the attached cgroup's own. */
void services_print(const json_t *object);

#endif

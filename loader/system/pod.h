/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Kubernetes' names for cgroups. For each pod, farmem-nri keeps a file that is named after the id
 * of the pod's cgroup:
 *
 *	{ "namespace": NAME, "pod": NAME, "containers": { NAME: CHILD CGROUP, ... } }
 *
 * No id is used twice in a boot, so a file that outlives its pod misleads nobody.
 */
#ifndef FARMEMCTL_POD_H
#define FARMEMCTL_POD_H

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

#include "loader/base/lock.h"

#define PODS_DIR RUN_DIR "/pods"

/* The path of that file, with @suffix. The result is the caller's to free. */
char *pod_file(uint64_t cgroup_id, const char *suffix);

/*
 * These add "namespace" and "pod", which are null unless @cgroup is a pod's or is inside one.
 * @cgroup is a path without the mount point. The first also adds "containers", the names of those
 * that @cgroup covers; the second adds "container", the name of the one that it is in.
 */
void pod_describe_attachment(const char *cgroup, json_t *object);
void pod_describe_service(const char *cgroup, json_t *object);

/* Whether any of @rows has a name under @key, so that a table needs a column for it. */
bool pod_is_named(const json_t *rows, const char *key);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* Where the kubelet and the runtime put pods and containers, under either cgroup driver. */
#ifndef FARMEM_NRI_PLACE_H
#define FARMEM_NRI_PLACE_H

#include "api.pb-c.h"

/* The path of a pod's cgroup, without the mount point, for the caller to free; or a fail(). */
char *place_of_pod(const Nri__Sandbox *sandbox);

/* The QoS class of the pod whose cgroup has that path. */
const char *place_class(const char *path);

/* The name of a container's cgroup, which is a child of its pod's, for the caller to free. */
char *place_of_container(const Nri__Container *container);

#endif

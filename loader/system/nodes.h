/* SPDX-License-Identifier: GPL-2.0 */
/* The machine's NUMA nodes. A far one has memory and no CPUs. */
#ifndef FARMEMCTL_NODES_H
#define FARMEMCTL_NODES_H

#include <stdbool.h>
#include <stdint.h>

uint64_t node_memory(uint64_t node);
bool node_is_far(uint64_t node);

/* A list for the caller to free, or NULL if there is none. */
char *far_nodes(void);

/*
 * The outermost cgroup whose cpuset keeps @cgroup's pages off @node, for the caller to free; or
 * NULL. Both are paths with the mount point.
 */
char *node_barred_by(int node, const char *cgroup);

/* Fails if Linux itself moves pages to or from a far node. */
int nodes_check_unmanaged(void);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The figures in a cgroup's files. @cgroup is a path with the mount point. A cgroup may be removed
 * at any moment, so a file that cannot be read is no error.
 */
#ifndef FARMEMCTL_MEMCG_H
#define FARMEMCTL_MEMCG_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Leaves @text empty, and returns false, if the file cannot be read. */
bool read_whole(const char *directory, const char *name, char *text, size_t size);

/* The figure on the line that begins with @key, in a file such as memory.stat; or 0. */
uint64_t figure_in(const char *text, const char *key);

/* Of a file that holds one number. "max" is UINT64_MAX. */
uint64_t memcg_figure(const char *cgroup, const char *name, uint64_t if_absent);

/* The memory of @cgroup and all below it that is on @node, as the module counts it. */
uint64_t memcg_node_bytes(const char *cgroup, int node);

/* The share of the last 10 s in which some task stalled on memory. False if it is not measured. */
bool memcg_pressure(const char *cgroup, double *percent);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* The processes on this machine that a backend depends on. */
#ifndef FARMEMCTL_SERVERS_H
#define FARMEMCTL_SERVERS_H

/*
 * Fails if a process in or below the cgroup serves one of @backends, a list as for --backend, and
 * has not locked its anonymous memory. @cgroup_path includes the mount point.
 */
int servers_check(const char *cgroup_path, const char *backends);

#endif

/* SPDX-License-Identifier: GPL-2.0 */
/* The processes on this machine that a backend depends on. */
#ifndef FARMEMCTL_SERVERS_H
#define FARMEMCTL_SERVERS_H

#include "kernel/uapi/farmem.h"

/*
 * Fails if a process in or below the cgroup serves @backend and has not locked its anonymous
 * memory. @cgroup_path includes the mount point. Needs no privilege.
 */
int servers_check(const char *cgroup_path, const struct farmem_backend_info *backend);

#endif

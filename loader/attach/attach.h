/* SPDX-License-Identifier: GPL-2.0 */
/* What attach, detach, run and apply share. */
#ifndef FARMEMCTL_ATTACH_H
#define FARMEMCTL_ATTACH_H

#include "loader/cli/cli.h"
#include "loader/system/cgroup.h"

/* Under the lock. @policy may be NULL. After a failure all is as it was. */
int attach_cgroup(const struct cgroup *cgroup, const char *policy, const struct args *args);

/* Under the lock. @left_bytes, which may be NULL, gets what @force left on the backend. */
int detach_cgroup(const struct farmem_status *status, bool force, uint64_t *left_bytes);

#endif
